import numpy as np
import pytest
from ase.calculators.emt import EMT

from aiida_longwave.engine.errors import InputError
from aiida_longwave.engine.system.crystal import Crystal
from aiida_longwave.engine.system.symmetry import SpaceGroup
from aiida_longwave.io.structures import to_atoms
from aiida_longwave.properties.relaxation import CellConditions, check_relaxation, next_structure
from aiida_longwave.properties.units import ATOMIC_UNIT_IN, BOHR_IN_ANGSTROM, HARTREE_IN_EV

START = Crystal(np.diag([5.4, 5.4, 6.2]), ("Cu", "Au"), [[0, 0, 0], [0.5, 0.5, 0.53]])


def noisy_model(crystal, random):
    """ASE's effective-medium potential, with errors that have no symmetry."""
    atoms = to_atoms(crystal)
    atoms.calc = EMT()
    forces = atoms.get_forces() * BOHR_IN_ANGSTROM / HARTREE_IN_EV
    stress = atoms.get_stress(voigt=False) * BOHR_IN_ANGSTROM**3 / HARTREE_IN_EV
    noise = random.normal(size=(3, 3)) * 1e-8
    return forces + random.normal(size=forces.shape) * 1e-6, stress + noise + noise.T


def relax(move_cell):
    crystal, history, random = START, [], np.random.default_rng(4)
    while len(history) < 15:
        history.append(noisy_model(crystal, random))
        forces, stress = history[-1]
        if abs(forces).max() < 1e-5 and (abs(stress).max() < 1e-6 or not move_cell):
            return crystal
        crystal = next_structure(START, history, move_cell)
        assert SpaceGroup.of(crystal).number in (99, 123)  # P4mm, until the gold atom reaches the centre
    raise AssertionError("not relaxed")


def test_cell_and_atoms_relax_in_their_space_group_and_axes():
    relaxed = relax(move_cell=True)
    assert abs(relaxed.lattice - np.diag(np.diag(relaxed.lattice))).max() < 1e-10
    assert abs(relaxed.volume / START.volume - 1) > 0.01
    assert abs(np.diff(relaxed.reduced_positions, axis=0) - 0.5).max() < 1e-4


def test_the_cell_can_stay():
    assert abs(relax(move_cell=False).lattice - START.lattice).max() < 1e-12


def relax_under(start, conditions):
    """The relaxed crystal, and its stress in GPa."""
    crystal, history, random = start, [], np.random.default_rng(5)
    while len(history) < 25:
        history.append(noisy_model(crystal, random))
        forces, stress = history[-1]
        if abs(forces).max() < 1e-5 and abs(conditions.unbalanced_stress(crystal, stress)).max() < 3e-7:
            return crystal, stress * ATOMIC_UNIT_IN["GPa"]
        crystal = next_structure(start, history, conditions=conditions)
    raise AssertionError("not relaxed")


@pytest.mark.parametrize("pressure", [-3, 8, 100])
def test_the_stress_ends_at_the_pressure(pressure):
    assert relax_under(START, CellConditions.of(START, pressure))[1] == pytest.approx(-pressure * np.eye(3), abs=0.01)


@pytest.mark.parametrize(
    ("vectors", "group"),
    [
        ([[1, -1, 0], [0, 0, 1], [1, 0, 0]], 139),
        ([[1, -1, 0], [0, 1, -1], [1, 0, 0]], 166),
        ([[1, -1, 0], [0, 3, -1], [0, 1, 0]], 12),
    ],
)
def test_a_held_plane_stays_in_any_axes_and_lowers_the_symmetry(vectors, group):
    """Stretched copper on a (001), a (111) and a slanting plane, which shears."""
    axes = np.linalg.qr(np.random.default_rng(1).normal(size=(3, 3)))[0]
    start = Crystal(np.array(vectors) @ (1 - np.eye(3)) * 3.45 @ axes, ("Cu",), [[0, 0, 0]])
    conditions = CellConditions.of(start, 2, "plane")
    relaxed, stress = relax_under(start, conditions)
    assert relaxed.lattice[:2] == pytest.approx(start.lattice[:2], abs=1e-10)
    assert stress @ conditions.normal == pytest.approx(-2 * conditions.normal, abs=0.01)
    assert stress.trace() > -6 + 1  # the plane is still stretched
    assert SpaceGroup.of(relaxed).number == group


SHEET = Crystal(np.diag([5.0, 5.0, 30.0]), ("Cu",), [[0, 0, 0]])


@pytest.mark.parametrize(
    ("crystal", "relax", "pressure", "fix", "cause"),
    [
        (START, False, 0.0, None, "--pressure acts on a relaxation: add --relax"),
        (START, False, None, "cell", "--fix acts on a relaxation"),
        (START, True, float("nan"), None, "number of GPa"),
        (START, True, 8e9, None, "number of GPa"),
        (START, True, "8", None, "number of GPa"),
        (START, True, None, "volume", "'cell' or 'plane'"),
        (START, True, 8, "cell", "cell that is held"),
        (SHEET, True, 8, None, "has vacuum"),
        (Crystal(SHEET.lattice[::-1], ("Cu",), [[0, 0, 0]]), True, None, "plane", "crosses the vacuum"),
    ],
)
def test_conditions_that_make_no_sense_are_refused(crystal, relax, pressure, fix, cause):
    with pytest.raises(InputError, match=cause):
        check_relaxation(crystal, relax, pressure, fix)


def test_a_sheets_plane_is_its_whole_cell():
    assert CellConditions.of(SHEET, fix="plane").rigid
