"""The standard path through the zone (Hinuma et al., Comput. Mater. Sci. 128, 140 (2017)), in the cell as it is."""

import math
import warnings
from typing import NamedTuple

import numpy as np

from ...engine.arrays import Array
from ...engine.system.crystal import Crystal
from ...engine.system.symmetry import TOLERANCE

_STEP = 0.01  # 1/bohr


class BandPath(NamedTuple):
    """Each segment has both its ends, so a corner comes twice: Γ once for each direction from which it is reached."""

    qpoints: Array
    directions: Array  # Cartesian
    distances: Array  # along the path, in 1/bohr
    labels: list[tuple[int, str]]


def standard_path(crystal: Crystal) -> BandPath:
    import seekpath

    kinds = [crystal.species.index(symbol) + 1 for symbol in crystal.symbols]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of supercells, and of lattices on the border of two kinds; the path is valid
        found = seekpath.get_path_orig_cell((crystal.lattice, crystal.reduced_positions, kinds), symprec=TOLERANCE)
    qpoints, directions, distances, labels = [], [], [], []  # type: ignore[var-annotated]
    for names in found["path"]:
        start, end = (np.array(found["point_coords"][name]) for name in names)
        span = (end - start) @ crystal.reciprocal
        length, travelled = float(np.linalg.norm(span)), distances[-1] if distances else 0.0
        count = math.ceil(length / _STEP) + 1
        labels += [(len(qpoints), names[0]), (len(qpoints) + count - 1, names[1])]
        qpoints += list(np.linspace(start, end, count))
        directions += [span] * count
        distances += list(np.linspace(travelled, travelled + length, count))
    return BandPath(np.array(qpoints), np.array(directions), np.array(distances), labels)
