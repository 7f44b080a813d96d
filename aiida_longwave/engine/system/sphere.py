"""Spheres of plane waves, and fields expanded in them: f(r) = Σ_G f(G) exp(i(G + q)·r)."""

from functools import cached_property
from math import prod

import numpy as np

from ..arrays import Array
from .crystal import Crystal


def miller_indices(crystal: Crystal, radius: float, centre: Array) -> Array:
    """All G with |G + centre| ≤ radius, shortest first."""
    miller = rough_miller_indices(crystal, radius, centre)
    vectors = miller @ crystal.reciprocal + centre
    squares = np.einsum("gi,gi->g", vectors, vectors).round(9)  # so that every machine finds the same order
    inside = np.flatnonzero(squares <= round(radius**2, 9))
    return miller.take(inside[np.argsort(squares[inside], kind="stable")], axis=0)


def rough_miller_indices(crystal: Crystal, radius: float, centre: Array) -> Array:
    """Unsorted, and with those that lie outside by a hair."""
    reach = radius * np.linalg.norm(crystal.lattice, axis=1) / (2 * np.pi) + 1e-9
    middle = -crystal.lattice @ centre / (2 * np.pi)
    lowest, highest = np.ceil(middle - reach).astype(int), np.floor(middle + reach).astype(int)
    x, y, z = np.ix_(*(np.arange(low, high + 1) - mid for low, high, mid in zip(lowest, highest, middle, strict=True)))
    g = crystal.reciprocal @ crystal.reciprocal.T
    rough = x * (g[0, 0] * x + 2 * g[0, 1] * y) + g[1, 1] * y * y + z * (2 * (g[0, 2] * x + g[1, 2] * y) + g[2, 2] * z)
    return np.argwhere(rough < radius**2 + 1e-6) + lowest


class Sphere:
    """The basis of densities and potentials. At q = 0 fields are real.

    The Coulomb singularity is dropped at G + q = 0, and at G = 0 unless `macroscopic_field` is kept.
    """

    def __init__(self, crystal: Crystal, miller: Array, q: Array | None = None, macroscopic_field: bool = False):
        self.crystal, self.miller = crystal, miller
        self.q = np.zeros(3) if q is None else q
        self.real = not self.q.any()
        self._macroscopic_field = macroscopic_field
        self._places: dict[tuple[int, ...], tuple[Array, Array]] = {}

    @cached_property
    def vectors(self) -> Array:
        """G + q, shape (3, G)."""
        return np.ascontiguousarray((self.miller @ self.crystal.reciprocal + self.q).T)

    @cached_property
    def lengths(self) -> Array:
        return np.linalg.norm(self.vectors, axis=0)

    @cached_property
    def dropped(self) -> Array:
        return (self.lengths < 1e-9) | (~self.miller.any(axis=1) & (not self._macroscopic_field))

    def __len__(self) -> int:
        return len(self.miller)

    @cached_property
    def phases(self) -> Array:
        """exp(−iG·τ_κ), shape (atoms, G)."""
        return self.crystal.phases(self.miller)

    def overlap(self, left: Array, right: Array) -> Array:
        """∫ left* right over the cell, for every field of each; fields lie along the last axis."""
        return self.crystal.volume * np.tensordot(left.conj(), right, axes=(-1, -1))

    def to_grid(self, field: Array, grid: tuple[int, ...]) -> Array:
        """The periodic part on a grid. Plane waves that the grid does not hold are left out."""
        kept, places = self._places_on(grid)
        shape = (*grid[:2], grid[2] // 2 + 1) if self.real else grid
        cube = np.zeros((*field.shape[:-1], *shape), field.dtype)
        cube.reshape(*field.shape[:-1], -1)[..., places] = field.take(kept, axis=-1) * prod(grid)
        # Scaled by hand: a transform that numpy need not scale takes six times as long in single precision.
        if self.real:
            return np.fft.irfftn(cube, grid, axes=(-3, -2, -1))
        return np.fft.ifftn(cube, axes=(-3, -2, -1), out=cube)

    def from_grid(self, values: Array) -> Array:
        kept, places = self._places_on(values.shape[-3:])
        shape = (*values.shape[:-1], values.shape[-1] // 2 + 1) if self.real else values.shape
        cube = np.empty(shape, np.result_type(values, np.complex64))  # or each axis would take new memory
        (np.fft.rfftn if self.real else np.fft.fftn)(values, axes=(-3, -2, -1), norm="forward", out=cube)
        field = np.zeros((*values.shape[:-3], len(self)), cube.dtype)
        found = cube.reshape(*values.shape[:-3], -1).take(places, axis=-1)
        if self.real:
            field[..., self._opposites[kept]] = found.conj()
        field[..., kept] = found
        return field

    def find(self, miller: Array) -> Array:
        """The place of each Miller index in the sphere, or len(self) for one that is not in it."""
        table, lowest = self._table
        places = np.ravel_multi_index(tuple(map(np.subtract, miller.T, lowest)), table.shape, mode="clip")
        return table.ravel()[places]

    def matrix(self, field: Array, miller: Array) -> Array:
        """f(G − G′) between a few plane waves."""
        places = self.find((miller[:, None] - miller).reshape(-1, 3))
        return np.append(field, 0)[places].reshape(len(miller), -1)

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        lowest, highest = np.array([(row.min() - 1, row.max() + 1) for row in self.miller.T]).T
        table = np.full(highest - lowest + 1, len(self))
        table[tuple(map(np.subtract, self.miller.T, lowest))] = np.arange(len(self))
        return table, lowest

    @cached_property
    def _opposites(self) -> Array:
        return self.find(-self.miller)

    def _places_on(self, grid: tuple[int, ...]) -> tuple[Array, Array]:
        if grid not in self._places:
            counts = np.array(grid)
            # An even grid has room for one more plane, which a sphere centred on −q may need.
            lowest = -((counts - (self.crystal.lattice @ self.q <= 0)) // 2)
            fits = ((self.miller >= lowest) & (self.miller < lowest + counts)).all(axis=1)
            kept = np.flatnonzero(fits & (self.miller[:, 2] >= 0) if self.real else fits)
            shape = (*grid[:2], grid[2] // 2 + 1) if self.real else grid
            self._places[grid] = kept, np.ravel_multi_index(tuple((self.miller[kept] % counts).T), shape)
        return self._places[grid]
