"""Each CalcJob with the real engine, through the direct scheduler."""

import io
import json
from pathlib import Path

import numpy as np
import pytest
from aiida import orm
from aiida_pseudo.data.pseudo import Psp8Data, UpfData

from aiida_longwave.engine import NUMERICS_VERSION
from aiida_longwave.engine.errors import InputError
from aiida_longwave.engine.pseudo import builtin_content
from aiida_longwave.engine.system.crystal import Crystal
from aiida_longwave.io.structures.nodes import to_crystal, to_structure
from aiida_longwave.launch.foreground import run_in_foreground
from tests.made_up import Call


@pytest.fixture
def in_process(tmp_path_factory):
    """The outputs or the exit code, from the job's own input file and parser, but without a scheduler."""

    def run(builder):
        name = builder.process_class.stage
        return Call(name, None, builder._inputs(prune=True), True, tmp_path_factory.mktemp(name)).compute()

    return run


def builtin(symbol, name="builtin"):
    return orm.SinglefileData(io.BytesIO(builtin_content(symbol, "lda-teter")), filename=name)


def with_settings(builder, **changes):
    builder.settings = orm.Dict(builder.settings.get_dict() | changes)
    return builder


def test_a_job_records_its_versions_and_keeps_wavefunctions_out_of_the_repository(silicon_run):
    jobs = [node for node in silicon_run.called_descendants if isinstance(node, orm.CalcJobNode)]
    assert len(jobs) == 4
    for job in jobs:
        versions = job.outputs.diagnostics["versions"]
        assert (versions["numerics"], versions["numpy"]) == (NUMERICS_VERSION, np.__version__)
        assert not [name for name in job.outputs.retrieved.list_object_names() if name.endswith(".h5")]


def test_the_phonon_job_returns_a_hermitian_dynamical_matrix(in_process, job_builder):
    builder = job_builder("phonon")
    builder.parameters = orm.Dict({"qpoint": [0.5, 0.5, 0]})
    tensors = in_process(builder)["tensors"]
    matrix = tensors.get_array("dynamical_matrix").reshape(6, 6)
    assert np.allclose(matrix, matrix.conj().T, atol=1e-5)
    assert np.linalg.eigvalsh(matrix).max() > 0.05
    assert tensors.get_array("density").shape == (6, len(tensors.get_array("miller")))


@pytest.mark.parametrize(
    ("stage", "parameters", "message"),
    [
        ("ground_state", {"order": 1}, "unknown parameters of ground_state: order"),
        ("k_response", {"order": 3}, "order must be 1 or 2"),
        ("response", {"perturbations": ["light"]}, "perturbations must list"),
        ("phonon", {}, "qpoint must be three"),
        ("phonon", {"qpoint": [0, 0, 0.5], "qpoints": [[0, 0, 0.5]]}, "in place of qpoint"),
        ("phonon", {"qpoints": [0, 0, 0.5]}, "three reduced coordinates each"),
        ("phonon", {"qpoint": [0, 0, 0.5], "displacements": [[2, [1, 0, 0]]]}, "atom from 0 to 1"),
    ],
)
def test_bad_parameters_are_refused_before_anything_runs(job_builder, stage, parameters, message):
    builder = job_builder(stage)
    builder.parameters = orm.Dict(parameters)
    with pytest.raises(InputError, match=message):
        run_in_foreground(builder)


def test_other_bad_inputs_are_refused_before_anything_runs(job_builder, aluminium_phosphide):
    with pytest.raises(ValueError, match="ecut must be a number above 0"):
        with_settings(job_builder("ground_state"), ecut=-1)
    builder = job_builder("ground_state")
    builder.structure = to_structure(aluminium_phosphide)
    with pytest.raises(InputError, match="no pseudopotential for Al, P"):
        run_in_foreground(builder)
    builder = job_builder("response")
    del builder.parents["k_response"]
    with pytest.raises(InputError, match="field needs `parents.k_response`"):
        run_in_foreground(builder)
    alloy = orm.StructureData(cell=np.eye(3) * 4)
    alloy.append_atom(symbols=["Si", "Ge"], weights=[0.5, 0.5], position=[0, 0, 0])
    with pytest.raises(ValueError, match="partial occupancies"):
        builder.structure = alloy


@pytest.mark.parametrize(
    ("symbols", "second", "label"),
    [
        (("Si", "Si"), 0.02, "ERROR_OVERLAPPING_ATOMS"),
        (("Si", "Al"), 0.25, "ERROR_ODD_ELECTRONS"),
        (("Al", "Al"), 0.5, "ERROR_NO_GAP"),
    ],
)
def test_an_unusable_crystal_gets_a_named_exit_code(in_process, job_builder, silicon, symbols, second, label):
    builder = job_builder("ground_state")
    builder.structure = to_structure(Crystal(silicon.lattice, symbols, [[0, 0, 0], [second] * 3]))
    builder.pseudos = {symbol: builtin(symbol) for symbol in symbols}
    assert in_process(builder).status == builder.process_class.exit_codes[label].status


