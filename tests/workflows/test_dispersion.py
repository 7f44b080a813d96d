"""The main WorkChain: its result, its provenance, and what it reuses and cleans."""

import signal
from itertools import count
from pathlib import Path

import numpy as np
import pytest
from aiida import orm
from aiida.common.links import LinkType
from aiida.engine import ProcessState

import aiida_longwave
from aiida_longwave.calculations.cells import follow_relaxation, prepare_cells
from aiida_longwave.calculations.folders import release_folders
from aiida_longwave.calculations.results import result_from_node
from aiida_longwave.calculations.stages import StageCalculation
from aiida_longwave.engine import NUMERICS_VERSION
from aiida_longwave.engine.system.crystal import Crystal
from aiida_longwave.io.structures.nodes import to_crystal, to_structure
from aiida_longwave.launch.foreground import raise_if_failed, run_in_foreground
from aiida_longwave.workflows.dispersion import DispersionWorkChain

FRESH = count(1)


@pytest.fixture
def run(code, silicon, tiny):
    """Runs silicon at a cutoff that no other test uses, so that each test starts with nothing to reuse."""
    defaults = tiny | {"ecut": 3 + next(FRESH) / 1024, "kmesh": (1, 1, 1), "properties": ["total_energy"]}

    def launch(**choices):
        node = run_in_foreground(DispersionWorkChain.get_builder_from_protocol(code, silicon, **defaults | choices))
        raise_if_failed(node)
        return node

    return launch


def jobs(workflow):
    found = [node for node in workflow.called_descendants if isinstance(node, orm.CalcJobNode)]
    return sorted(found, key=lambda job: job.pk)


def reused(workflow):
    return [job.base.caching.is_created_from_cache for job in jobs(workflow)]


def folder(workflow):
    return Path(jobs(workflow)[0].get_remote_workdir())


def test_the_result_is_the_same_without_provenance(silicon_run, silicon, tiny):
    stored, direct = result_from_node(silicon_run), aiida_longwave.compute(silicon, provenance=False, **tiny)
    assert list(stored["results"]) == list(direct["results"])
    for name, entry in direct["results"].items():
        scale = np.abs(entry["value"]).max()
        assert np.allclose(stored["results"][name]["value"], entry["value"], rtol=0, atol=1e-4 * scale + 1e-5), name
        assert stored["results"][name]["unit"] == entry["unit"]
    assert (stored["settings"], stored["warnings"]) == (direct["settings"], direct["warnings"])
    assert stored["provenance"] == {"uuid": silicon_run.uuid, "pk": silicon_run.pk}


def test_every_output_was_made_by_a_calculation_and_descends_from_the_pseudopotential(silicon_run):
    for link in silicon_run.base.links.get_outgoing(link_type=LinkType.RETURN).all():
        assert isinstance(link.node.creator, orm.CalculationNode), link.link_label
    query = orm.QueryBuilder().append(orm.Node, filters={"id": silicon_run.inputs.pseudos.Si.pk}, tag="pseudo")
    query.append(orm.ArrayData, with_ancestors="pseudo", project="id")
    assert silicon_run.outputs.tensors.pk in query.all(flat=True)


def test_scalars_are_one_projection(silicon_run):
    query = orm.QueryBuilder().append(DispersionWorkChain, filters={"id": silicon_run.pk}, tag="run")
    names = ["attributes.formula", "attributes.space_group_number", "attributes.mu_L"]
    query.append(orm.Dict, with_incoming="run", edge_filters={"label": "scalars"}, project=names)
    flexoelectric = silicon_run.outputs.tensors.get_array("flexoelectric_clamped")
    assert query.all() == [["Si", 227, pytest.approx(flexoelectric[0, 0, 0, 0])]]


def test_a_run_is_redone_from_its_stored_inputs_alone(code, silicon, tiny, made_up):
    asked = {"properties": ["stress"], "masses": {"Si": 30.0}}
    first, _ = made_up(DispersionWorkChain.get_builder_from_protocol(code, silicon, **tiny, **asked))
    second, _ = made_up(orm.load_node(first.pk).get_builder_restart())
    assert np.allclose(*(node.outputs.tensors.get_array("stress") for node in (first, second)), atol=1e-9)
    assert result_from_node(second)["masses"] == {"Si": 30.0}


def test_quadrupoles_after_all_tensors_reuse_the_first_two_stages(run, silicon_run, tiny):
    options = {"memory_bytes": 2**32, "max_wallclock_seconds": 600}
    assert reused(run(properties=["quadrupoles"], **tiny, options=options)) == [True, True, False, False]


