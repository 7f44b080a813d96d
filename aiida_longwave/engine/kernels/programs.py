"""Nested repetitions of compiled loops, run as one call. A line of a grid is too little for a call from Python."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .compiler import Loop, compiled
from .loops import Code, Integer

_ARGUMENTS = 6  # every step is called with this many; one that takes fewer ignores the rest
_WORDS = 1 + 3 * _ARGUMENTS


class Moving(NamedTuple):
    """An address that moves by `inner` bytes with each turn of the enclosing repetition, and by `outer` with the next.

    It starts in an array that is given now, or in one that each run gives under this name.
    """

    array: Array | str
    inner: int = 0
    outer: int = 0
    offset: int = 0


class Step(NamedTuple):
    loop: Loop
    arguments: Sequence[Moving | int]


class Repeat(NamedTuple):
    turns: int
    steps: Sequence["Step | Repeat"]


class Program:
    """A table with one row a step: its function, and the start and the two strides of each argument."""

    def __init__(self, steps: Sequence[Step | Repeat]) -> None:
        self._steps, self._repeat = steps, compiled(_repeat, np.dtype(complex))  # the steps keep their arrays alive
        self._names = ["", "table"]
        rows, bases, queue = [], [], list(steps)
        for step in queue:
            if isinstance(step, Repeat):
                first, function = 8 * _WORDS * len(queue), self._repeat
                found = [("", step.turns, 0, 0), ("table", first, 0, 0), ("", len(step.steps), 0, 0), ("", 0, 1, 0)]
                queue += step.steps
            else:
                function, found = step.loop, [_located(argument) for argument in step.arguments]
            found += [("", 0, 0, 0)] * (_ARGUMENTS - len(found))
            self._names += sorted({name for name, *_ in found} - set(self._names))
            rows.append([function.address, *(word for _, *words in found for word in words)])
            bases.append([self._names.index(name) for name, *_ in found])
        self._table, self._bases = (
            np.array(rows, np.int64).reshape(-1, _WORDS),
            np.array(bases, int).reshape(-1, _ARGUMENTS),
        )

    def run(self, **arrays: Array) -> None:
        table = self._table.copy()
        addresses = [0, table.ctypes.data, *(arrays[name].ctypes.data for name in self._names[2:])]
        table[:, 1::3] += np.array(addresses)[self._bases]
        self._repeat(1, addresses[1], len(self._steps), 0)


def _located(argument: Moving | int) -> tuple[str, int, int, int]:
    if not isinstance(argument, Moving):
        return "", argument, 0, 0
    array, inner, outer, offset = argument
    return (array, offset, inner, outer) if isinstance(array, str) else ("", array.ctypes.data + offset, inner, outer)


def _repeat(code: Code, turns: Integer, table: Integer, steps: Integer, outer: Integer) -> None:
    def call(turn: Integer, step: Integer) -> None:
        row = table + step * (8 * _WORDS)
        function, *words = (code.integer(row + 8 * place) for place in range(_WORDS))
        code.call(function, [words[n] + turn * words[n + 1] + outer * words[n + 2] for n in range(0, len(words), 3)])

    code.repeat(turns, lambda turn: code.repeat(steps, lambda step: call(turn, step)))
