"""What no structure may hold, whatever its format."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import ArrayLike

from ...engine.errors import InputError, OverlappingAtoms
from ...engine.system.crystal import Crystal

MOST_ATOMS = 1000
LONGEST_VECTOR = 1000.0  # bohr
FARTHEST_CELL = 1000  # the largest reduced coordinate
SAME_PLACE = 0.04  # bohr
OCCUPANCY_TOLERANCE = 1e-3


@contextmanager
def naming(name: str, kind: str = "structure") -> Iterator[None]:
    """Puts the structure's name before the message of any refusal."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{kind} {name}: {error}") from None


def check_crystal(crystal: Crystal) -> Crystal:
    atom_count(len(crystal))
    if np.linalg.norm(crystal.lattice, axis=1).max() > LONGEST_VECTOR:
        raise InputError(f"a lattice vector is longer than the limit of {LONGEST_VECTOR:g} bohr")
    if np.abs(crystal.reduced_positions).max() > FARTHEST_CELL:
        raise InputError(f"an atom lies more than the limit of {FARTHEST_CELL} cells from the origin")
    offsets = crystal.reduced_positions[:, None] - crystal.reduced_positions
    coincide = np.linalg.norm((offsets - np.rint(offsets)) @ crystal.lattice, axis=2) < SAME_PLACE
    for first, second in np.argwhere(np.triu(coincide, 1))[:1]:
        raise OverlappingAtoms(
            f"it has duplicate atoms: {first + 1} ({crystal.symbols[first]}) and {second + 1} "
            f"({crystal.symbols[second]}) overlap, in the same place"
        )
    crystal.refuse_overlap()
    return crystal


def atom_count(count: int) -> int:
    if count < 1:
        raise InputError("it has no atoms")
    if count > MOST_ATOMS:
        raise InputError(f"it has {count:,} atoms, more than the limit of {MOST_ATOMS:,}")
    return count


def no_cell(missing: str) -> InputError:
    return InputError(f"it has no cell: {missing}")


def refuse_moments(moments: ArrayLike, where: str) -> None:
    if np.any(moments):
        raise InputError(f"it has magnetic moments ({where}), and only non-magnetic crystals can be computed")


def refuse_charge(charge: ArrayLike, where: str) -> None:
    if np.any(charge):
        raise InputError(f"its cell is charged ({where}), and only neutral crystals can be computed")


def refuse_partial_occupancy(occupancy: float, site: str) -> None:
    if abs(occupancy - 1) > OCCUPANCY_TOLERANCE:
        raise InputError(f"it has partial occupancies ({occupancy:g} at {site}); give an ordered structure")
