"""Terminations, slabs and their vacuum level."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from aiida_longwave.engine.errors import InputError
from aiida_longwave.engine.execution.pipeline import run_stages
from aiida_longwave.engine.settings import Resources
from aiida_longwave.engine.system.crystal import Crystal
from aiida_longwave.engine.system.symmetry import SpaceGroup
from aiida_longwave.engine.system.vacuum import Vacuum
from aiida_longwave.io.bending import Orientation
from aiida_longwave.io.choices import Choices
from aiida_longwave.io.plan import make_plan
from aiida_longwave.properties.slabs import level_and_filling, oxidation_states, terminations

FCC = (1 - np.eye(3)) / 2
U = 0.305
CUBE = [[0, 0, 0], [0.5, 0.5, 0.5], [0.5, 0, 0.5], [0, 0.5, 0.5], [0.5, 0.5, 0]]
RUTILE = [[0, 0, 0], [0.5, 0.5, 0.5], [U, U, 0], [-U, -U, 0], [0.5 + U, 0.5 - U, 0.5], [0.5 - U, 0.5 + U, 0.5]]
CRYSTALS = {
    "MgO": Crystal(7.8 * FCC, ("Mg", "O"), CUBE[:2]),
    "CaF2": Crystal(10.3 * FCC, ("Ca", "F", "F"), [[0, 0, 0], [0.25] * 3, [0.75] * 3]),
    "SrTiO3": Crystal(7.3 * np.eye(3), ("Sr", "Ti", "O", "O", "O"), CUBE),
    "KTaO3": Crystal(7.5 * np.eye(3), ("K", "Ta", "O", "O", "O"), CUBE),
    "TiO2": Crystal(np.diag([8.7, 8.7, 5.6]), ("Ti",) * 2 + ("O",) * 4, RUTILE),
}


def disguised(crystal):
    """Turned, with other lattice vectors, another origin and the atoms reversed."""
    turn = Rotation.random(random_state=1).as_matrix()
    lattice = np.array([[1, 2, 0], [0, 1, 0], [1, 0, -1]]) @ crystal.lattice @ turn
    return Crystal(lattice, crystal.symbols[::-1], (crystal.positions[::-1] + 0.7) @ turn @ np.linalg.inv(lattice))


@pytest.mark.parametrize(
    ("name", "plane", "neutral", "polar"),
    [
        ("MgO", (0, 0, 1), ["MgO"], []),
        ("MgO", (2, 1, 0), ["MgO"], []),
        ("MgO", (1, 1, 1), [], ["Mg", "O"]),
        ("CaF2", (1, 1, 1), ["F/Ca"], ["Ca", "F/F"]),
        ("SrTiO3", (0, 0, 1), ["SrO", "TiO2"], []),
        ("SrTiO3", (1, 1, 0), [], ["O", "SrTiO"]),
        ("KTaO3", (0, 0, 1), [], ["KO", "TaO2"]),
        ("TiO2", (1, 1, 0), ["O/TiO"], ["O/O", "TiO"]),
    ],
)
def test_terminations_are_sorted_as_tasker_did(name, plane, neutral, polar):
    for crystal in (CRYSTALS[name], disguised(CRYSTALS[name])):
        found = terminations(crystal, normal := Orientation.of(crystal, plane).normal)
        assert [[t.name for t in found if t.is_polar is kind] for kind in (False, True)] == [neutral, polar]
        for termination in found:
            slab = termination.slab(termination.thinnest + termination.growth)
            assert abs(Vacuum.of(slab).sheet.normal @ normal) == pytest.approx(1)
            assert (SpaceGroup.of(slab).rotations @ normal @ normal).min() == pytest.approx(-1)


def test_a_polar_axis_is_refused(aluminium_phosphide):
    with pytest.raises(InputError, match="its two faces differ"):
        terminations(aluminium_phosphide, np.ones(3) / 3**0.5)


@pytest.mark.parametrize(
    ("symbols", "states"),
    [
        ("Pb Ti O O O", {"Pb": 2, "Ti": 4, "O": -2}),
        ("La Al O O O", {"La": 3, "Al": 3, "O": -2}),
        ("Cu Cu O", {"Cu": 1, "O": -2}),
        ("Li H", {"Li": 1, "H": -1}),
        ("Ga As", {"Ga": 3, "As": -3}),
        ("Ce O O", {"Ce": 4, "O": -2}),
        ("Si Si", None),
    ],
)
def test_formal_charges(symbols, states):
    assert oxidation_states(tuple(symbols.split())) == [states] * bool(states)


def test_a_thicker_slab_inherits_the_moves_of_each_face():
    termination = terminations(CRYSTALS["SrTiO3"], np.array([0, 0, 1.0]))[1]
    thin, thick = (termination.slab(termination.thinnest + step) for step in (1, 2))

    def moves(slab):
        heights = slab.positions[:, 2]
        depths, own = heights.max() - abs(heights), [len(symbol) for symbol in slab.symbols]
        return np.outer(np.sign(heights.round(6)) * own * np.maximum(5 - depths, 0), [0, 0, 0.01])

    assert termination.carried_over(moves(thin), termination.thinnest + 1) == pytest.approx(moves(thick))


def test_the_level_is_the_engines():
    """A middle as wide as the cell has the cell's mean potential, from which the engine measures the vacuum."""
    layer = Crystal(np.diag([5.0, 5.0, 24.0]), ("He", "He"), [[0, 0, 0.1], [0.5, 0.5, 0.25]])
    plan = make_plan(layer, Choices(ecut=8, kmesh=(1, 1, 1), settings={"scf_tolerance": 1e-4}))
    found = run_stages(layer, plan.pseudos, plan.settings, {"ground_state": {}}, Resources(threads=1))["ground_state"]
    arrays = (found.tensors[name] for name in ("planar_density", "valence_charges"))
    level, charge = level_and_filling(Vacuum.of(layer).sheet, *arrays, period=24.0)
    assert (level, charge) == pytest.approx((found.diagnostics["vacuum_level"], 4 / layer.volume), rel=1e-3)
