"""The lowest states of a Hamiltonian, and the gap between the occupied and the empty ones."""

import numpy as np

from ..arrays import Array
from ..errors import NoGap
from ..kernels.hamiltonian import Hamiltonian
from ..solvers.blocks import Operator, column_dots, scale_rows
from ..solvers.davidson import Eigenpairs, Precondition, lowest_besides, lowest_eigenpairs
from .guesses import first_guess, noise, other_shapes

SMALLEST_GAP = 5e-4  # Ha
SAMPLE_ACCURACY = 1e-2  # residual norm of the states that only tell where to search for an edge
EDGE_ACCURACY = 3e-3  # residual norm at the edges of the gap; the error of an energy is about its square
_ELECTRONVOLTS = 27.211386
_ROUGH_ACCURACY = 0.04
_SEARCH_ACCURACY = 0.05  # residual norm at which the search for a skipped state gives up
_SKIPPED_BELOW = 2e-3  # Ha under the first empty level
_ERROR_PER_SQUARE = 10  # 1/Ha; of an energy, over the square of its state's residual norm


def gap_between(edges: Array) -> float:
    top, bottom = np.transpose(edges)
    return float(bottom.min() - top.max())


def require_gap(gap: float) -> None:
    if gap < SMALLEST_GAP:
        cause = f"overlap by {-gap * _ELECTRONVOLTS:.2f} eV" if gap < -SMALLEST_GAP else "touch"
        raise NoGap(
            f"there is no gap: the occupied and the empty bands {cause}. "
            "With these settings the crystal is a metal, and only insulators can be computed"
        )


def bands_with_empty(occupied: int) -> int:
    """A few empty bands give the gap, and keep the top of the valence band converging fast."""
    return occupied + 2 + occupied // 10


def solve_bands(
    hamiltonian: Hamiltonian,
    occupied: int,
    guess: Array | None,
    tolerance: float,
    empty_tolerance: float,
    operator: Operator | None = None,
    rough: int = 0,
) -> Eigenpairs:
    """The tolerances are residual norms, of the occupied bands and of the first empty one.

    `operator` is another way to apply the same Hamiltonian. The lowest `rough` bands only make way for the others.
    """
    count = bands_with_empty(occupied)
    tolerances = np.full(count, np.inf)
    tolerances[:occupied], tolerances[occupied] = tolerance, empty_tolerance
    tolerances[: max(rough, 0)] = max(tolerance, _ROUGH_ACCURACY)
    tolerances[occupied + 1 :] = max(0.1, empty_tolerance)
    operator = operator or hamiltonian
    if guess is None:
        return _solve_skipping_none(hamiltonian, operator, tolerances, occupied)
    guess = guess.astype(hamiltonian.dtype)
    if guess.shape[1] < count:
        guess = np.hstack([guess, noise(hamiltonian, count - guess.shape[1], 1)])
    return lowest_eigenpairs(operator, preconditioner(hamiltonian), guess, tolerances)


def _solve_skipping_none(hamiltonian: Hamiltonian, operator: Operator, tolerances: Array, occupied: int) -> Eigenpairs:
    """A block solve improves only its lowest vectors, so it can skip a tight state whose guess lay above them."""
    guess, precondition = first_guess(hamiltonian, len(tolerances)), preconditioner(hamiltonian)
    pairs = lowest_eigenpairs(operator, precondition, guess, tolerances)
    applications, guess = pairs.applications, np.hstack([guess, other_shapes(hamiltonian)])
    for seed in range(len(tolerances)):
        top, bottom = pairs.values[occupied - 1 : occupied + 1]
        lowest_empty = max(top, bottom - _ERROR_PER_SQUARE * tolerances[occupied] ** 2)
        other = lowest_besides(pairs, operator, precondition, guess, _SEARCH_ACCURACY, seed)
        applications += other.applications
        if other.values[0] > lowest_empty - _SKIPPED_BELOW:
            break
        pairs = lowest_eigenpairs(operator, precondition, np.hstack([pairs.vectors, other.vectors]), tolerances)
        applications += pairs.applications
    return pairs._replace(applications=applications)


def preconditioner(hamiltonian: Hamiltonian) -> Precondition:
    """Of residuals, given the states that they belong to."""
    kinetic = hamiltonian.kinetic[:, None]

    def precondition(residuals: Array, states: Array) -> Array:
        energies = np.maximum(column_dots(states, scale_rows(kinetic, states)), 0.2)
        return scale_rows(1 / np.hypot(kinetic, 0.6 * energies.repeat(2)), residuals)

    return precondition
