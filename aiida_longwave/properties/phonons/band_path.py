"""The standard path, in the cell as it is: seekpath's (Comput. Mater. Sci. 128, 140 (2017)), or ASE's for a sheet."""

import math
import warnings
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import spglib

from ...engine.arrays import Array
from ...engine.system.crystal import Crystal
from ...engine.system.symmetry import TOLERANCE
from ...engine.terms.multipoles import shortest_basis
from .qmesh import QMesh

_STEP = 0.01  # 1/bohr


class BandPath(NamedTuple):
    """Each segment has both its ends, so a corner comes twice: Γ once for each direction from which it is reached."""

    qpoints: Array
    directions: Array  # Cartesian
    distances: Array  # along the path, in 1/bohr
    labels: list[tuple[int, str]]


def standard_path(mesh: QMesh) -> BandPath:
    """A cell that is not primitive has folded branches, so it gets the path of its own lattice."""
    crystal = mesh.cell
    if not mesh.is_primitive:
        crystal = Crystal(crystal.lattice, ("X",), np.zeros((1, 3)))
    corners, segments = _in_plane(mesh) if mesh.sheet else _in_space(crystal)
    qpoints, directions, distances, labels = [], [], [], []  # type: ignore[var-annotated]
    for names in segments:
        start, end = (corners[name] @ np.linalg.inv(crystal.reciprocal) for name in names)
        span = (end - start) @ crystal.reciprocal
        length, travelled = float(np.linalg.norm(span)), distances[-1] if distances else 0.0
        count = math.ceil(length / _STEP) + 1
        labels += [(len(qpoints), names[0]), (len(qpoints) + count - 1, names[1])]
        qpoints += list(np.linspace(start, end, count))
        directions += [span] * count
        distances += list(np.linspace(travelled, travelled + length, count))
    return BandPath(np.array(qpoints), np.array(directions), np.array(distances), labels)


def _in_space(crystal: Crystal) -> tuple[dict[str, Array], list[tuple[str, str]]]:
    """The Cartesian corners, and the segments between them."""
    import seekpath

    cell = (crystal.lattice, crystal.reduced_positions, [crystal.species.index(s) + 1 for s in crystal.symbols])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of lattices on the border of two kinds; the path is valid
        found = seekpath.get_path(cell, symprec=TOLERANCE)
        # seekpath works in spglib's standard axes, and before version 2 does not tell how it turned the cell.
        rotation = spglib.get_symmetry_dataset(cell, symprec=TOLERANCE).std_rotation_matrix  # type: ignore[arg-type, union-attr]
    reciprocal = np.array(found["reciprocal_primitive_lattice"]) @ rotation
    return {name: point @ reciprocal for name, point in found["point_coords"].items()}, found["path"]


def _in_plane(mesh: QMesh) -> tuple[dict[str, Array], list[tuple[str, str]]]:
    from ase.cell import Cell
    from ase.dft.kpoints import parse_path_string

    vectors = shortest_basis(mesh.crystal.lattice[mesh.periodic])
    found = Cell(np.pad(vectors @ mesh.axes.T, (0, 1))).bandpath(npoints=0, pbc=(True, True, False))
    reciprocal, named = 2 * np.pi * np.linalg.pinv(vectors).T, {"G": "GAMMA"}
    corners = {named.get(name, name): point[:2] @ reciprocal for name, point in found.special_points.items()}
    parts = ([named.get(name, name) for name in part] for part in parse_path_string(found.path))
    return corners, [segment for part in parts for segment in pairwise(part)]
