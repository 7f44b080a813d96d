"""Preconditioned conjugate gradients on the states of one bundle, each with its own positive operator."""

import math
from collections.abc import Callable

import numpy as np

from ...arrays import Array
from ..interface import stalled
from .bundles import BundleLayout, clear, columns
from .loops import BUNDLE_BYTES, Bundle, Integer, LoopBody, lanes
from .programs import Address, Calls, LoopCall, Program

_FAR_AHEAD = 1e-4  # of the squared tolerance: such a state waits for the others, or it would gather rounding errors
_NORM, _NEW_NORM, _CURVATURE, _FLOOR = range(4)  # the bundles of scalars
_START, _STEP, _FINISH = range(3)


def solver_program(layout: BundleLayout, operator: Calls, precondition: Callable[[Address, Address], Calls]) -> Program:
    """`operator` takes the scratch "states" to "images". `precondition(target, source)` gives the calls of M."""
    solution, residual, direction, image = map(layout.room, ("solution", "residual", "states", "images"))

    def dots(left: Address, right: Address, scalar: int) -> LoopCall:
        return LoopCall(_dots, layout.dtype, "rows", left, right, Address("scalars", scalar * BUNDLE_BYTES))

    turn = [*precondition(image, residual), dots(residual, image, _NEW_NORM)]
    turn.append(LoopCall(_turn, layout.dtype, "rows", direction, image, "scalars"))
    advance = LoopCall(_advance, layout.dtype, "rows", solution, residual, direction, image, "scalars")
    return Program(
        [layout.gather(solution, "x"), layout.gather(residual, "r"), clear(direction, "rows"), *turn],
        [*operator, dots(direction, image, _CURVATURE), advance, *turn],
        [layout.scatter("x", solution), layout.scatter("r", residual)],
    )


def iterate(solver: Program, solution: Array, residual: Array, tolerance: float, most_steps: int, shifts: Array) -> int:
    """In place, until the mean of r†Mr is below tolerance²/2. `shifts` are for the operators. Returns the steps."""
    scalars = np.zeros((4, 2 * lanes(solution.dtype)), solution.real.dtype)
    scalars[_FLOOR] = _FAR_AHEAD * tolerance**2
    run = solver.bound(**columns("x", solution), **columns("r", residual), shifts=shifts, scalars=scalars)
    norms = scalars[_NORM, ::2].data
    run(_START)
    for step in range(most_steps):
        if (total := sum(norms)) <= solution.shape[1] * tolerance**2 / 2:
            run(_FINISH)
            return step
        if not math.isfinite(total):
            break
        run(_STEP)
    raise stalled()


def _dots(body: LoopBody, rows: Integer, left: Integer, right: Integer, sums: Integer) -> None:
    """Re ⟨left|right⟩, in both parts of each number."""

    def add(turn: Integer, total: Bundle, *others: Bundle) -> list[Bundle]:
        place = rows.backwards(turn) * BUNDLE_BYTES
        return [*others, total + body.load(left + place) * body.load(right + place)]  # in turn, so that none waits

    first, second, third = body.repeat(rows, add, [body.zero()] * 3)
    real, imaginary = (first + second + third).parts()
    body.store(sums, real + imaginary)


def _advance(
    body: LoopBody,
    rows: Integer,
    solution: Integer,
    residual: Integer,
    direction: Integer,
    image: Integer,
    scalars: Integer,
) -> None:
    norm, curvature, floor = (body.load(scalars + place * BUNDLE_BYTES) for place in (_NORM, _CURVATURE, _FLOOR))
    length = (norm / curvature).where_positive(curvature).where_positive(norm - floor)

    def at(row: Integer) -> None:
        place = row * BUNDLE_BYTES
        body.add(solution + place, length * body.load(direction + place))
        body.store(residual + place, body.load(residual + place) - length * body.load(image + place))

    body.repeat(rows, at)


def _turn(body: LoopBody, rows: Integer, direction: Integer, preconditioned: Integer, scalars: Integer) -> None:
    norm, new_norm = (body.load(scalars + place * BUNDLE_BYTES) for place in (_NORM, _NEW_NORM))
    share = (new_norm / norm).where_positive(norm)
    body.store(scalars + _NORM * BUNDLE_BYTES, new_norm)

    def at(row: Integer) -> None:
        place = row * BUNDLE_BYTES
        body.store(direction + place, body.load(preconditioned + place) + share * body.load(direction + place))

    body.repeat(rows, at)
