"""The kernels on pyFFTW and BLAS. They run anywhere, and the tests hold the compiled ones to them."""

from functools import cached_property
from math import prod
from typing import Self

import numpy as np
import pyfftw

from ..arrays import Array
from ..solvers.blocks import Spread, blocks, column_dots
from .interface import Grid, Improve, Kernels, Preconditioner, stalled

_TOGETHER = 4  # states that are on the grid at one time


class PlainKernels(Kernels):
    def _hamiltonian(self, potential: Array, energies: Array, states: Array, spread: Spread) -> Array:
        def local(part: slice) -> Array:
            return self._from_grid(potential * self._on_grid(states[:, part], potential.shape))

        images = (self.kinetic[:, None] - energies.astype(self.real)) * states + self._separable_part(states)
        parts = blocks(states.shape[1], _TOGETHER)
        for part, image in zip(parts, spread(local, parts), strict=True):
            images[:, part] += image
        return images

    def _sternheimer(self, potential: Array, energies: Array, inverse: Preconditioner, spread: Spread) -> Improve:
        levels, depths, boosts = (x.astype(self.real) for x in (inverse.levels, inverse.depths, inverse.boosts))
        occupied, empty = inverse.occupied, inverse.empty

        def precondition(r: Array, bands: Array) -> Array:
            damped = r / (levels[:, None] + depths[bands])
            return damped - occupied @ (occupied.conj().T @ damped) + empty @ (boosts[:, bands] * (empty.conj().T @ r))

        def improve(solution: Array, residual: Array, tolerance: float, most_steps: int) -> int:
            x, r = solution.reshape(self.rows, -1), residual.reshape(self.rows, -1)
            going, bands = np.arange(x.shape[1]), np.arange(len(energies)).repeat(solution.shape[2])
            direction, last_norms, applications = np.zeros_like(r), np.ones(len(going), self.real), 0
            for _ in range(most_steps):
                damped = precondition(r[:, going], bands[going])
                if not np.isfinite(norms := column_dots(r[:, going], damped)).all():
                    break
                if not (far := norms > tolerance**2 / 2).any():
                    return applications
                direction = (damped + norms / last_norms * direction)[:, far]
                going, last_norms = going[far], norms[far]
                image = self._hamiltonian(potential, energies[bands[going]], direction, spread)
                curvatures = column_dots(direction, image)
                lengths = last_norms / np.where(curvatures > 0, curvatures, np.inf)
                x[:, going] += lengths * direction
                r[:, going] -= lengths * image
                applications += len(going)
            raise stalled()

        return improve

    def _density(self, grid: Grid, states: Array, spread: Spread) -> Array:
        def density(part: slice) -> Array:
            return (abs(self._on_grid(states[:, part], grid)) ** 2).sum(axis=(0, 1))

        return sum(spread(density, blocks(states.shape[1], _TOGETHER)), np.zeros(grid, self.real))

    def _products(self, fields: Array, start: Self, states: Array, spread: Spread) -> Array:
        products = np.empty((self.rows, states.shape[1], len(fields)), self.dtype)

        def multiply(part: slice) -> None:
            values = start._on_grid(states[:, part], fields.shape[1:])
            for index, field in enumerate(fields):
                products[:, part, index] = self._from_grid(field * values)

        list(spread(multiply, blocks(states.shape[1], _TOGETHER)))
        return products

    def _overlaps(self, grid: Grid, start: Self, states: Array, first_order: Array, spread: Spread) -> Array:
        def overlaps(part: slice) -> Array:
            bras, sets = start._on_grid(states[:, part], grid).conj(), np.moveaxis(first_order[:, part], 2, 0)
            return np.array([(bras * self._on_grid(kets, grid)).sum(axis=(0, 1)) for kets in sets])

        zeros = np.zeros((first_order.shape[2], *grid), self.dtype)
        return sum(spread(overlaps, blocks(states.shape[1], _TOGETHER)), zeros)

    def _separable_part(self, states: Array) -> Array:
        """B D B†|states⟩. B acts on each component alike, and D mixes them."""
        kets, functions = self._kets, states.reshape(len(self.miller), -1)
        amplitudes = (kets.T @ functions.conj()).conj()
        coupled = self.couplings @ amplitudes.reshape(len(self.couplings), states.shape[1])
        return (kets @ coupled.reshape(amplitudes.shape)).reshape(states.shape)

    @cached_property
    def _kets(self) -> Array:
        return self.projectors()

    def _on_grid(self, states: Array, grid: Grid) -> Array:
        """Shape (states, components, *grid)."""
        cubes = np.zeros((states.shape[1], self.components, *grid), self.dtype)
        cubes[..., *self.miller.T] = states.reshape(len(self.miller), self.components, -1).T
        return _transformed(cubes, "FFTW_BACKWARD")

    def _from_grid(self, values: Array) -> Array:
        """`values` are overwritten."""
        coefficients = _transformed(values, "FFTW_FORWARD")[..., *self.miller.T]
        return coefficients.T.reshape(self.rows, -1) / prod(values.shape[2:])


def _transformed(cubes: Array, direction: str) -> Array:
    """In place, and with no factor. A plan that is only estimated costs little, and is the same on every rank."""
    pyfftw.FFTW(cubes, cubes, axes=(2, 3, 4), direction=direction, flags=("FFTW_ESTIMATE",)).execute()
    return cubes
