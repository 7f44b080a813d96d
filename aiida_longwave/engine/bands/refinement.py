"""The states of one k-point follow a change of the potential, with the work shared by a team.

While the change is small against the gap, one Newton step does it: the correction of each occupied state solves a
Sternheimer equation. That needs only a rough operator, since the next step starts from the exact residual.
"""

from functools import partial

import numpy as np

from ..arrays import Array
from ..errors import NotConverged
from ..kernels.hamiltonian import Hamiltonian
from ..runtime.teams import Team
from ..solvers.blocks import column_dots, overlaps, scale_columns
from ..solvers.davidson import Eigenpairs
from .eigenstates import solve_bands
from .sternheimer import EmptyStates, Sternheimer

_LARGEST_RESIDUAL = 0.7  # over the gap at this k-point
_BEST_GAIN = 0.01  # the share of the residual that a step with the rough operator may leave
_MOST_STEPS = 100


def newton_step(
    team: Team, exact: Hamiltonian, rough: Hamiltonian, occupied: int, states: Array, accuracy: float
) -> Eigenpairs | None:
    """None if the states are too far off. The empty ones among `states` are only turned, not improved."""
    states = states.astype(exact.dtype)
    images = team.in_parts(exact, states)
    values, rotation = team.agree(lambda: np.linalg.eigh(overlaps(states, images).astype(complex)))
    states = states @ rotation.astype(exact.dtype)
    part = team.part_of(occupied)
    residuals = scale_columns(values[part].astype(states.real.dtype), states[:, part])
    residuals -= images @ rotation[:, part].astype(exact.dtype)
    largest = float(np.sqrt(max(team.exchange(column_dots(residuals, residuals).max(initial=0)))))
    if largest > _LARGEST_RESIDUAL * (values[occupied] - values[occupied - 1]):
        return None

    single: Array = states.astype(rough.dtype)
    empty = EmptyStates.none(rough, single[:, :occupied], values[occupied - 1])
    empty = empty._replace(vectors=single[:, occupied:], energies=values[occupied:])
    scale, counts = largest + 1e-300, [states.shape[1]]
    source = (residuals / residuals.real.dtype.type(scale)).astype(rough.dtype)[..., None]
    correction, applications, stalled = np.zeros_like(source), 0, False
    if source.size:
        equation = Sternheimer(rough, single[:, :occupied], values[part], empty)
        tolerance = float(np.clip(accuracy / scale, _BEST_GAIN, 0.3)) / 3
        try:
            applications = equation.improve(correction, source, tolerance, _MOST_STEPS)
        except NotConverged:  # H mixes states that are far off into the residual, which can stall above the tolerance
            stalled = True
    corrections, found, stalls = zip(*team.exchange((correction[..., 0], applications, stalled)), strict=True)
    if any(stalls):
        return None
    states[:, :occupied] += scale * np.hstack(corrections).astype(exact.dtype)
    return Eigenpairs(values, _orthonormal(states), _BEST_GAIN * largest <= accuracy, sum([*counts, *found]))


def solve_in_team(
    team: Team, hamiltonian: Hamiltonian, occupied: int, guess: Array | None, tolerance: float, empty_tolerance: float
) -> Eigenpairs:
    """`solve_bands`, led by the first member, with the others helping to apply H."""
    return team.lead(partial(solve_bands, hamiltonian, occupied, guess, tolerance, empty_tolerance), hamiltonian)


def _orthonormal(states: Array) -> Array:
    """Each state is made orthogonal to those before it, so the empty ones leave the occupied ones alone."""
    factor = np.linalg.cholesky(overlaps(states, states).astype(complex), upper=True)
    return states @ np.linalg.inv(factor).astype(states.dtype)
