"""Other programs' ways of giving k-points, as a mesh with its shifts. Points are reduced."""

from itertools import product
from typing import Any

import numpy as np

from ...engine.arrays import Array
from ...engine.errors import InputError
from ...engine.settings import Settings
from ...engine.system.crystal import Crystal
from ...engine.system.kpoints import Mesh
from ...engine.system.supercells import with_hidden_symmetry
from ...engine.system.symmetry import SpaceGroup
from ..structures.preparation import reduced_rotations

MOST_SHIFTS = 64
MOST_COMPLETED_SHIFTS = 20_000  # for each rotation
LARGEST_DENOMINATOR = 400
ROUNDING = 1e-5
NO_ROTATION = np.eye(3, dtype=int)[None]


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


def mesh_of_list(points: Array, weights: Array, *groups: Array) -> dict[str, Any]:
    """The mesh that a weighted list stands for: whole, or reduced by one of the `groups` of integer rotations."""
    points, weights = points[weights > 0] % 1, weights[weights > 0]
    steps = np.array([_denominator(column) for column in points.T])
    if len(points) == 1 and not steps.all():
        return _as_choices(np.ones(3, int), points)
    if len(points) and steps.all():
        whole = np.lcm.reduce(steps)
        for maps in (NO_ROTATION, *(np.concatenate([group, -group]) for group in groups)):
            images = (np.rint(points * whole).astype(int) @ maps).reshape(-1, 3) % whole
            unique, which = np.unique(images, axis=0, return_inverse=True)
            shares = np.bincount(which.ravel(), np.tile(weights, len(maps)))
            counts, shifts = _factor(unique, whole)
            # A reduced list is a mesh of many shifts too, but only by the accident of equal weights.
            if np.ptp(shares) < 1e-2 * shares.mean() and len(shifts) <= (1 if len(maps) == 1 else MOST_SHIFTS):
                return _as_choices(counts, shifts)
    raise InputError("its list of k-points is no regular mesh")


def completed_mesh(kmesh: Any, kshifts: Any, rotations: Array | None, crystal: Crystal) -> tuple[dict[str, Any], bool]:
    """A mesh as a program completes it under `rotations`, and whether the engine then adds no points of its own.

    The engine completes any mesh under the crystal's point group, so one that needs no more is left as it is.
    """
    given, own = Settings("pbe", 1.0, kmesh, kshifts), reduced_rotations(crystal)  # refuses what is no mesh
    counts, shifts = np.array(given.kmesh), np.array(given.kshifts)
    is_exact = True
    if rotations is not None:
        common = np.gcd.reduce(np.concatenate([rotations, own]) * counts, axis=(0, 2))
        theirs = _images(counts, shifts, rotations, common)
        if not _same(theirs, _images(counts, shifts, own, common)):
            counts, shifts = common, theirs
            common = np.gcd.reduce(own * counts, axis=(0, 2))
            is_exact = _same(*(_images(counts, shifts, group, common) for group in (own, NO_ROTATION)))
    mesh, group = Mesh.regular(crystal, crystal.reciprocal, tuple(counts), shifts), SpaceGroup.of(crystal)
    if (ours := with_hidden_symmetry(mesh, group)) is not mesh:
        maps = np.concatenate([group.rotations, -group.rotations])
        is_exact &= len(ours.reduced_by(maps)) == len(mesh.reduced_by(maps))
    return _as_choices(counts, shifts), is_exact


def _images(counts: Array, shifts: Array, rotations: Array, common: Array) -> Array:
    """The turned and reversed meshes as shifts of the mesh `common`, which each holds. A shift repeats for weight."""
    if (copies := counts // common).prod() * len(shifts) > MOST_COMPLETED_SHIFTS:
        raise InputError("its k-mesh has so little of the lattice's symmetry that it cannot be completed")
    steps = np.array(list(np.ndindex(*np.gcd(counts, copies * np.lcm.reduce(copies)))))  # the others repeat them
    images = ((steps + shifts[:, None]) / counts).reshape(-1, 3) @ np.concatenate([rotations, -rotations]) * common
    keys = np.floor(images.reshape(-1, 3) * 1e6 + 0.37) % 1e6  # no simple fraction sits on an edge
    unique, first, weights = np.unique(keys, axis=0, return_index=True, return_counts=True)
    return np.repeat(images.reshape(-1, 3)[first].round(13) % 1 * (unique > 0), weights // np.gcd.reduce(weights), 0)


def _same(shifts: Array, others: Array) -> bool:
    return shifts.shape == others.shape and np.allclose(shifts, others)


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
