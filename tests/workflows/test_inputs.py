"""What an AiiDA user expects of the inputs and outputs: kinds, protocols, overrides and `verdi calcjob res`."""

import io

import numpy as np
import pytest
from aiida import orm
from aiida.plugins import WorkflowFactory

from aiida_longwave.calculations.cells import follow_relaxation, prepare_cells
from aiida_longwave.calculations.ports import validate_pseudos
from aiida_longwave.calculations.results import result_from_node
from aiida_longwave.engine.errors import InputError
from aiida_longwave.io.structures.nodes import kind_masses, kinds_to_keep, to_structure
from aiida_longwave.workflows.dispersion import DispersionWorkChain

SI30 = 29.97377


def isotope(name, mass=SI30):
    return orm.Kind(symbols="Si", name=name, mass=mass)


def test_the_mass_of_a_kind_is_used_and_its_name_finds_the_pseudopotential(made_up, code, silicon, silicon_run, tiny):
    builder = DispersionWorkChain.get_builder_from_protocol(code, silicon, properties=["phonon_frequencies"], **tiny)
    builder.structure = to_structure(silicon, [isotope("Si30"), isotope("Si30b")])
    builder.pseudos = dict.fromkeys(["Si30", "Si30b"], builder.pseudos["Si"])
    node, _ = made_up(builder)
    heavy, natural = result_from_node(node), result_from_node(silicon_run)
    assert heavy["masses"] == {"Si": SI30} and node.outputs.structure.get_kind_names() == ["Si30", "Si30b"]
    highest = [result["results"]["phonon_frequencies"]["value"][-1] for result in (heavy, natural)]
    assert highest[0] / highest[1] == pytest.approx((natural["masses"]["Si"] / SI30) ** 0.5, rel=1e-4)


def test_kinds_outlast_reducing_and_relaxing_a_cell(profile):
    from ase.build import bulk

    atoms = bulk("AlP", "zincblende", a=5.45, cubic=True)
    assert kinds_to_keep(orm.StructureData(ase=atoms)) is None  # ASE's masses are not AiiDA's, and nobody chose them
    atoms.set_masses(np.where(atoms.numbers == 15, 32.0, atoms.get_masses()))
    cells = prepare_cells(orm.StructureData(ase=atoms), orm.Bool(True))
    relaxed = follow_relaxation(cells["input_cell"], cells["cell"], cells["cell"], cells["cells"])
    assert (len(cells["cell"].sites), len(relaxed.sites)) == (2, 8)
    assert kind_masses(cells["cell"]) == kind_masses(relaxed) == {"P": 32.0}


@pytest.mark.parametrize("name", ["dispersion", "convergence", "elastic"])
def test_two_masses_of_one_element_are_refused_until_one_is_chosen(runner, code, silicon, tiny, name):
    workchain = WorkflowFactory(f"longwave.{name}")
    mixed = to_structure(silicon, [orm.Kind(symbols="Si"), isotope("Si30")])
    with pytest.raises(InputError, match=r"differ in mass \(Si 28.0855, Si30 29.9738\)"):
        workchain.get_builder_from_protocol(code, mixed, **tiny)
    builder = workchain.get_builder_from_protocol(code, mixed, masses={"Si": 29}, **tiny)
    del builder["masses"]
    with pytest.raises(ValueError, match="differ in mass"):
        runner.run_get_node(builder)


def test_the_kinds_of_an_element_must_share_a_pseudopotential(profile, silicon):
    structure = to_structure(silicon, [isotope("A"), isotope("B")])
    one, same, other = (orm.SinglefileData(io.BytesIO(content)) for content in (b"1", b"1", b"2"))
    assert validate_pseudos({"structure": structure, "pseudos": {"A": one, "B": same}}) is None
    assert "A and Si have different" in validate_pseudos({"structure": structure, "pseudos": {"A": one, "Si": other}})


@pytest.mark.parametrize("name", ["dispersion", "relax", "convergence", "elastic", "unfolding"])
def test_every_protocol_gives_a_builder(code, silicon, name):
    workchain = WorkflowFactory(f"longwave.{name}")
    protocols = workchain.get_available_protocols()
    assert list(protocols) == ["fast", "balanced", "stringent"] and workchain.get_default_protocol() in protocols
    builders = [workchain.get_builder_from_protocol(code, silicon, protocol, ecut=4) for protocol in protocols]
    assert [b.get("relaxation", b)["force_tolerance"].value for b in builders] == [2e-4, 1e-4, 1e-5]


def test_overrides_are_merged_into_the_protocols_inputs(code, silicon):
    overrides = {
        "settings": {"ecut": 7, "kmesh": [3, 3, 3], "mixing": 0.5},
        "options": {"max_wallclock_seconds": 60},
        "scan": {"max_ecut": 9},
        "relaxation": {"stress_tolerance": 1},
        "clean_workdir": True,
        "tolerance": orm.Float(0.3),
        "metadata": {"description": "mine"},
    }
    workchain = WorkflowFactory("longwave.convergence")
    builder = workchain.get_builder_from_protocol(code, silicon, "fast", overrides, ecut=5, options={"account": "a"})
    expected = {"xc": "lda-teter", "ecut": 7, "kmesh": [3, 3, 3], "kshifts": [[0, 0, 0]], "mixing": 0.5}
    assert expected.items() <= builder.settings.get_dict().items()
    assert {"resources", "account", "max_wallclock_seconds"} <= set(builder.options.keys())
    assert builder.scan["max_ecut"] == 9 and builder.metadata.description == "mine"
    assert {name: node.value for name, node in builder.relaxation.items()} == {
        "force_tolerance": 2e-4,
        "stress_tolerance": 1,
    }
    assert (builder.clean_workdir.value, builder.tolerance.value, builder.reduce.value) == (True, 0.3, False)
    assert overrides["settings"]["ecut"] == 7


@pytest.mark.parametrize(
    "overrides",
    [{"colour": 1}, {"settings": {"colour": 1}}, {"relaxation": {"max_steps": 0}}, {"relax": {"max_steps": 1}}],
)
def test_a_bad_override_is_named(code, silicon, tiny, overrides):
    with pytest.raises(InputError, match="colour|relaxation"):
        DispersionWorkChain.get_builder_from_protocol(code, silicon, overrides=overrides, **tiny)


def test_the_results_of_a_ground_state_have_units(silicon_run):
    (job,) = (node for node in silicon_run.called_descendants if node.process_label == "GroundStateCalculation")
    shown, scalars = job.res.get_results(), silicon_run.outputs.scalars
    assert (shown["gap_units"], shown["total_energy_units"]) == ("Ha", "Ha")
    assert shown["gap_ev"] == pytest.approx(scalars["gap_ev"]) == pytest.approx(27.211386 * shown["gap"])
    assert shown["total_energy"] == pytest.approx(scalars["total_energy"])
