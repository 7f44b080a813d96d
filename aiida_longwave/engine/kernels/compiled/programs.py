"""Sequences of compiled loops that run as one call. A line of a grid is too little work for a call from Python.

A program names what belongs to a k-point, so that it is put together once and serves them all.
"""

from collections.abc import Callable, Sequence
from copy import copy
from itertools import accumulate
from typing import NamedTuple, Self

import numpy as np

from ...arrays import Array
from .compiler import address_of, callable_at
from .loops import BUNDLE_BYTES, Integer, LoopBody

_ARGUMENTS = 6  # every loop is called with this many; one that takes fewer ignores the rest
_WORDS = 1 + 3 * _ARGUMENTS

Values = dict[str, Array | int]


class Scratch(NamedTuple):
    """Room for some bundles, which each run provides. Calls that give the same name share it."""

    name: str
    bundles: int


_NAMED = Scratch, str


class Address(NamedTuple):
    """An address, `offset` bytes from that of `base`. A string stands for what is given under that name.

    It moves by `inner` bytes with each turn of the enclosing `Repeat`, and by `outer` with the one around that.
    """

    base: Array | Scratch | str
    offset: int = 0
    inner: int = 0
    outer: int = 0


class LoopCall:
    """One call of the loop that `write` gives for these `constants`."""

    def __init__(
        self,
        write: Callable[..., None],
        dtype: np.dtype,
        *arguments: Address | Array | Scratch | str | int,
        **constants: int,
    ) -> None:
        self._arguments = arguments  # their arrays must stay alive
        self.words, self.bases = [address_of(write, dtype, **constants)], list[Scratch | str | None]()
        for argument in (*arguments, *[0] * (_ARGUMENTS - len(arguments))):
            base, offset, inner, outer = argument if isinstance(argument, Address) else (argument, 0, 0, 0)
            if isinstance(base, _NAMED):
                self.bases.append(base)
            else:
                assert isinstance(base, int) or base.flags.c_contiguous
                self.bases.append(None)
                offset += _number(base)
            self.words += [offset, inner, outer]


class Repeat(NamedTuple):
    turns: int | str
    calls: Sequence["LoopCall | Repeat"]


Calls = Sequence[LoopCall | Repeat]


class Program:
    """A table with one row a call: its loop, and the start and the two strides of each argument.

    Its `sections` can be run apart, and share their scratch.
    """

    def __init__(self, *sections: Calls) -> None:
        self._repeat = callable_at(repeat := address_of(_repeat, np.dtype(complex)), 4)
        self._calls: list[LoopCall | Repeat] = [Repeat(1, calls) for calls in sections]
        words, bases = list[int](), list[Scratch | str | None]()
        for call in self._calls:  # it grows
            if isinstance(call, Repeat):
                first = 8 * _WORDS * len(self._calls)
                name, turns = (call.turns, 0) if isinstance(call.turns, str) else (None, call.turns)
                words += [repeat, turns, 0, 0, first, 0, 0, len(call.calls), 0, 0, 0, 1, 0, *[0] * 6]
                bases += [name, "table", None, None, None, None]
                self._calls += call.calls
            else:
                words += call.words
                bases += call.bases
        distinct, sizes = dict.fromkeys(bases), dict[str, int]()
        for room in (base for base in distinct if isinstance(base, Scratch)):
            sizes[room.name] = max(room.bundles * BUNDLE_BYTES, sizes.get(room.name, 0))
        *starts, self._scratch_bytes = accumulate(sizes.values(), initial=0)
        # Each start is relative to the number in a slot: zero, the scratch, or one that has a name.
        self._open = {name: slot for slot, name in enumerate((b for b in distinct if isinstance(b, str)), 2)}
        self._slot_count = 2 + len(self._open)
        start_of = dict(zip(sizes, starts, strict=True))
        known = np.array(
            [(1, start_of[b.name]) if isinstance(b, Scratch) else (self._open[b] if b else 0, 0) for b in distinct]
        )
        order = {base: place for place, base in enumerate(distinct)}
        self._slots, offsets = known[[order[base] for base in bases]].T.reshape(2, -1, _ARGUMENTS)
        self._table = np.array(words, np.int64).reshape(-1, _WORDS)
        self._table[:, 1::3] += offsets
        self._given: Values = {}

    def given(self, values: Values) -> Self:
        """A copy that knows those of its names that `values` has, and keeps their arrays."""
        program, numbers, known = copy(self), [0] * self._slot_count, self._open.keys() & values.keys()
        program._open, program._table, program._given = dict(self._open), self._table.copy(), self._given | values
        for name in known:
            value = values[name]
            assert isinstance(value, int) or value.flags.c_contiguous
            numbers[program._open.pop(name)] = _number(value)
        program._table[:, 1::3] += np.array(numbers)[self._slots]
        return program

    def bound(self, **values: Array | int) -> Callable[[int], None]:
        """A function that runs the section with a given number. The caller keeps the arrays alive."""
        # One allocation holds the table and then the scratch, which starts on a line of the cache.
        room = np.empty(self._table.size + (self._scratch_bytes + BUNDLE_BYTES) // 8, np.int64)
        table, start = room[: self._table.size].reshape(-1, _WORDS), _number(room)
        numbers, values["table"] = [0] * self._slot_count, start
        numbers[1] = -(-(start + table.nbytes) // BUNDLE_BYTES) * BUNDLE_BYTES
        for name, slot in self._open.items():
            numbers[slot] = _number(values[name])
        table[:] = self._table
        table[:, 1::3] += np.array(numbers)[self._slots]

        def run(section: int, _kept: object = room) -> None:
            self._repeat(1, start + 8 * _WORDS * section, 1, 0)

        return run

    def run(self, **values: Array | int) -> None:
        self.bound(**values)(0)


def _number(value: Array | int) -> int:
    return value.ctypes.data if isinstance(value, np.ndarray) else value


def _repeat(body: LoopBody, turns: Integer, table: Integer, calls: Integer, outer: Integer) -> None:
    def call(turn: Integer, index: Integer) -> None:
        row = table + index * (8 * _WORDS)
        function, *words = (body.integer(row + 8 * place) for place in range(_WORDS))
        body.call(function, [words[n] + turn * words[n + 1] + outer * words[n + 2] for n in range(0, len(words), 3)])

    body.repeat(turns, lambda turn: body.repeat(calls, lambda index: call(turn, index)))
