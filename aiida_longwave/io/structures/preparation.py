"""A crystal's symmetry within a tolerance: making it exact, finding the primitive cell, and comparing two cells."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import spglib

from ...engine.arrays import Array
from ...engine.errors import InputError
from ...engine.system.crystal import Crystal
from .notation import ANGSTROM

# Rounding reduced coordinates to four digits moves an atom from its image by up to 2.5e-4 of the cell.
RELATIVE_TOLERANCE = 2.5e-4
LEAST_TOLERANCE, LARGEST_TOLERANCE = 0.001 * ANGSTROM, 0.004 * ANGSTROM
EXACT = 1e-10  # bohr

_USUAL_ENTRIES = np.array([0, 0.5, np.sqrt(0.75), 1])  # of rotations whose axes lie as the textbooks put them


def tolerance_for(crystal: Crystal) -> float:
    longest = np.linalg.norm(crystal.lattice, axis=1).max()
    return float(np.clip(RELATIVE_TOLERANCE * longest, LEAST_TOLERANCE, LARGEST_TOLERANCE))


def space_group_number(crystal: Crystal) -> int:
    return _ask(spglib.get_symmetry_dataset, crystal, tolerance_for(crystal)).number


def reduced_rotations(crystal: Crystal) -> Array:
    """Integer matrices: `rotation @ position` turns a reduced position, and `k @ rotation` a reduced wave vector."""
    return np.unique(_ask(spglib.get_symmetry, crystal, tolerance_for(crystal))["rotations"], axis=0)


def primitive_lattice(crystal: Crystal, tolerance: float) -> Array:
    """Short vectors of the crystal's own lattice, in the same Cartesian axes."""
    standard = _ask(
        spglib.standardize_cell, crystal.with_short_lattice(), tolerance, to_primitive=True, no_idealize=True
    )
    short = Crystal(standard[0], crystal.symbols[:1], np.zeros((1, 3))).with_short_lattice().lattice
    return short * np.sign(np.linalg.det(short))


def symmetrize(primitive: Crystal, tolerance: float) -> Crystal:
    """The average of the crystal over its approximate symmetry operations."""
    symmetry = _ask(spglib.get_symmetry, primitive, tolerance)
    positions, shifts = primitive.reduced_positions, np.zeros((len(primitive), 3))
    for rotation, translation in zip(symmetry["rotations"], symmetry["translations"], strict=True):
        partners, misses = nearest_atoms(positions @ rotation.T + translation, positions, primitive.lattice)
        # spglib's translations are only as good as the input; those that keep the centroid form an exact group.
        shifts[partners] += misses - misses.mean(axis=0)
    lattice = _symmetric_lattice(primitive.lattice, symmetry["rotations"])
    return Crystal(lattice, primitive.symbols, positions + shifts / len(symmetry["rotations"]))


def nearest_atoms(points: Array, atoms: Array, lattice: Array) -> tuple[Array, Array]:
    """For each point the index of the atom that it nearly coincides with, and its reduced offset from that atom."""
    offsets = points[:, None] - atoms
    offsets -= np.rint(offsets)
    nearest = np.linalg.norm(offsets @ lattice, axis=2).argmin(axis=1)
    return nearest, offsets[np.arange(len(points)), nearest]


def _symmetric_lattice(lattice: Array, rotations: Array) -> Array:
    inverse = np.linalg.inv(lattice)
    cartesian = lattice.T @ rotations @ inverse.T
    # A pure stretch, which turns nothing.
    squares, axes = np.linalg.eigh((cartesian.mT @ cartesian).mean(axis=0))
    stretched = lattice @ (axes * np.sqrt(squares)) @ axes.T
    if np.abs(stretched - lattice).max() < EXACT:
        return lattice
    # Symmetry axes that only rounding took off the Cartesian ones go back, so that zeros in tensors are exact.
    usual = np.sign(cartesian) * _USUAL_ENTRIES[np.abs(np.abs(cartesian)[..., None] - _USUAL_ENTRIES).argmin(axis=-1)]
    if np.abs(usual - cartesian).max() < RELATIVE_TOLERANCE:
        return (usual.mT @ lattice.T @ rotations).mean(axis=0).T
    return stretched


def _ask(function: Callable[..., Any], crystal: Crystal, tolerance: float, **options: bool) -> Any:
    kinds = [crystal.species.index(symbol) for symbol in crystal.symbols]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # spglib is moving from returning None to raising
        try:
            answer = function((crystal.lattice, crystal.reduced_positions, kinds), symprec=tolerance, **options)
        except getattr(spglib, "SpglibError", ()):
            answer = None
    if answer is None:
        crystal.refuse_overlap()
        raise InputError("the structure's symmetry cannot be found")
    return answer


