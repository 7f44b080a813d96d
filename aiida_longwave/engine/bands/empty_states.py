"""Rough low empty states. They make the Sternheimer equation as well conditioned as that of a wide gap."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..kernels.hamiltonian import Hamiltonian
from ..runtime.teams import Team
from ..solvers.blocks import Operator, column_dots, overlaps, scale_rows
from ..solvers.davidson import Eigenpairs, lowest_eigenpairs
from .eigenstates import first_guess, preconditioner

_RESIDUAL = 0.15  # Ha; tighter states save no further iterations


class EmptyStates(NamedTuple):
    """With `top`, the highest occupied energy, and `level`, below which the kinetic energy says little about H."""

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
            return lowest_eigenpairs(operator, lambda r, x: project(damp(r, x)), guess, np.full(count, _RESIDUAL), 4)

        pairs, none = team.lead(solve, shifted), cls.none(hamiltonian, occupied, top)
        applications = 0 if team.rank else pairs.applications
        return none._replace(vectors=project(pairs.vectors), energies=pairs.values, applications=applications)
