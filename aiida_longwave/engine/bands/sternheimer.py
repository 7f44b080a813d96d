"""The Sternheimer equation (H − ε_m) |x_m⟩ = Q |b_m⟩ in the empty bands. States are (plane waves, bands, sources)."""

from functools import cached_property, partial

import numpy as np

from ..arrays import Array
from ..kernels.bundles import add_diagonal, bundled, by_lane, empty_bundles, groups, unbundle
from ..kernels.conjugate_gradients import conjugate_gradients
from ..kernels.hamiltonian import Hamiltonian
from ..kernels.projection import Kets
from ..solvers.blocks import Operator, overlaps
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

    def improve(self, solution: Array, residual: Array, tolerance: float) -> int:
        """Iterates on a solution and its projected residual, in place. Returns the applications of H."""
        (size, bands, sources), components = solution.shape, self._hamiltonian.waves.components
        band_of, both = np.arange(bands).repeat(sources), (solution.reshape(size, -1), residual.reshape(size, -1))

        def solve(part: slice) -> int:
            bundles = [bundled(columns[:, part], components) for columns in both]
            steps = conjugate_gradients(*self._system(band_of[part]), bundles[0], bundles[1], tolerance)
            for columns, improved in zip(both, bundles, strict=True) if steps else ():
                unbundle(columns[:, part], improved)
            return steps * len(band_of[part])

        return sum(self._hamiltonian.spread(solve, groups(bands * sources, solution.dtype)))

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
    def _kets(self) -> list[Kets]:
        both = self._occupied, self._empty.vectors.astype(self._occupied.dtype, copy=False)
        return [Kets(states, self._hamiltonian.waves.components) for states in both]

    @cached_property
    def _boosts(self) -> Array:
        """For the lowest empty states the damping is far too small. They get the rest of their own 1/(ε_c − ε_m)."""
        wanted = 1 / np.maximum(self._empty.energies[:, None] - self._energies, 1e-3)
        return np.maximum(wanted - abs(self._empty.vectors.T) ** 2 @ self._damping(), 0)

    def _system(self, bands: Array) -> tuple[Operator, Operator]:
        """The operator and the preconditioner for one bundle."""
        (occupied, empty), dtype = self._kets, self._occupied.dtype
        levelled, depths = (
            self._levelled[:: self._hamiltonian.waves.components].copy(),
            by_lane(self._depths[bands], dtype),
        )
        boosts = self._boosts[:, np.resize(bands, len(depths) // 2)]

        def precondition(residual: Array) -> Array:
            damped = empty_bundles(dtype, *residual.shape[:2])
            damped.view(np.uint8).fill(0)
            add_diagonal(damped, levelled, depths, residual, inverse=True)
            occupied.add_expanded(damped, -occupied.amplitudes(damped))
            empty.add_expanded(damped, boosts * empty.amplitudes(residual))
            return damped

        return partial(self._hamiltonian.on_bundles, by_lane(-self._energies[bands], dtype)), precondition
