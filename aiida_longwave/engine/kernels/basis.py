"""The plane waves K = k + G with K²/2 ≤ ecut, at each k-point, and the box that holds them."""

import numpy as np

from ..arrays import Array
from ..system.crystal import Crystal
from ..system.sphere import Sphere, miller_indices
from ..terms.separable import Projectors, Separable
from .box import Box
from .bundles import Layout
from .programs import Program
from .projection import SeparablePotential
from .transform import Transform


class HamiltonianSteps:
    """H + shift, from the scratch "states" to "images". A run gives the local "potential", and "shifts" by lane."""

    def __init__(self, kinetic: Array, transform: Transform, separable: SeparablePotential) -> None:
        layout = transform.layout
        states, images = layout.room("states"), layout.room("images")
        diagonal = layout.diagonal(images, kinetic, "shifts", states, inverse=False)
        self.steps = [*transform.times_potential, diagonal, *separable.steps]
        self.on_columns = Program([*layout.gather(states, "u"), *self.steps, *layout.scatter("image", images)])


class PlaneWaves:
    """The basis at one k-point. `momenta` and `kinetic` are given for each row of a state: see terms/spin.py."""

    def __init__(self, basis: "Basis", k: Array, miller: Array) -> None:
        self.k, self.miller, self.box, self.crystal = k, miller, basis.box, basis.crystal
        self.components = basis.separable.components
        self.momenta = (miller @ basis.crystal.reciprocal + k).T.repeat(self.components, axis=1)
        self.kinetic = (self.momenta**2).sum(axis=0) / 2
        self._separable = basis.separable
        self._potentials: dict[np.dtype, SeparablePotential] = {}
        self._transforms: dict[tuple[tuple[int, ...], np.dtype], Transform] = {}
        self._hamiltonians: dict[tuple[tuple[int, ...], np.dtype], HamiltonianSteps] = {}

    def __len__(self) -> int:
        return len(self.miller)

    def carried(self, states: Array, miller: Array) -> Array:
        """States of a nearby k-point, whose plane waves are `miller`, in these plane waves."""
        functions = states.reshape(len(miller), -1)
        padded = np.vstack([functions, np.zeros_like(functions[:1])])
        return padded[Sphere(self.crystal, miller).find(self.miller)].reshape(-1, states.shape[1])

    def layout(self, dtype: np.dtype) -> Layout:
        return Layout(len(self), self.components, dtype)

    def transform(self, box: Box, dtype: np.dtype) -> Transform:
        if (box.grid, dtype) not in self._transforms:
            self._transforms[box.grid, dtype] = Transform(self.miller, box.grid, self.layout(dtype))
        return self._transforms[box.grid, dtype]

    def separable_potential(self, dtype: np.dtype) -> SeparablePotential:
        if dtype not in self._potentials:
            self._potentials[dtype] = SeparablePotential(self._separable, self.miller, self.momenta, self.layout(dtype))
        return self._potentials[dtype]

    def hamiltonian(self, box: Box, dtype: np.dtype) -> HamiltonianSteps:
        if (box.grid, dtype) not in self._hamiltonians:
            parts = self.transform(box, dtype), self.separable_potential(dtype)
            self._hamiltonians[box.grid, dtype] = HamiltonianSteps(self.kinetic, *parts)
        return self._hamiltonians[box.grid, dtype]

    def projectors(self, order: int, dtype: type) -> Projectors:
        """With their derivatives to `order`. They are needed once a stage, and not kept."""
        return self._separable.projectors(self.miller, self.momenta, order, dtype)


class Basis:
    """Plane waves at each of `points`. Given q, also at k + q, in a box that holds both.

    With `fixed`, the waves at k + q keep the set of G that k has, as every derivative in q does.
    """

    def __init__(
        self,
        crystal: Crystal,
        separable: Separable,
        ecut: float,
        points: Array,
        q: Array | None = None,
        fixed: bool = False,
    ) -> None:
        self.crystal, self.separable, self.points = crystal, separable, points
        self.keep = True  # False rebuilds a k-point at each visit, to save memory
        self._radius, self._q, self._fixed = np.sqrt(2 * ecut), q, fixed
        self._kept: dict[int, tuple[PlaneWaves, PlaneWaves]] = {}
        extents = [np.ptp(np.vstack(self._miller(k)), axis=0) + 1 for k in points]
        self.box = Box(tuple(int(extent) for extent in np.max(extents, axis=0)))

    def __getitem__(self, index: int) -> PlaneWaves:
        return self.pair(index)[0]

    def pair(self, index: int) -> tuple[PlaneWaves, PlaneWaves]:
        """The waves at k and at k + q."""
        if index in self._kept:
            return self._kept[index]
        k = self.points[index]
        first, second = self._miller(k)
        start = PlaneWaves(self, k, first)
        pair = start, start if self._q is None else PlaneWaves(self, k + self._q, second)
        if self.keep:
            self._kept[index] = pair
        return pair

    def _miller(self, k: Array) -> tuple[Array, Array]:
        first = miller_indices(self.crystal, self._radius, k)
        if self._q is None or self._fixed:
            return first, first
        return first, miller_indices(self.crystal, self._radius, k + self._q)
