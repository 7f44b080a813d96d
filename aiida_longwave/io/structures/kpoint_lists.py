"""Other programs' ways of giving k-points, as a mesh with its shifts. Points are reduced."""

from itertools import product
from typing import Any

import numpy as np

from ...engine.arrays import Array
from ...engine.errors import InputError
from ...engine.system.crystal import Crystal
from .preparation import reduced_rotations

MOST_SHIFTS = 64
LARGEST_DENOMINATOR = 400
ROUNDING = 1e-5


def mesh_of_lattice(multiples: Array, shifts: Array) -> dict[str, Any]:
    """The points whose product with each row of the integer matrix `multiples` is a whole number plus the shift."""
    counts = np.gcd.reduce(multiples, axis=0)
    if not (volume := round(abs(np.linalg.det(multiples)))) or volume > MOST_SHIFTS * counts.prod():
        raise InputError(f"its lattice of k-points is flat, or no mesh with up to {MOST_SHIFTS} shifts")
    inverse, cosets = np.linalg.inv(multiples // counts), volume // counts.prod()
    steps = np.array(list(product(range(cosets), repeat=3))) @ inverse.T
    offsets = np.unique(np.rint(steps * cosets) % cosets, axis=0) / cosets
    points = (shifts @ inverse.T)[:, None] + offsets
    return _as_choices(counts, points.reshape(-1, 3).round(12) % 1 if cosets > 1 else points[:, 0])


def mesh_of_list(points: Array, weights: Array, crystal: Crystal) -> dict[str, Any]:
    """The mesh that a weighted list stands for, whole or reduced by symmetry."""
    points, weights = points[weights > 0] % 1, weights[weights > 0]
    steps = np.array([_denominator(column) for column in points.T])
    if len(points) == 1 and not steps.all():
        return _as_choices(np.ones(3, int), points)
    if len(points) and steps.all():
        whole, rotations = np.lcm.reduce(steps), reduced_rotations(crystal)
        for maps in (np.eye(3, dtype=int)[None], np.concatenate([rotations, -rotations])):
            images = (np.rint(points * whole).astype(int) @ maps).reshape(-1, 3) % whole
            unique, which = np.unique(images, axis=0, return_inverse=True)
            shares = np.bincount(which.ravel(), np.tile(weights, len(maps)))
            counts, shifts = _factor(unique, whole)
            # A reduced list is a mesh of many shifts too, but only by the accident of equal weights.
            if np.ptp(shares) < 1e-2 * shares.mean() and len(shifts) <= (1 if len(maps) == 1 else MOST_SHIFTS):
                return _as_choices(counts, shifts)
    raise InputError("its list of k-points is no regular mesh")


def _denominator(values: Array) -> int:
    """Zero if they have none."""
    counts = range(1, LARGEST_DENOMINATOR + 1)
    return next((n for n in counts if (abs(values * n - np.rint(values * n)) < ROUNDING * n).all()), 0)


def _factor(points: Array, whole: int) -> tuple[Array, Array]:
    """The finest mesh of which the integer `points`, in units of 1/`whole`, are shifted copies; and the shifts."""
    counts = np.ones(3, int)
    for axis, step in enumerate(np.eye(3, dtype=int)):
        for count in range(min(whole, len(points), LARGEST_DENOMINATOR), 1, -1):
            if whole % count == 0 and np.array_equal(
                np.unique((points + step * whole // count) % whole, axis=0), points
            ):
                counts[axis] = count
                break
    return counts, np.unique(points * counts % whole, axis=0) / whole


def _as_choices(counts: Array, shifts: Array) -> dict[str, Any]:
    return {"kmesh": tuple(counts.tolist()), "kshifts": [tuple(shift) for shift in (shifts + 0.0).tolist()]}
