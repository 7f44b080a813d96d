"""Symmetrization and the primitive cell."""

import numpy as np
import pytest
import spglib
from ase.build import make_supercell
from ase.spacegroup import crystal as from_group
from scipy.spatial.transform import Rotation

from aiida_longwave.engine.system.crystal import Crystal
from aiida_longwave.io.structures import from_atoms, prepare_structure
from aiida_longwave.io.structures.notation import ANGSTROM

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

# By space group: the elements, their sites, the cell, and the number of atoms in a primitive cell.
CRYSTALS = {
    227: ("Si", [(0, 0, 0)], [5.43102] * 3 + [90] * 3, 2),
    186: ("AlN", [(1 / 3, 2 / 3, 0), (1 / 3, 2 / 3, 0.38213)], [3.11, 3.11, 4.98, 90, 90, 120], 4),
    152: ("SiO", [(0.46971, 0, 1 / 3), (0.41352, 0.26694, 0.21413)], [4.916, 4.916, 5.405, 90, 90, 120], 9),
    167: ("AlO", [(0, 0, 0.35216), (0.30624, 0, 0.25)], [4.759, 4.759, 12.991, 90, 90, 120], 10),
    12: ("GaO", [(0.09051, 0, 0.79463), (0.16452, 0, 0.10984)], [12.21, 3.04, 5.8, 90, 103.83, 90], 4),
}


def build(group, multiples=None):
    elements, sites, cell, _ = CRYSTALS[group]
    atoms = from_group(elements, sites, spacegroup=group, cellpar=cell)
    return from_atoms(atoms if multiples is None else make_supercell(atoms, multiples), "test")


def rounded(crystal, turn=None):
    lattice = crystal.lattice if turn is None else turn.apply(crystal.lattice)
    return Crystal((lattice / ANGSTROM).round(4) * ANGSTROM, crystal.symbols, crystal.reduced_positions.round(4))


def exact_group(crystal):
    kinds = [crystal.species.index(symbol) for symbol in crystal.symbols]
    return spglib.get_symmetry_dataset((crystal.lattice, crystal.reduced_positions, kinds), symprec=1e-9).number


@pytest.mark.parametrize("group", CRYSTALS)
@pytest.mark.parametrize("turn", [None, Rotation.from_rotvec([0.3, -0.7, 1.1])])
@pytest.mark.parametrize("multiples", [None, [[2, 0, 0], [1, 1, 0], [0, 0, 1]], [[0, 1, 0], [1, 0, 0], [1, 2, 1]]])
def test_rounding_is_mended_in_the_inputs_axes_and_order(group, turn, multiples):
    exact, random = build(group, multiples), np.random.default_rng(group)
    order = random.permutation(len(exact))
    positions = exact.reduced_positions[order] + random.random(3) + random.integers(-2, 3, (len(exact), 3))
    given = rounded(Crystal(exact.lattice, np.array(exact.symbols)[order].tolist(), positions), turn)
    prepared = prepare_structure(given, reduce=True)

    assert exact_group(prepared.input) == exact_group(prepared.computed) == group
    assert prepared.input.symbols == given.symbols
    moves = (prepared.input.reduced_positions - given.reduced_positions) @ given.lattice
    largest = np.linalg.norm([*moves, *prepared.input.lattice - given.lattice], axis=1).max()
    assert prepared.largest_shift == pytest.approx(largest, rel=1e-3, abs=1e-10)
    assert largest < 0.002 * ANGSTROM
    assert any("largest shift" in note for note in prepared.notes) == (largest > 1e-6)

    assert len(prepared.computed) == CRYSTALS[group][3]
    assert list(dict.fromkeys(prepared.atom_map)) == list(range(len(prepared.computed)))
    assert tuple(prepared.computed.symbols[index] for index in prepared.atom_map) == given.symbols
    offsets = prepared.input.positions - prepared.computed.positions[prepared.atom_map]
    cells = np.vstack([offsets, prepared.input.lattice]) @ np.linalg.inv(prepared.computed.lattice)
    assert cells == pytest.approx(np.rint(cells), abs=1e-9)


def test_hexagonal_axes_stay_exactly_on_the_cartesian_ones():
    lattice = prepare_structure(rounded(build(186)), reduce=True).computed.lattice
    assert lattice / lattice[0, 0] == pytest.approx(
        np.array([[1, 0, 0], [-0.5, 0.75**0.5, 0], [0, 0, lattice[2, 2] / lattice[0, 0]]]), abs=1e-14
    )


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("group", CRYSTALS)
def test_a_distortion_of_a_hundredth_of_an_angstrom_survives(group, seed):
    exact = build(group)
    positions = exact.positions
    positions[0] += 0.01 * ANGSTROM * Rotation.random(random_state=seed).apply([1, 0, 0])
    given = Crystal(exact.lattice, exact.symbols, positions @ np.linalg.inv(exact.lattice))
    prepared = prepare_structure(given, reduce=True)
    assert exact_group(prepared.computed) != group
    assert prepared.largest_shift < 0.002 * ANGSTROM


def test_a_strain_of_a_hundredth_of_an_angstrom_survives():
    cubic = build(227)
    given = Crystal(cubic.lattice + np.diag([0, 0, 0.01 * ANGSTROM]), cubic.symbols, cubic.reduced_positions)
    prepared = prepare_structure(given, reduce=True)
    assert (exact_group(prepared.computed), prepared.largest_shift) == (141, 0)


def test_exact_and_asymmetric_cells_stay_as_given():
    skewed = build(186, [[1, 0, 0], [4, 1, 0], [-3, 2, 1]])
    triclinic = Crystal(
        [[7, 0.3, 0], [1, 8, 0.2], [0, 2, -9]], ("Al", "P", "N"), [[0, 0, 0], [0.3, 1.2, 0.4], [-0.3, 0.6, 0.1]]
    )
    for crystal, reduce in ((skewed, True), (triclinic, True), (build(227), False)):
        prepared = prepare_structure(crystal, reduce)
        assert prepared.computed is prepared.input is crystal
        assert (prepared.atom_map, prepared.largest_shift, prepared.notes) == (list(range(len(crystal))), 0, [])


def test_silicon_reduces_to_its_usual_primitive_cell():
    prepared = prepare_structure(build(227, 2 * np.eye(3)), reduce=True)
    assert prepared.computed.lattice == pytest.approx((1 - np.eye(3)) * 5.43102 / 2 * ANGSTROM)
    assert prepared.notes == ["The cell of 64 atoms was reduced to a primitive cell of 2, in the same axes."]
