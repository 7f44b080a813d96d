"""Whether two cells, in any settings, hold the same crystal."""

from itertools import product

import numpy as np

from ...engine.arrays import Array
from ...engine.system.crystal import Crystal
from .preparation import prepare_structure
from .symmetrization import LARGEST_TOLERANCE, space_group_number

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
