"""Preconditioned conjugate gradients on the states of one bundle, each with its own positive operator."""

import math
from collections.abc import Callable

import numpy as np

from ..arrays import Array
from ..errors import NotConverged
from .bundles import Layout, clear
from .loops import BUNDLE_BYTES, Bundle, Code, Integer, lanes
from .programs import Place, Program, Scratch, Step, Steps

_FAR_AHEAD = 1e-4  # of the squared tolerance: such a state waits for the others, or it would gather rounding errors
_NORM, _NEW_NORM, _CURVATURE, _FLOOR = range(4)  # the bundles of scalars
_START, _STEP, _FINISH = range(3)


class ConjugateGradients:
    """`operator` takes the scratch "states" to "images". `precondition(target, source)` gives the steps of M."""

    def __init__(self, layout: Layout, operator: Steps, precondition: Callable[[Scratch, Scratch], Steps]) -> None:
        solution, residual, direction, image = map(layout.room, ("solution", "residual", "states", "images"))
        self._layout, rows = layout, layout.rows

        def dots(left: Scratch, right: Scratch, scalar: int) -> Step:
            return Step(_dots, layout.dtype, rows, left, right, Place("scalars", scalar * BUNDLE_BYTES))

        turn = [*precondition(image, residual), dots(residual, image, _NEW_NORM)]
        turn.append(Step(_turn, layout.dtype, rows, direction, image, "scalars"))
        advance = Step(_advance, layout.dtype, rows, solution, residual, direction, image, "scalars")
        self._program = Program(
            [*layout.gather(solution, "x"), *layout.gather(residual, "r"), clear(direction, rows), *turn],
            [*operator, dots(direction, image, _CURVATURE), advance, *turn],
            [*layout.scatter("x", solution), *layout.scatter("r", residual)],
        )

    def improve(self, solution: Array, residual: Array, tolerance: float, most_steps: int, **values: Array) -> int:
        """In place, until the mean of r†Mr is below tolerance²/2. `values` are for the operators. Returns the steps."""
        scalars = np.zeros((4, 2 * lanes(self._layout.dtype)), self._layout.dtype.char.lower())
        scalars[_FLOOR] = _FAR_AHEAD * tolerance**2
        states = self._layout.columns("x", solution) | self._layout.columns("r", residual)
        run = self._program.bound(**states, **values, scalars=scalars)
        run(_START)
        for step in range(most_steps):
            if (total := sum(scalars[_NORM, ::2].tolist())) <= solution.shape[1] * tolerance**2 / 2:
                run(_FINISH)
                return step
            if not math.isfinite(total):
                break
            run(_STEP)
        raise NotConverged("a Sternheimer equation did not converge; the gap may be too small")


def _dots(code: Code, rows: Integer, left: Integer, right: Integer, sums: Integer) -> None:
    """Re ⟨left|right⟩, in both parts of each number."""

    def add(turn: Integer, total: Bundle) -> list[Bundle]:
        place = rows.backwards(turn) * BUNDLE_BYTES
        return [total + code.load(left + place) * code.load(right + place)]

    real, imaginary = code.repeat(rows, add, [code.zero()])[0].parts()
    code.store(sums, real + imaginary)


def _advance(
    code: Code,
    rows: Integer,
    solution: Integer,
    residual: Integer,
    direction: Integer,
    image: Integer,
    scalars: Integer,
) -> None:
    norm, curvature, floor = (code.load(scalars + place * BUNDLE_BYTES) for place in (_NORM, _CURVATURE, _FLOOR))
    length = (norm / curvature).where_positive(curvature).where_positive(norm - floor)

    def at(row: Integer) -> None:
        place = row * BUNDLE_BYTES
        code.add(solution + place, length * code.load(direction + place))
        code.store(residual + place, code.load(residual + place) - length * code.load(image + place))

    code.repeat(rows, at)


def _turn(code: Code, rows: Integer, direction: Integer, preconditioned: Integer, scalars: Integer) -> None:
    norm, new_norm = (code.load(scalars + place * BUNDLE_BYTES) for place in (_NORM, _NEW_NORM))
    share = (new_norm / norm).where_positive(norm)
    code.store(scalars + _NORM * BUNDLE_BYTES, new_norm)

    def at(row: Integer) -> None:
        place = row * BUNDLE_BYTES
        code.store(direction + place, code.load(preconditioned + place) + share * code.load(direction + place))

    code.repeat(rows, at)