def test_an_unreadable_pseudopotential_gets_its_exit_code_and_is_never_reused(job_builder):
    builder = job_builder("ground_state")
    builder.pseudos = {"Si": orm.SinglefileData(io.BytesIO(b"\x00\xff nothing"))}
    job = run_in_foreground(builder)
    assert job.exit_status == job.process_class.exit_codes.ERROR_PSEUDOPOTENTIAL.status
    assert "tensors" not in job.outputs and not job.base.caching.is_valid_cache


@pytest.mark.parametrize(
    ("damage", "label", "message"),
    [
        ("rm result.json; echo no such module >&2", "ERROR_JOB_KILLED", "no such module"),
        ("truncate -s 20 result.json", "ERROR_UNREADABLE_OUTPUT", "result.json"),
        ("truncate -s 200 tensors.npz", "ERROR_UNREADABLE_OUTPUT", "tensors.npz"),
        ("mv nan.npz tensors.npz", "ERROR_UNREADABLE_OUTPUT", "nan in forces"),
    ],
)
def test_damaged_output_never_passes_for_a_result(job_builder, tmp_path, damage, label, message):
    builder, whole = job_builder("ground_state"), job_builder("k_response").parents["ground_state"].get_remote_path()
    np.savez(tmp_path / "nan.npz", forces=[np.nan])
    copy = f"cp '{whole}/result.json' '{whole}/tensors.npz' '{tmp_path}/nan.npz' ."
    builder.metadata.options.prepend_text = f"{copy}; {damage}; exit"
    job = run_in_foreground(builder)
    assert job.exit_status == job.process_class.exit_codes[label].status and message in job.exit_message
    assert "tensors" not in job.outputs


@pytest.mark.everything
def test_two_ranks_give_the_serial_result(job_builder):
    pytest.importorskip("mpi4py")
    serial = run_in_foreground(job_builder("response"))
    builder = job_builder("response")
    builder.metadata.disable_cache = True
    builder.metadata.options.withmpi = True
    builder.metadata.options.resources = {"num_machines": 1, "num_mpiprocs_per_machine": 2}
    job = run_in_foreground(builder)
    assert job.is_finished_ok, job.exit_message
    assert "'mpirun' '-np' '2'" in job.base.repository.get_object_content("_aiidasubmit.sh")
    for name in ("dielectric", "force_constants"):
        assert np.allclose(job.outputs.tensors.get_array(name), serial.outputs.tensors.get_array(name), atol=1e-4)


def test_names_stay_out_of_the_job_and_limits_reach_the_engine(runner, job_builder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    builder = job_builder("ground_state")
    builder.pseudos = {"Si": builtin("Si", "it's $(touch here).hgh")}
    builder.metadata.label = "$(touch here)"
    builder.metadata.dry_run = True
    builder.metadata.options.max_wallclock_seconds = 1000
    builder.metadata.options.max_memory_kb = 1000
    folder = Path(runner.run_get_node(builder).node.dry_run_info["folder"])
    for name in ("_aiidasubmit.sh", "job.json"):
        assert "touch" not in (folder / name).read_text()
    job = json.loads((folder / "job.json").read_text())
    assert (folder / job["pseudos"]["Si"]).read_bytes() == builtin_content("Si", "lda-teter")
    assert job["resources"] == {"threads": 1, "memory_bytes": 921_600, "seconds": 900}


def test_upf_and_psp8_nodes_of_one_pseudopotential_give_one_energy(
    in_process, job_builder, shared, aluminium_phosphide
):
    energies = []
    for kind, suffix in ((UpfData, "upf"), (Psp8Data, "psp8")):
        builder = with_settings(job_builder("ground_state"), xc="pbe")
        builder.structure = to_structure(aluminium_phosphide)
        builder.pseudos = {symbol: kind(shared / "pseudos" / f"{symbol}.pbe-nocc.{suffix}") for symbol in ("Al", "P")}
        energies.append(in_process(builder)["tensors"].get_array("total_energy"))
    assert energies[0] == pytest.approx(energies[1], abs=2e-4)


def test_a_crystal_survives_the_database_with_its_axes_and_atoms(profile):
    crystal = Crystal([[5, 1, 0], [0, -6, 1], [2, 0, 7]], ("O", "Mg", "O"), [[0, 0, 0], [1.3, -0.2, 0.5], [0.5] * 3])
    back = to_crystal(orm.load_node(to_structure(crystal).store().pk))
    assert back.symbols == crystal.symbols
    assert np.allclose(back.lattice, crystal.lattice, rtol=0, atol=1e-11)
    assert np.allclose(back.reduced_positions, crystal.reduced_positions, rtol=0, atol=1e-11)