WORTH_TELLING = 1e-6  # bohr


@dataclass(frozen=True, eq=False)
class PreparedStructure:
    input: Crystal  # symmetrized, with the input's cell and atoms
    computed: Crystal
    atom_map: list[int]  # for each atom of `input`, its index in `computed`
    largest_shift: float  # of any atom or lattice vector, in bohr
    notes: list[str]
    given: Crystal | None = None  # as it came, before it was made symmetric
    relaxation: dict[str, Any] | None = None  # its "pressure" and "fix", if it was relaxed


def prepare_structure(crystal: Crystal, reduce: bool) -> PreparedStructure:
    """Makes the crystal exactly symmetric and, if `reduce`, primitive. The axes and the order of atoms are kept."""
    # A supercell's shape can hide symmetry, so the primitive cell is symmetrized and the input rebuilt from it.
    given, tolerance = crystal, tolerance_for(crystal)
    multiples = np.rint(crystal.lattice @ np.linalg.inv(primitive_lattice(crystal, tolerance)))
    rough, atom_map = _fold(crystal, multiples, tolerance)
    primitive = symmetrize(rough, tolerance)

    shifts = primitive.reduced_positions[atom_map] - crystal.reduced_positions @ multiples
    shifts -= np.rint(shifts)
    lattice = multiples @ primitive.lattice
    largest_shift = float(np.linalg.norm([*shifts @ primitive.lattice, *lattice - crystal.lattice], axis=1).max())
    notes = []
    if largest_shift < EXACT:
        largest_shift = 0.0
    else:
        crystal = Crystal(lattice, crystal.symbols, crystal.reduced_positions + shifts @ np.linalg.inv(multiples))
    if largest_shift > WORTH_TELLING:
        notes.append(
            f"The structure was made exactly symmetric, within a tolerance of {tolerance / ANGSTROM:.2g} Å: "
            f"the largest shift is {largest_shift / ANGSTROM:.1e} Å."
        )
    if not reduce or len(primitive) == len(crystal):
        return PreparedStructure(crystal, crystal, list(range(len(crystal))), largest_shift, notes, given)
    notes.append(
        f"The cell of {len(crystal)} atoms was reduced to a primitive cell of {len(primitive)}, in the same axes."
    )
    return PreparedStructure(crystal, primitive, atom_map.tolist(), largest_shift, notes, given)


def _fold(crystal: Crystal, multiples: Array, tolerance: float) -> tuple[Crystal, Array]:
    """The primitive cell, each of its atoms at the mean of its copies, and the atom that each input atom copies."""
    lattice, positions = np.linalg.solve(multiples, crystal.lattice), crystal.reduced_positions @ multiples
    firsts, left = [], np.arange(len(crystal))
    while len(left):
        firsts.append(left[0])
        offsets = nearest_atoms(positions[left], positions[left[:1]], lattice)[1]
        left = left[np.linalg.norm(offsets @ lattice, axis=1) > 20 * tolerance]  # far above noise, far below any bond
    atom_map, offsets = nearest_atoms(positions, positions[firsts], lattice)
    means = positions[firsts] + [offsets[atom_map == atom].mean(axis=0) for atom in range(len(firsts))]
    return Crystal(lattice, tuple(crystal.symbols[first] for first in firsts), means - np.floor(means + 1e-3)), atom_map


NEIGHBOURS = 26


def are_same_crystal(first: Crystal, second: Crystal) -> bool:
    """By the space group, and each atom's distances to its nearest neighbours of each element."""
    first, second = (prepare_structure(crystal, reduce=True).computed for crystal in (first, second))
    return (
        sorted(first.symbols) == sorted(second.symbols)
        and space_group_number(first) == space_group_number(second)
        and abs(first.volume / second.volume - 1) < 1e-3
        and abs(_distances(first) - _distances(second)).max() < LARGEST_TOLERANCE
    )


def _distances(crystal: Crystal) -> Array:
    short, symbols = crystal.with_short_lattice(), np.array(crystal.symbols)
    cells = np.array(list(product(range(-3, 4), repeat=3)))
    parts = []
    for own, other in product(sorted(crystal.species), repeat=2):
        nearest = []
        for position in short.reduced_positions[symbols == own]:
            offsets = short.reduced_positions[symbols == other] - position
            lengths = np.linalg.norm(((offsets - np.rint(offsets))[:, None] + cells) @ short.lattice, axis=2)
            nearest.append(np.sort(lengths, axis=None)[:NEIGHBOURS])
        parts.append(np.sort(nearest, axis=0).ravel())
    return np.concatenate(parts)
