"""The Sternheimer equation (H − ε_m) |x_m⟩ = Q |b_m⟩ in the empty bands. States are (plane waves, bands, sources)."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..kernels.hamiltonian import Hamiltonian
from ..kernels.interface import Improve, Preconditioner
from ..runtime.teams import Team
from ..solvers.blocks import Operator, column_dots, overlaps, scale_rows
from ..solvers.davidson import Eigenpairs, lowest_eigenpairs
from .eigenstates import preconditioner
from .guesses import first_guess

_EMPTY_RESIDUAL = 0.15  # Ha; tighter empty states save no further iterations
_LEAST_SPAN = 0.05  # a guess that keeps less of its squared norm among the empty states is dropped


def working_precision(tolerance: float) -> type:
    """Single precision is twice as fast, and its rounding stays below tolerances from 1e-6 up."""
    return np.complex64 if tolerance >= 1e-6 else np.complex128


class EmptyStates(NamedTuple):
    """Rough low empty states, which make the equation as well conditioned as that of a wide gap.

    With `top`, the highest occupied energy, and `level`, below which the kinetic energy says little about H.
    """

    vectors: Array
    energies: Array
    top: float
    level: float
    applications: int = 0

    @classmethod
    def none(cls, hamiltonian: Hamiltonian, occupied: Array, top: float) -> "EmptyStates":
        kinetic = column_dots(occupied, scale_rows(hamiltonian.kinetic[:, None], occupied))
        return cls(occupied[:, :0], np.zeros(0), float(top), max(0.1, 0.4 * float(kinetic.mean())))

    @classmethod
    def find(cls, team: Team, hamiltonian: Hamiltonian, occupied: Array, top: float) -> "EmptyStates":
        """`occupied` are in the precision of `hamiltonian`. Every member of the team must call this."""
        size, bands = occupied.shape
        count, damp = min(2 + 2 * bands // 3, (size - bands) // 4), preconditioner(hamiltonian)

        def project(states: Array) -> Array:
            return states - occupied @ overlaps(occupied, states)

        def shifted(states: Array) -> Array:
            """Lifts what rounding leaves of the occupied states, which would otherwise be found again."""
            return hamiltonian(states) + occupied @ (100 * overlaps(occupied, states))

        def solve(operator: Operator) -> Eigenpairs:
            guess = project(first_guess(hamiltonian, bands + count))
            spans, mixtures = np.linalg.eigh(overlaps(guess, guess))
            guess = guess @ mixtures[:, -max(count, int((spans > _LEAST_SPAN).sum())) :]
            return lowest_eigenpairs(
                operator, lambda r, x: project(damp(r, x)), guess, np.full(count, _EMPTY_RESIDUAL), 4
            )

        pairs, none = team.lead(solve, shifted), cls.none(hamiltonian, occupied, top)
        applications = 0 if team.rank else pairs.applications
        return none._replace(vectors=project(pairs.vectors), energies=pairs.values, applications=applications)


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
        return self._improve(solution, residual, tolerance, most_steps)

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
    def _improve(self) -> Improve:
        """For the empty states the damping is far too small, and they get the rest of their own 1/(ε_c − ε_m)."""
        hamiltonian = self._hamiltonian
        empty: Array = self._empty.vectors.astype(hamiltonian.dtype, copy=False)
        wanted = 1 / np.maximum(self._empty.energies[:, None] - self._energies, 1e-3)
        boosts = np.maximum(wanted - abs(empty.T) ** 2 @ self._damping(), 0)
        inverse = Preconditioner(self._levelled, self._depths, self._occupied, empty, boosts)
        return hamiltonian.kernels.sternheimer(hamiltonian.local.values, self._energies, inverse, hamiltonian.spread)
