"""The plane waves K = k + G with K²/2 ≤ ecut, at each k-point, and the box that holds them."""

from collections.abc import Callable
from itertools import count
from math import prod

import numpy as np

from ..arrays import Array
from ..system.checks import require_plane_waves
from ..system.crystal import Crystal
from ..system.sphere import Sphere, miller_indices, rough_miller_indices
from ..terms.separable import Projectors, Separable
from .interface import Kernels


def fft_size(least: int) -> int:
    return next(size for size in count(least) if is_fft_size(size))


def is_fft_size(size: int) -> bool:
    """A factor of 7, 11 or 13 costs more than the points that it saves."""
    return (2 * 3 * 5) ** 12 % size == 0


class Box:
    """It holds a sphere of plane waves. With m `extents` a side, an exact product of two states needs a grid of 2m − 1.

    On a coarser one, the fastest waves of a product fold back.
    """

    def __init__(self, extents: tuple[int, ...], grid: tuple[int, ...] | None = None) -> None:
        self.extents, self.grid = extents, grid or tuple(fft_size(2 * m - 1) for m in extents)
        self.points = prod(self.grid)


class PlaneWaves:
    """The basis at one k-point. `momenta` and `kinetic` are given for each row of a state: see terms/spin.py."""

    def __init__(self, basis: "Basis", k: Array, miller: Array) -> None:
        self.k, self.miller, self.box, self.crystal = k, miller, basis.box, basis.crystal
        self.components, self.pseudos = basis.separable.components, basis.separable.pseudos
        self.momenta = (miller @ basis.crystal.reciprocal + k).T.repeat(self.components, axis=1)
        self.kinetic = (self.momenta**2).sum(axis=0) / 2
        self._separable, self._back_end = basis.separable, basis.back_end
        self._kernels: dict[np.dtype, Kernels] = {}

    def __len__(self) -> int:
        return len(self.miller)

    def carried(self, states: Array, miller: Array) -> Array:
        """States of a nearby k-point, whose plane waves are `miller`, in these plane waves."""
        functions = states.reshape(len(miller), -1)
        padded = np.vstack([functions, np.zeros_like(functions[:1])])
        return padded[Sphere(self.crystal, miller).find(self.miller)].reshape(-1, states.shape[1])

    def kernels(self, dtype: type | np.dtype) -> Kernels:
        if (dtype := np.dtype(dtype)) not in self._kernels:
            self._kernels[dtype] = self._back_end(self.miller, self.momenta, self._separable, dtype)
        return self._kernels[dtype]

    def projectors(self, order: int, dtype: type) -> Projectors:
        """With their derivatives to `order`. They are needed once a stage, and not kept."""
        return self._separable.projectors(self.miller, self.momenta, order, dtype)

    def projectors_of_kernels(self, dtype: type) -> Projectors:
        """Without derivatives, from the tables that H needs too."""
        return self._separable.from_factors(self.momenta, *self.kernels(dtype).tables_and_phases)


class Basis:
    """Plane waves at each of `points`. Given q, also at k + q, in a box that holds both.

    With `fixed`, the waves at k + q keep the set of G that k has, as every derivative in q does.
    """

    def __init__(
        self,
        crystal: Crystal,
        separable: Separable,
        back_end: type[Kernels],
        ecut: float,
        bands: int,
        points: Array,
        q: Array | None = None,
        fixed: bool = False,
    ) -> None:
        self.crystal, self.separable, self.back_end, self.points = crystal, separable, back_end, points
        self.keep = True  # False rebuilds a k-point at each visit, to save memory
        self._radius, self.q, self._fixed = np.sqrt(2 * ecut), q, fixed
        self._kept: dict[int, tuple[PlaneWaves, PlaneWaves]] = {}
        extents = []
        for pair in (self._miller(k, rough_miller_indices) for k in points):
            require_plane_waves(min(map(len, pair)), bands // separable.components, ecut)
            extents.append([np.ptp(row) + 1 for row in np.hstack([miller.T for miller in pair])])
        self.box = Box(tuple(int(extent) for extent in np.max(extents, axis=0)))

    def __getitem__(self, index: int) -> PlaneWaves:
        return self.pair(index)[0]

    def pair(self, index: int) -> tuple[PlaneWaves, PlaneWaves]:
        """The waves at k and at k + q."""
        if index in self._kept:
            return self._kept[index]
        k = self.points[index]
        first, second = self._miller(k, miller_indices)
        start = PlaneWaves(self, k, first)
        pair = start, start if self.q is None else PlaneWaves(self, k + self.q, second)
        if self.keep:
            self._kept[index] = pair
        return pair

    def _miller(self, k: Array, indices: Callable[[Crystal, float, Array], Array]) -> tuple[Array, Array]:
        first = indices(self.crystal, self._radius, k)
        if self.q is None or self._fixed:
            return first, first
        return first, indices(self.crystal, self._radius, k + self.q)
