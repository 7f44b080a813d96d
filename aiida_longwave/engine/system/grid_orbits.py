"""The points of a real-space grid that symmetry makes equivalent."""

import numpy as np

from ..arrays import Array
from .symmetry import SpaceGroup


def fitting_grid(lattice: Array, grid: tuple[int, ...], rotations: Array, translations: Array) -> tuple[Array, Array]:
    """Which operations take the grid onto itself; and for those, the images of its three steps and of its origin."""
    steps = lattice / np.array(grid)[:, None]
    moved = np.concatenate([steps @ rotations.swapaxes(1, 2), translations[:, None]], axis=1) @ np.linalg.inv(steps)
    kept = abs(moved - np.rint(moved)).max(axis=(1, 2)) < 1e-4
    return kept, np.rint(moved[kept]).astype(np.int32)


class GridOrbits:
    """A scalar field with the symmetry of `group` is known from one point of each orbit."""

    def __init__(self, lattice: Array, grid: tuple[int, ...], group: SpaceGroup) -> None:
        self.grid, (_, maps) = grid, fitting_grid(lattice, grid, group.rotations, group.translations)
        counts = np.array(grid, np.int32)[:, None]
        points, self._leaders = np.indices(grid, np.int32).reshape(3, -1), np.arange(counts.prod())

        def images(moved: Array) -> Array:
            places = (moved[3, :, None] + sum(moved[axis, :, None] * points[axis] for axis in range(3))) % counts
            return (places[0] * grid[1] + places[1]) * grid[2] + places[2]

        for moved in maps:
            first = images(moved) >= self._leaders
            points, self._leaders = points.compress(first, axis=1), self._leaders[first]
        self._members = np.empty(grid, int)
        for moved in maps:
            self._members.ravel()[images(moved)] = np.arange(len(self._leaders))

    def reduce(self, values: Array) -> Array:
        return values.take(self._leaders)

    def expand(self, values: Array) -> Array:
        """The last axis becomes the grid."""
        return values.take(self._members, axis=-1)
