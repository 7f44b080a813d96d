"""A fine mesh centred on Γ, of which only the points near a band edge are ever listed."""

from collections.abc import Sequence
from functools import cached_property
from itertools import product

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..system.crystal import Crystal
from ..system.symmetry import LittleGroup, SpaceGroup

MOST_POINTS = 640**3
NEIGHBOURS = np.array(list(product((0, -1, 1), repeat=3)))
_DEGENERACY = 2e-6  # Ha


def point_operations(crystal: Crystal) -> LittleGroup:
    """One operation of the space group with time reversal for each way in which it turns a wavevector."""
    whole = LittleGroup.of(SpaceGroup.of(crystal), crystal.lattice, np.zeros(3))
    return whole.subgroup(np.sort(np.unique(whole.momentum_maps.round(4) + 0.0, axis=0, return_index=True)[1]))


def in_first_zone(short: Crystal, points: Array) -> Array:
    """Of a crystal with short lattice vectors."""
    reduced = points @ short.lattice.T / (2 * np.pi)
    near, shifts = (reduced - np.rint(reduced)) @ short.reciprocal, NEIGHBOURS @ short.reciprocal
    return near + shifts[(2 * near @ shifts.T + (shifts**2).sum(axis=1)).round(9).argmin(axis=-1)]


def check_fine_mesh(counts: Sequence[int]) -> None:
    whole = len(counts) == 3 and all(isinstance(count, int) and count > 0 for count in counts)
    if not (whole and counts[0] * counts[1] * counts[2] <= MOST_POINTS):
        raise InputError(f"a fine mesh is three whole numbers above 0, with at most 640³ points; not {list(counts)}")


class FineMesh:
    """A point is three whole numbers of `steps`."""

    def __init__(self, crystal: Crystal, counts: Sequence[int]) -> None:
        check_fine_mesh(counts)
        self.crystal, self.counts, self.size = crystal, np.array(counts), int(np.prod(counts))
        self.steps, self.group = crystal.reciprocal / self.counts[:, None], point_operations(crystal)
        turns = self.steps @ self.group.momentum_maps.mT @ np.linalg.inv(self.steps)
        self.turns = np.rint(turns).astype(int)
        if abs(turns - self.turns).max() > 1e-3:
            raise InputError(f"the fine mesh {' '.join(map(str, counts))} lacks the symmetry of the crystal")
        short = Crystal(1e3 * self.steps, ("X",), np.zeros((1, 3))).with_short_lattice().lattice / 1e3
        lengths = np.linalg.norm(NEIGHBOURS @ short, axis=1)
        self.neighbours = self.nearest(NEIGHBOURS[lengths < 1.01 * np.linalg.norm(short, axis=1).max()] @ short)
        maps = self.group.momentum_maps
        self.cell_variance = (maps @ short.T @ short @ maps.mT).mean(axis=0) / 12

    def nearest(self, wavevectors: Array) -> Array:
        return np.rint(wavevectors @ np.linalg.inv(self.steps)).astype(int)

    def labels(self, points: Array) -> Array:
        """The same for k and k + G."""
        return np.ravel_multi_index(tuple(np.moveaxis(points, -1, 0)), tuple(self.counts), mode="wrap")

    def points(self, labels: Array) -> Array:
        return np.stack(np.unravel_index(labels, tuple(self.counts)), axis=-1)

    def stars(self, points: Array) -> Array:
        """The label of each operation's image of each point, as [operation, point]."""
        return self.labels(points @ self.turns)


class Carriers:
    """States at irreducible `points`, with the bands of a point in a row, and all their images under symmetry.

    Energies rise from the band edge for holes too. Image j is operation `operations[j]` on state `sources[j]`.
    Degenerate states form one level, with their mean velocity, so that no result depends on how they are mixed.
    """

    def __init__(self, mesh: FineMesh, points: Array, energies: Array, velocities: Array) -> None:
        self.mesh, self.points, self.energies = mesh, points, energies
        apart = np.diff(points, axis=0).any(axis=1) | (abs(np.diff(energies)) > _DEGENERACY)
        self.levels = np.append(0, np.cumsum(apart))
        self.velocities = self.level_means(velocities)[self.levels]
        stars = mesh.stars(points)
        distinct = np.array([(stars[:g] != row).all(axis=0) for g, row in enumerate(stars)])
        self.operations, self.sources = np.nonzero(distinct)
        self.weights = distinct.sum(axis=0)

    def level_means(self, values: Array) -> Array:
        starts, sizes = np.unique(self.levels, return_index=True, return_counts=True)[1:]
        return (np.add.reduceat(values, starts).T / sizes).T

    def turned(self, vectors: Array) -> Array:
        """At every image, a vector that each state has and that turns as its wavevector does."""
        return (vectors @ self.mesh.group.momentum_maps.mT)[self.operations, self.sources]

    @cached_property
    def image_points(self) -> Array:
        return (self.points @ self.mesh.turns)[self.operations, self.sources]

    @cached_property
    def image_velocities(self) -> Array:
        return self.turned(self.velocities)

    @cached_property
    def image_spreads(self) -> Array:
        """The standard deviation of the energy within each image's cell: from its slope, and a mean curvature."""
        v, variance = self.image_velocities, self.mesh.cell_variance
        curvature = 1.5 * v.T @ v / max(abs(self.energies[self.sources]).sum(), 1e-6) @ variance
        return np.sqrt(((v @ variance) * v).sum(axis=1) + 0.6 * np.trace(curvature @ curvature) + 1e-12)
