"""The Sternheimer equation (H − ε_m) |x_m⟩ = Q |b_m⟩ in the empty bands. States are (plane waves, bands, sources)."""

from functools import cached_property, partial

import numpy as np

from ..arrays import Array
from ..kernels.bundles import by_lane, groups
from ..kernels.conjugate_gradients import ConjugateGradients
from ..kernels.hamiltonian import Hamiltonian
from ..kernels.loops import BUNDLE_BYTES, lanes
from ..kernels.programs import Place, Scratch, Steps
from ..kernels.projection import add_projected
from ..solvers.blocks import overlaps
from .empty_states import EmptyStates


def working_precision(tolerance: float) -> type:
    """Single precision is twice as fast, and its rounding stays below tolerances from 1e-6 up."""
    return np.complex64 if tolerance >= 1e-6 else np.complex128


class Sternheimer:
    """`occupied` are the states of `hamiltonian` that Q projects out; `energies` are the ε_m to solve for."""

    def __init__(self, hamiltonian: Hamiltonian, occupied: Array, energies: Array, empty: EmptyStates) -> None:
        self._hamiltonian, self._energies, self._empty = hamiltonian, energies, empty
        self._occupied: Array = occupied.astype(hamiltonian.dtype, copy=False)
        # An estimate of (H − ε_m)⁻¹ is one over the kinetic energy, levelled off where the potential matters as much.
        self._levelled = np.hypot(hamiltonian.kinetic, empty.level)
        self._depths = (empty.top - energies).astype(self._levelled.dtype)

    def remove_occupied(self, states: Array) -> Array:
        """Applies Q in place, and returns the ⟨u_n|states⟩ that it removed, with n as the first axis."""
        amplitudes = overlaps(self._occupied, states.reshape(len(states), -1))
        states -= (self._occupied @ amplitudes).reshape(states.shape)
        return amplitudes.reshape(-1, *states.shape[1:])

    def apply(self, states: Array) -> Array:
        energies = self._energies.repeat(states.shape[2])
        return self._hamiltonian.shifted(energies, states.reshape(len(states), -1)).reshape(states.shape)

    def squared_sizes(self, residual: Array) -> Array:
        """For each source, the sum over bands of about the squared norm in which tolerances are given."""
        squares = residual.real**2 + residual.imag**2
        return self._damping().ravel() @ squares.reshape(-1, residual.shape[2])

    def improve(self, solution: Array, residual: Array, tolerance: float, most_steps: int = 1000) -> int:
        """Iterates on a solution and its projected residual, in place. Returns the applications of H."""
        x, r = solution.reshape(len(solution), -1), residual.reshape(len(solution), -1)
        improve = partial(self._solver.improve, potential=self._hamiltonian.potential)
        by_band = by_lane(self._by_band.repeat(solution.shape[2], axis=1), x.dtype)

        def solve(task: tuple[slice, Array]) -> int:
            part, numbers = task
            steps = improve(x[:, part], r[:, part], tolerance, most_steps, shifts=numbers)
            return steps * x[:, part].shape[1]

        return sum(self._hamiltonian.spread(solve, list(zip(groups(x.shape[1], x.dtype), by_band, strict=True))))

    def solve(self, residual: Array, size: float, accuracy: float) -> tuple[Array, int]:
        """The solution to `accuracy` times `size`, and the applications of H. The source becomes the residual."""
        solution, applications = np.zeros_like(residual), 0
        # Rounding leaks occupied states into the residual. They are removed before they can rival it.
        for step in sorted({max(accuracy, 1e-4), accuracy}, reverse=True):
            self.remove_occupied(residual)
            applications += self.improve(solution, residual, step * size)
        return solution, applications

    def _damping(self) -> Array:
        return 1 / (self._levelled[:, None] + self._depths)

    @cached_property
    def _by_band(self) -> Array:
        """The rows are the shift −ε_m, the depth, and a boost for each empty state.

        For those the damping is far too small, and they get the rest of their own 1/(ε_c − ε_m).
        """
        wanted = 1 / np.maximum(self._empty.energies[:, None] - self._energies, 1e-3)
        boosts = np.maximum(wanted - abs(self._empty.vectors.T) ** 2 @ self._damping(), 0)
        return np.vstack([-self._energies, self._depths, boosts])

    @cached_property
    def _solver(self) -> ConjugateGradients:
        layout = self._hamiltonian.layout
        removal = np.full((self._occupied.shape[1], lanes(layout.dtype)), -1 - 1j, layout.dtype)  # −1 in both parts

        def precondition(damped: Scratch, residual: Scratch) -> Steps:
            return [
                layout.diagonal(damped, self._levelled, Place("shifts", BUNDLE_BYTES), residual, inverse=True),
                *add_projected(layout, damped, self._occupied, removal, damped),
                *add_projected(layout, damped, self._empty.vectors, Place("shifts", 2 * BUNDLE_BYTES), residual),
            ]

        return ConjugateGradients(layout, self._hamiltonian.steps, precondition)
