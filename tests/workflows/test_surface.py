"""`longwave.surface` on a made-up MgO of rigid Gaussian atoms, whose plate has no voltage but what a test adds."""

from pathlib import Path

import numpy as np
import pytest
from aiida.engine import ExitCode

from aiida_longwave.calculations.results import result_from_node, result_nodes
from aiida_longwave.engine.system.crystal import Crystal
from aiida_longwave.engine.system.vacuum import Vacuum
from aiida_longwave.io.bending import VACUUM_PERMITTIVITY, with_bending
from aiida_longwave.io.result_file import read_result, result_crystal
from aiida_longwave.io.structures.nodes import to_crystal
from aiida_longwave.io.surfaces import Surface
from aiida_longwave.properties.units import HARTREE_IN_EV
from aiida_longwave.reports.bending import render_bending
from aiida_longwave.workflows.surface import SurfaceWorkChain

WIDTH = 0.9  # bohr, of the electrons around each ion
CUBE = [[0, 0, 0], [0.5, 0.5, 0.5], [0.5, 0, 0.5], [0, 0.5, 0.5], [0.5, 0.5, 0]]
MAGNESIA = read_result(Path(__file__).parents[2] / "atlas" / "results" / "mp-1265.json.gz")
PEROVSKITE = Crystal(7.3 * np.eye(3), ("Sr", "Ti", "O", "O", "O"), CUBE)
VALENCES = {"Mg": 2, "Sr": 10, "Ti": 12, "O": 6}


def rigid_atoms(crystal):
    """A result with the elastic tensor of MgO. Each flexovoltage is minus the mean inner potential."""
    inner = 2 * np.pi * WIDTH**2 * sum(map(VALENCES.get, crystal.symbols)) / crystal.volume * HARTREE_IN_EV
    voltage = -inner * np.einsum("ab,cd", np.eye(3), np.eye(3))
    values = {"flexovoltage": voltage, "flexoelectric_clamped": VACUUM_PERMITTIVITY * voltage, "dielectric": np.eye(3)}
    entries = {name: MAGNESIA["results"][name] | {"value": value.tolist()} for name, value in values.items()}
    settings = MAGNESIA["settings"] | {"pseudopotentials": {s: {"valence": z} for s, z in VALENCES.items()}}
    entries |= {
        name: MAGNESIA["results"][name] for name in ("elastic_relaxed", "dielectric_static", "flexoelectric_total")
    }
    return MAGNESIA | {"structure": crystal.to_dict(), "settings": settings, "results": entries}


def ground_state(slab, step=0.0, forces=None):
    """`step` is the voltage by which a double layer on each face raises the vacuum level."""
    sheet, charges = Vacuum.of(slab).sheet, np.array([VALENCES[symbol] for symbol in slab.symbols], float)
    g = 2 * np.pi / sheet.height * np.arange(101)
    density = np.exp(-1j * np.outer(g, sheet.levels)) @ charges / slab.volume
    faces = np.exp(-1j * g * sheet.levels.max()) - np.exp(-1j * g * sheet.levels.min())
    density -= 1j * g * step / HARTREE_IN_EV / (4 * np.pi * sheet.height) * faces
    planar = np.fft.irfft(201 * density * np.exp(-((g * WIDTH) ** 2) / 2), 201)
    forces = np.zeros((len(slab), 3)) if forces is None else forces
    still = {"stress": np.zeros((3, 3)), "total_energy": np.array(0.0)}
    return still | {"planar_density": planar, "valence_charges": charges, "forces": forces}


def area(slab):
    return slab.volume / Vacuum.of(slab).sheet.height


