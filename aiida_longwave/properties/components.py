"""What symmetry leaves independent in a tensor or a cell. `rotations` are Cartesian, of shape (n, 3, 3)."""

import warnings
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import spglib

from ..engine.arrays import Array
from ..engine.system.crystal import Crystal
from ..engine.system.symmetry import TOLERANCE
from ..engine.system.vacuum import Sheet

Index = tuple[int, ...]

# Each kind of tensor: its rank, and the permutations of its axes (with a sign) that leave it as it is.
KINDS: dict[str, tuple[int, Sequence[tuple[int, Index]]]] = {
    "vector": (1, []),
    "matrix": (2, []),
    "moment": (3, []),
    "symmetric": (2, [(1, (1, 0))]),
    "axial": (2, [(1, (1, 0))]),
    "curvature": (2, [(1, (1, 0))]),
    "piezoelectric": (3, [(1, (0, 2, 1))]),
    "gyrotropic": (3, [(-1, (1, 0, 2))]),
    "flexoelectric": (4, [(1, (0, 1, 3, 2))]),
    "elastic": (4, [(1, (0, 1, 3, 2)), (1, (1, 0, 2, 3)), (1, (2, 3, 0, 1))]),
}
_IN_PLANE = ("curvature", "piezoelectric", "elastic")  # the kinds whose last indices are strains
VOIGT = {(0, 0): 1, (1, 1): 2, (2, 2): 3, (1, 2): 4, (0, 2): 5, (0, 1): 6}


def independent_components(rotations: Array, kind: str, plane: Array | None = None) -> list[Index]:
    """Indices whose values fix the whole tensor, as the usual tables choose them: C11, C12, C44 in a cube.

    Given the projector onto a sheet's `plane`, the strains are those within it.
    """
    rank, permutations = KINDS[kind]
    size = 3**rank
    action = rotations
    for _ in range(rank - 1):
        action = np.einsum("nab,ncd->nacbd", action, rotations).reshape(len(rotations), 3 * action.shape[1], -1)
    if kind == "axial":
        action = action * np.linalg.det(rotations)[:, None, None]
    allowed = action.mean(axis=0).reshape((3,) * rank + (size,))
    for sign, order in permutations:
        allowed = (allowed + sign * allowed.transpose(*order, rank)) / 2

    if plane is not None and kind in _IN_PLANE:
        for axis in range(rank % 2, rank):
            allowed = np.moveaxis(np.tensordot(plane, allowed, (1, axis)), 0, axis)

    # Row i says how component i depends on the free parameters. Take the rows that earlier ones do not span.
    every = list(product(range(3), repeat=rank))
    if kind in ("elastic", "piezoelectric"):
        every = [(*first, *pair) for first in (VOIGT if kind == "elastic" else [(0,), (1,), (2,)]) for pair in VOIGT]
    rows, chosen = np.array([allowed[index] for index in every]), []
    while (norms := np.linalg.norm(rows, axis=1)).max() > 1e-3:
        first = int(np.argmax(norms > 0.2 * norms.max()))
        chosen.append(first)
        direction = rows[first] / norms[first]
        rows = rows - np.outer(rows @ direction, direction)
    return [every[row] for row in sorted(chosen)]


def distinct_atoms(permutations: Array) -> list[int]:
    """The first atom of each orbit; `permutations[n, κ]` is where operation n takes atom κ."""
    return sorted(set(permutations.min(axis=0).tolist()))


def cube_axes(rotations: Array) -> Array | None:
    """The edges of a cubic crystal's cube as rows, each nearest to its Cartesian axis; None for any other crystal."""
    proper = rotations * np.sign(np.linalg.det(rotations))[:, None, None]
    traces = np.trace(proper, axis1=1, axis2=2)
    threefold = proper[abs(traces) < 1e-3]
    if not len(threefold):
        return None
    # Two threefold rotations about different body diagonals can make a half turn, and only about an edge.
    products = np.einsum("mab,nbc->mnac", threefold[:48], threefold[:48]).reshape(-1, 3, 3)
    half_turns = products[abs(np.trace(products, axis1=1, axis2=2) + 1) < 1e-3]
    if not len(half_turns):
        return None
    projectors = (half_turns + np.eye(3)) / 2
    second = projectors[np.einsum("nab,ab->n", projectors, projectors[0]).argmin()]
    edges = list(np.linalg.eigh(projectors[0] + 2 * second)[1].T)
    ordered = [edges.pop(int(np.argmax([abs(edge[axis]) for edge in edges]))) for axis in range(3)]
    return np.array([edge * np.copysign(1, edge[axis]) for axis, edge in enumerate(ordered)])


def in_axes(tensor: Array, axes: Array, rank: int) -> Array:
    """The tensor with its last `rank` indices referred to the rows of `axes`."""
    for _ in range(rank):
        tensor = np.tensordot(tensor, axes, (tensor.ndim - rank, 1))
    return tensor


def lattice_constants(crystal: Crystal, sheet: Sheet | None) -> tuple[dict[str, float], dict[str, float]]:
    """The lengths of the standard conventional cell that differ, and its angles other than 90° and 120°."""
    short = (sheet.upright if sheet else crystal).with_short_lattice()
    if sheet:
        vectors = short.lattice[abs(short.lattice @ sheet.normal) < 1e-3]
        vectors[1] *= -np.copysign(1, vectors[0] @ vectors[1])
    else:
        cell: Any = short.lattice, short.reduced_positions, [short.species.index(symbol) for symbol in short.symbols]
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            cell = spglib.standardize_cell(cell, symprec=TOLERANCE)
        vectors = cell[0]
    norms = np.linalg.norm(vectors, axis=1)
    between = np.degrees(np.arccos(np.clip(vectors @ vectors.T / np.outer(norms, norms), -1, 1)))
    lengths = {"abc"[i]: float(norm) for i, norm in enumerate(norms) if not i or abs(norm - norms[0]) > 1e-4}
    angles = {name: between[at] for name, at in (("α", (1, 2)), ("β", (0, 2)), ("γ", (0, 1))) if at[1] < len(norms)}
    return lengths, {name: float(x) for name, x in angles.items() if min(abs(x - 90), abs(x - 120)) > 1e-3}