def test_nothing_is_reused_from_other_numerics_or_without_its_wavefunctions(run, monkeypatch):
    first = run()
    assert reused(run()) == [True]
    with monkeypatch.context() as patch:
        patch.setattr(StageCalculation, "CACHE_VERSION", NUMERICS_VERSION + 1)
        (job,) = jobs(run())
        assert not job.base.caching.is_created_from_cache
        assert not job.base.caching.is_valid_cache  # the engine that ran is not the one that the plugin expects
    (folder(first) / "ground_state.0.h5").unlink()
    assert reused(run()) == [False]


def test_a_truncated_parent_is_computed_again_and_never_reused(run):
    damaged = run()
    for file in folder(damaged).glob("*.h5"):
        file.write_bytes(file.read_bytes()[: file.stat().st_size // 2])
    mended = run(properties=["force_constants"])
    unreadable = DispersionWorkChain.exit_codes.ERROR_UNREADABLE_PARENT.status
    assert [job.exit_status for job in jobs(mended)] == [0, unreadable, 0, 0]
    assert reused(mended) == [True, False, False, False]
    assert not jobs(damaged)[0].base.caching.is_valid_cache


def test_clean_removes_the_folders_of_the_run_but_not_those_it_borrowed(run):
    kept = run()
    cleaned = run(properties=["force_constants"], clean=True)
    assert [Path(job.get_remote_workdir()).exists() for job in jobs(cleaned)] == [True, False]
    assert list(folder(kept).glob("*.h5"))
    assert jobs(cleaned)[1].outputs.remote_folder.is_cleaned
    assert "force_constants" in result_from_node(cleaned)["results"]
    assert [job.base.caching.is_valid_cache for job in (jobs(kept)[0], jobs(cleaned)[1])] == [True, False]


def test_a_folder_in_use_is_removed_by_its_last_user(run):
    owner, borrower = run(), orm.WorkChainNode()
    borrower.set_process_state(ProcessState.WAITING)
    borrower.store()
    copy = orm.CalcJobNode(computer=jobs(owner)[0].computer)
    copy.set_remote_workdir(str(folder(owner)))
    copy.set_process_state(ProcessState.FINISHED)
    copy.base.links.add_incoming(borrower, LinkType.CALL_CALC, "job")
    copy.store().base.extras.set(copy.base.caching.CACHED_FROM_KEY, jobs(owner)[0].uuid)

    release_folders(owner, clean=True)
    assert folder(owner).exists()
    assert not jobs(owner)[0].base.caching.is_valid_cache
    borrower.set_process_state(ProcessState.FINISHED)
    release_folders(borrower, clean=False)
    assert not folder(owner).exists()


def test_the_input_cell_follows_the_relaxation_of_the_primitive_one(profile, aluminium_phosphide):
    positions = [[0, 0, 0], [0.125, 0.25, 0.25], [0.5, 0, 1], [0.625, 0.25, 0.25]]
    double = Crystal(aluminium_phosphide.lattice * [[2], [1], [1]], ("Al", "P") * 2, positions)
    cells = prepare_cells(to_structure(double), orm.Bool(True))
    cell, strain, move = to_crystal(cells["cell"]), np.diag([1.02, 1.02, 0.97]), np.array([0, 0, 0.1])

    def relaxed(crystal):
        moved = crystal.positions + np.outer(np.array(crystal.symbols) == "P", move)
        return Crystal(crystal.lattice @ strain, crystal.symbols, moved @ np.linalg.inv(crystal.lattice))

    followed = to_crystal(follow_relaxation(**cells, relaxed=to_structure(relaxed(cell))))
    assert np.allclose(followed.lattice, relaxed(double).lattice)
    assert np.allclose(followed.positions, relaxed(double).positions)


def test_ctrl_c_is_not_lost_while_a_calcfunction_runs(code, silicon, tiny, monkeypatch):
    seal = orm.CalcFunctionNode.seal
    monkeypatch.setattr(orm.CalcFunctionNode, "seal", lambda node: (seal(node), signal.raise_signal(signal.SIGINT)))
    builder = DispersionWorkChain.get_builder_from_protocol(code, silicon, **tiny, properties=["forces"])
    builder.disable_cache = orm.Bool(True)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background shell ignores it
    try:
        with pytest.raises(KeyboardInterrupt):
            run_in_foreground(builder)
    finally:
        signal.signal(signal.SIGINT, before)
    workflow = builder.disable_cache.base.links.get_outgoing().one().node
    assert workflow.is_killed
    assert all(node.is_terminated for node in workflow.called_descendants)
