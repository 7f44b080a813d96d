"""The Sternheimer equation (H − ε_m) |x_m⟩ = Q |b_m⟩ in the empty bands. States are (plane waves, bands, sources)."""

from functools import partial

import numpy as np

from ..arrays import Array
from ..kernels.hamiltonian import Hamiltonian
from ..kernels.loops import lanes
from ..solvers.blocks import Operator, blocks, scale_rows
from ..solvers.conjugate_gradients import conjugate_gradients
from .empty_states import EmptyStates

_BLOCK_ELEMENTS = 40_000  # of a block of columns, so that the vectors of one solver stay in cache
_FEWEST_COLUMNS = 32


def working_precision(tolerance: float) -> type:
    """Single precision is twice as fast, and its rounding stays below tolerances from 1e-6 up."""
    return np.complex64 if tolerance >= 1e-6 else np.complex128


class Sternheimer:
    """`occupied` are the states of `hamiltonian` that Q projects out; `energies` are the ε_m to solve for."""

    def __init__(self, hamiltonian: Hamiltonian, occupied: Array, energies: Array, empty: EmptyStates) -> None:
        self._hamiltonian, self._occupied, self._energies = hamiltonian, occupied.shape[1], energies
        self._kets: Array = np.hstack([occupied, empty.vectors], dtype=hamiltonian.dtype)
        self._bras = np.conjugate(self._kets.T, order="C")
        kinetic = hamiltonian.kinetic[:, None]
        # An estimate of (H − ε_m)⁻¹: the kinetic energy, levelled off where the potential matters as much.
        # The lowest empty states, for which that is far too small, get the rest of their own 1/(ε_c − ε_m).
        self._damping = 1 / (np.hypot(kinetic, empty.level) + (empty.top - energies).astype(kinetic.dtype))
        weights = abs(empty.vectors.T) ** 2 @ self._damping
        wanted = 1 / np.maximum(empty.energies[:, None] - energies, 1e-3)
        self._boosts = np.maximum(wanted - weights, 0).astype(kinetic.dtype)

    def remove_occupied(self, states: Array) -> Array:
        """Applies Q in place, and returns the ⟨u_n|states⟩ that it removed, with n as the first axis."""
        amplitudes = self._bras[: self._occupied] @ states.reshape(len(states), -1)
        states -= (self._kets[:, : self._occupied] @ amplitudes).reshape(states.shape)
        return amplitudes.reshape(-1, *states.shape[1:])

    def apply(self, states: Array) -> Array:
        energies = self._energies.repeat(states.shape[2])
        return self._hamiltonian.shifted(energies, states.reshape(len(states), -1)).reshape(states.shape)

    def squared_sizes(self, residual: Array) -> Array:
        """For each source, the sum over bands of about the squared norm in which tolerances are given."""
        squares = residual.real**2 + residual.imag**2
        return self._damping.ravel() @ squares.reshape(-1, residual.shape[2])

    def improve(self, solution: Array, residual: Array, tolerance: float) -> int:
        """Iterates on a solution and its projected residual, in place. Returns the applications of H."""
        size, bands, sources = solution.shape
        band_of = np.arange(bands).repeat(sources)
        x, r = solution.reshape(size, -1), residual.reshape(size, -1)

        def solve(part: slice) -> int:
            def system(columns: Array) -> tuple[Operator, Operator]:
                return self._system(band_of[part][columns])

            return conjugate_gradients(system, x[:, part], r[:, part], tolerance)

        bundle = lanes(solution.dtype)
        parts = blocks(-(-bands * sources // bundle), max(_FEWEST_COLUMNS, _BLOCK_ELEMENTS // size) // bundle)
        return sum(self._hamiltonian.spread(solve, [slice(bundle * p.start, bundle * p.stop) for p in parts]))

    def solve(self, residual: Array, size: float, accuracy: float) -> tuple[Array, int]:
        """The solution to `accuracy` times `size`, and the applications of H. The source becomes the residual."""
        solution, applications = np.zeros_like(residual), 0
        # Rounding leaks occupied states into the residual. They are removed before they can rival it.
        for step in sorted({max(accuracy, 1e-4), accuracy}, reverse=True):
            self.remove_occupied(residual)
            applications += self.improve(solution, residual, step * size)
        return solution, applications

    def _system(self, bands: Array) -> tuple[Operator, Operator]:
        damping, boosts = (table.take(bands.repeat(2), axis=1) for table in (self._damping, self._boosts))
        occupied, empty = self._bras[: self._occupied], self._bras[self._occupied :]

        def precondition(residual: Array) -> Array:
            damped = scale_rows(damping, residual)
            damped += self._kets @ np.vstack([-(occupied @ damped), scale_rows(boosts, empty @ residual)])
            return damped

        return partial(self._hamiltonian.shifted, self._energies[bands]), precondition
