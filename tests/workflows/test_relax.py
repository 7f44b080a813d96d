import numpy as np
import pytest
from aiida.engine import ExitCode

from aiida_longwave.calculations.results import result_from_node
from aiida_longwave.engine.system.crystal import Crystal
from aiida_longwave.engine.system.symmetry import SpaceGroup
from aiida_longwave.io.structures.nodes import to_crystal
from aiida_longwave.properties.units import ATOMIC_UNIT_IN
from aiida_longwave.workflows.dispersion import DispersionWorkChain
from aiida_longwave.workflows.relax import RelaxWorkChain


@pytest.fixture(scope="module")
def distorted(silicon):
    """Silicon with one bond stretched along [111], which leaves R-3m."""
    return Crystal(silicon.lattice, silicon.symbols, [[0, 0, 0], [0.255] * 3])


@pytest.fixture(scope="module")
def tiny(tiny):
    """A mesh with cubic symmetry, or the relaxation would follow the mesh's own axis."""
    return tiny | {"kshifts": [(0.5, 0.5, 0.5), (0.5, 0, 0), (0, 0.5, 0), (0, 0, 0.5)]}


def test_a_run_relaxes_to_zero_force_and_stress_but_not_on_a_pulay_stress(made_up, code, distorted, tiny):
    builder = DispersionWorkChain.get_builder_from_protocol(code, distorted, properties=["stress"], relax=True, **tiny)
    node = made_up(builder)[0]
    result = result_from_node(node)
    relaxation = next(child for child in node.called if child.process_label == "RelaxWorkChain")
    history = relaxation.outputs.verdict["history"]
    assert history[0]["force"] > 1e-3 and history[0]["stress"] > 0.5
    assert len(history) <= 10
    assert history[-1]["force"] <= 1e-4 and history[-1]["stress"] <= 0.05
    assert relaxation.inputs.settings["ecut"] > 3 * tiny["ecut"]
    assert result["diagnostics"]["quality"] == ["low_cutoff"]  # the run itself keeps the cutoff that it was given
    assert SpaceGroup.of(to_crystal(node.outputs.structure)).number in (166, 227)


def test_a_parent_passes_on_the_protocols_tolerances_and_its_own_limits(made_up, code, distorted, tiny):
    overrides = {"relax": True, "relaxation": {"max_steps": 1, "fixed_cell": True}}
    node, _ = made_up(DispersionWorkChain.get_builder_from_protocol(code, distorted, "stringent", overrides, **tiny))
    assert node.exit_status == RelaxWorkChain.exit_codes.ERROR_NOT_RELAXED.status
    relaxation = next(child for child in node.called if child.process_label == "RelaxWorkChain")
    verdict = relaxation.outputs.verdict
    assert (verdict["force_tolerance"], verdict["stress_tolerance"], len(verdict["history"])) == (1e-5, 0.01, 1)
    assert relaxation.inputs.fixed_cell.value


def test_out_of_steps_it_gives_no_relaxed_structure(made_up, code, distorted, tiny):
    builder = RelaxWorkChain.get_builder_from_protocol(code, distorted, **tiny)
    builder.update(max_steps=2, fixed_cell=True, force_tolerance=1e-9)
    node = made_up(builder)[0]
    assert node.exit_status == RelaxWorkChain.exit_codes.ERROR_NOT_RELAXED.status
    assert "structure" not in node.outputs and not node.outputs.verdict["converged"]
    last = to_crystal(node.outputs.last_structure)
    assert last.lattice == pytest.approx(distorted.lattice)
    assert np.diff(last.reduced_positions, axis=0).max() < 0.254


def test_the_held_plane_is_that_of_the_input_and_not_of_the_primitive_cell(made_up, code, silicon, tiny):
    vectors = 10.2 * np.eye(3)
    positions = [atom + cell for cell in [np.zeros(3), *silicon.lattice] for atom in silicon.positions]
    cube = Crystal(vectors, ("Si",) * 8, np.array(positions) / 10.2)
    choices = {"properties": ["stress"], "relax": True, "pressure": 1, "fix": "plane"}
    builder = DispersionWorkChain.get_builder_from_protocol(code, cube, **choices, **tiny)
    builder.reduce = True

    def answer(call):
        """A stress of 300 GPa times the volume's change."""
        if not call.label.startswith("step"):
            return call.compute() if call.is_stage else None
        stress = (to_crystal(call.inputs["structure"]).volume / silicon.volume - 1) * 300 / ATOMIC_UNIT_IN["GPa"]
        return {
            "tensors": {"forces": np.zeros((2, 3)), "stress": stress * np.eye(3), "total_energy": 0.0},
            "diagnostics": {},
        }

    node, _ = made_up(builder, answer)
    result = result_from_node(node)
    lattice = np.array(result["input_structure"]["lattice"])
    assert lattice == pytest.approx(np.diag([10.2, 10.2, lattice[2, 2]]), abs=1e-9)
    assert lattice[2, 2] == pytest.approx(10.2 * (1 - 1 / 300), abs=2e-3) and len(result["structure"]["symbols"]) == 2
    verdict = next(child for child in node.called if child.process_label == "RelaxWorkChain").outputs.verdict
    assert (verdict["pressure"], verdict["fix"]) == (1, "plane")


@pytest.mark.parametrize(
    ("workflow", "overrides", "cause"),
    [
        (DispersionWorkChain, {"relaxation": {"pressure": 3}}, "set `relax` too"),
        (RelaxWorkChain, {"fix": "plane", "fixed_cell": True}, "give one of them"),
    ],
)
def test_inputs_that_contradict_each_other_run_no_job(made_up, code, silicon, tiny, workflow, overrides, cause):
    node, _ = made_up(workflow.get_builder_from_protocol(code, silicon, overrides=overrides, **tiny))
    assert cause in node.exit_message and not node.called


def test_an_input_is_relaxed_at_its_own_cutoff(made_up, code, shared):
    path, choices = shared / "inputs/settings/epitaxy.in", {"from_input": True, "relax": True}
    _, (call,) = made_up(
        DispersionWorkChain.get_builder_from_protocol(code, path, **choices), lambda call: ExitCode(520)
    )
    assert (call.name, call.settings["ecut"], call.inputs["fix"].value) == ("relax", 10, "plane")