@pytest.mark.parametrize("along", [[0, 0, 1], [1, -1, 0]])
def test_rigid_atoms_give_no_voltage_and_a_double_layer_gives_its_own(along):
    """The relaxation ends short of the layer's size, and the slab contracts more than the bulk would."""
    bulk, slabs = rigid_atoms(result_crystal(MAGNESIA)), []
    for _ in range(6):
        surface = Surface.of(bulk, [1, 1, 0], along, "MgO", slabs)
        ideal = Surface.of(bulk, [1, 1, 0], along, "MgO", [{"moves": 0 * np.array(s["moves"])} for s in slabs])
        slab, normal = ideal.next_slab(), surface.orientation.normal
        strain = area(slab) / area(surface.termination.slab(2)) - 1
        slab = Crystal(slab.lattice, slab.symbols, slab.reduced_positions * [1, 1, 1 - 0.1 * strain])
        push = np.outer(np.sign(slab.positions @ normal), normal)
        steps = [
            (slab, ground_state(slab, 2.0 * strain * done, 1e-2 * strain * (1 - done) * push)) for done in (0, 0.7)
        ]
        slabs.append(surface.measure(steps))
    verdict = Surface.of(bulk, [1, 1, 0], along, "MgO", slabs).verdict(0.3)
    assert verdict["phi"] == pytest.approx(-2.0, abs=0.03)
    assert verdict["converged"] and abs(verdict["phi"] + 2.0) < verdict["phi_uncertainty"]
    forces = surface.force_tolerance(0.3)
    left = Surface.of(bulk, [1, 1, 0], along, "MgO", [slab | {"force_left": forces} for slab in slabs])
    assert 0.03 < left.history()[-1]["relaxation_error"] < 0.15
    drifting = [*slabs[:4], slabs[4] | {"level": slabs[4]["level"] + 0.02}, slabs[5]]
    assert not any(Surface.of(bulk, [1, 1, 0], along, "MgO", some).holds(0.3) for some in (drifting, slabs[:3]))


@pytest.fixture
def bend(code, made_up, monkeypatch):
    """`layer(slab)` gives the double layer's voltage per strain of the area, or an ExitCode."""

    monkeypatch.setattr("aiida_longwave.reports.plots.plot_relaxation", lambda verdict: b"")

    def run(crystal, layer, **inputs):
        def answer(call):
            if call.name == "dispersion":
                return result_nodes(rigid_atoms(crystal)) | {"structure": call.inputs["structure"]}
            if call.name != "ground_state":
                return None
            if isinstance(size := layer(slab := to_crystal(call.inputs["structure"])), ExitCode):
                return size
            strain = area(slab) / (crystal.volume ** (2 / 3) * (2 ** (1 / 3) if len(crystal) == 2 else 1)) - 1
            return {"tensors": ground_state(slab, size * strain), "diagnostics": {"cpu_seconds": 1.0}}

        builder = SurfaceWorkChain.get_builder_from_protocol(code, crystal, ecut=4, kmesh=(2, 2, 2), overrides=inputs)
        return made_up(builder, answer)

    return run


def test_slabs_thicken_until_the_voltage_holds(bend):
    node, calls = bend(result_crystal(MAGNESIA), lambda slab: 1.0, permittivity=10.0, tolerance=0.2)
    assert node.is_finished_ok
    assert [len(call.inputs["structure"].sites) for call in calls if call.name == "relax"] == [6, 6, 10, 10]
    result = result_from_node(node)
    (surface,) = result["bending"]["surfaces"]
    assert (surface["termination"], surface["converged"], surface["cpu_seconds"]) == ("MgO", True, 4)
    assert [surface["phi"], surface["mu_lab"]] == pytest.approx([-1.0, -0.0885], rel=0.03)
    assert with_bending(result, permittivity=20.0)["bending"]["surfaces"][0]["mu_lab"] == pytest.approx(
        -0.177, rel=0.03
    )
    assert "surfaces" not in with_bending(result, (1, 1, 0))["bending"]


def test_a_metal_is_refused_and_a_single_thickness_is_not_converged(bend):
    metal = ExitCode(430, "there is no gap: the occupied and the empty bands touch. With these settings")
    node, _ = bend(PEROVSKITE, lambda slab: metal if len(slab) % 5 == 3 else 1.0, max_thicknesses=1)
    result = result_from_node(node)
    assert node.exit_status == 530 and "unconverged" in node.outputs.scalars["quality"]
    assert [(entry["termination"], entry["converged"]) for entry in result["bending"]["surfaces"]] == [("SrO", False)]
    assert "NOT CONVERGED" in (report := render_bending(result))
    assert "TiO2 at the surface has no voltage. It is metallic" in report


def test_the_run_fails_with_the_cause_where_no_termination_is_left(bend):
    node, calls = bend(result_crystal(MAGNESIA), None, plane=[1, 1, 1])
    assert (node.exit_status, calls) == (200, []) and "it is polar" in node.exit_message
    node, _ = bend(result_crystal(MAGNESIA), lambda slab: ExitCode(420, "stalled"))
    assert (node.exit_status, node.exit_message) == (420, "A slab with MgO at its surface: stalled")
    assert result_from_node(node)["bending"]["surfaces"] == []
