"""Which components of a tensor a point group leaves independent. `rotations` are Cartesian, of shape (n, 3, 3)."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from ..engine.arrays import Array

Index = tuple[int, ...]

# Each kind of tensor: its rank, and the permutations of its axes (with a sign) that leave it as it is.
KINDS: dict[str, tuple[int, Sequence[tuple[int, Index]]]] = {
    "matrix": (2, []),
    "symmetric": (2, [(1, (1, 0))]),
    "curvature": (2, [(1, (1, 0))]),
    "piezoelectric": (3, [(1, (0, 2, 1))]),
    "gyrotropic": (3, [(-1, (1, 0, 2))]),
    "flexoelectric": (4, [(1, (0, 1, 3, 2))]),
    "elastic": (4, [(1, (0, 1, 3, 2)), (1, (1, 0, 2, 3)), (1, (2, 3, 0, 1))]),
}
_IN_PLANE = ("curvature", "piezoelectric", "elastic")  # the kinds whose last indices are strains


def independent_components(rotations: Array, kind: str, plane: Array | None = None) -> list[Index]:
    """Indices whose values fix the whole tensor, in the order of the usual tables: xxxx, xxyy, xyxy.

    Given the projector onto a sheet's `plane`, the strains are those within it.
    """
    rank, permutations = KINDS[kind]
    size = 3**rank
    action = rotations
    for _ in range(rank - 1):
        action = np.einsum("nab,ncd->nacbd", action, rotations).reshape(len(rotations), 3 * action.shape[1], -1)
    allowed = action.mean(axis=0).reshape((3,) * rank + (size,))
    for sign, order in permutations:
        allowed = (allowed + sign * allowed.transpose(*order, rank)) / 2

    if plane is not None and kind in _IN_PLANE:
        for axis in range(rank % 2, rank):
            allowed = np.moveaxis(np.tensordot(plane, allowed, (1, axis)), 0, axis)

    # Row i says how component i depends on the free parameters. Take the rows that earlier ones do not span.
    rows = allowed.reshape(size, size)
    indices, chosen = list(product(range(3), repeat=rank)), []
    while (norms := np.linalg.norm(rows, axis=1)).max() > 1e-3:
        first = int(np.argmax(norms > 0.2 * norms.max()))
        chosen.append(indices[first])
        direction = rows[first] / norms[first]
        rows = rows - np.outer(rows @ direction, direction)
    return sorted(chosen)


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
