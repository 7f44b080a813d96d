"""From a structure as it was given to the cell that is computed."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...engine.arrays import Array
from ...engine.system.crystal import Crystal
from .notation import ANGSTROM
from .symmetrization import EXACT, nearest_atoms, primitive_lattice, symmetrize, tolerance_for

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
