"""Preconditioned conjugate gradients on the states of one bundle, each with its own positive operator."""

import numpy as np

from ..arrays import Array
from ..errors import NotConverged
from ..solvers.blocks import Operator
from .bundles import add_scaled, dots

_MOST_STEPS = 1000


def conjugate_gradients(
    operator: Operator, precondition: Operator, solution: Array, residual: Array, tolerance: float
) -> int:
    """Improves `solution` and its `residual` in place, until r†Mr ≤ tolerance² for each state. Returns the steps."""
    direction = precondition(residual)
    norms = dots(residual, direction)
    for step in range(_MOST_STEPS):
        if (largest := norms.max()) <= tolerance**2:
            return step
        if not np.isfinite(largest):
            break
        image = operator(direction)
        # A state that is far ahead of the others waits: it would only gather rounding errors.
        lengths = _ratio(norms * (norms > 1e-4 * tolerance**2), dots(direction, image))
        add_scaled(solution, lengths, direction)
        add_scaled(residual, -lengths, image)
        previous, direction = direction, precondition(residual)
        previous_norms, norms = norms, dots(residual, direction)
        add_scaled(direction, _ratio(norms, previous_norms), previous)
    raise NotConverged("a Sternheimer equation did not converge; the gap may be too small")


def _ratio(above: Array, below: Array) -> Array:
    return above / np.where(below > 0, below, np.inf)
