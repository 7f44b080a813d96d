"""Sequences of compiled loops that run as one call. A line of a grid is too little work for a call from Python.

A program names what belongs to a k-point, so that it is put together once and serves them all.
"""

import inspect
import threading
from array import array
from collections.abc import Callable, Sequence
from copy import copy
from functools import cache
from itertools import accumulate
from typing import NamedTuple, Self

import numpy as np

from ...arrays import Array
from .compiler import address_of, callable_at
from .loops import BUNDLE_BYTES, Integer, LoopBody

_ARGUMENTS = 6  # a row has room for so many
_WORDS = 1 + 3 * _ARGUMENTS
_ZERO, _SCRATCH, _TABLE, _NAMES = range(4)  # the slots; from the last on, each has a name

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
        self.words, self.bases = [_row_function(write, dtype, **constants)], list[Scratch | str | None]()
        for argument in (*arguments, *[0] * (_ARGUMENTS - len(arguments))):
            base, offset, inner, outer = argument if isinstance(argument, Address) else (argument, 0, 0, 0)
            if isinstance(base, _NAMED):
                self.bases.append(base)
            else:
                assert isinstance(base, int) or base.flags.c_contiguous
                self.bases.append(None)
                offset += address(base)
            self.words += [offset, inner, outer]


class Repeat(NamedTuple):
    """A lone call takes all the turns at once, which spares it the cost of starting."""

    turns: int | str
    calls: Sequence["LoopCall | Repeat"]


Calls = Sequence[LoopCall | Repeat]


class Program:
    """A table with one row a call: its loop, and the start and the two strides of each argument.

    Its `sections` can be run apart, and share their scratch. A run calls no numpy: each loop leaves the cache cold,
    and a small call then costs as much as a small transform.
    """

    def __init__(self, *sections: Calls) -> None:
        self._repeat = callable_at(repeat := _row_function(_repeat, np.dtype(complex)), 4)
        self._fill = callable_at(address_of("programs_fill", _fill, 4, np.dtype(complex)), 4)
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
        start_of = dict(zip(sizes, starts, strict=True))
        names = [base for base in distinct if isinstance(base, str) and base != "table"]
        self._open = {name: slot for slot, name in enumerate(names, _NAMES)}
        slots = self._open | {None: _ZERO, "table": _TABLE}
        origins = [(start_of[b.name], _SCRATCH) if isinstance(b, Scratch) else (0, slots[b]) for b in bases]
        # For each word of the table, its offset and the slot with the number that it counts from.
        pattern = np.stack([words, np.full(len(words), _ZERO)], axis=1)
        pattern.reshape(-1, _WORDS, 2)[:, 1::3] += np.reshape(origins, (-1, _ARGUMENTS, 2))
        self._words, self._pattern = len(words), array("q", pattern.ravel().tolist())
        self._numbers = array("q", [0] * (_NAMES + len(self._open)))
        self._given: Values = {}

    def given(self, values: Values) -> Self:
        """A copy that knows those of its names that `values` has, and keeps their arrays."""
        program = copy(self)
        program._open, program._numbers, program._given = dict(self._open), self._numbers[:], self._given | values
        for name in self._open.keys() & values.keys():
            value = values[name]
            assert isinstance(value, int) or value.flags.c_contiguous
            program._numbers[program._open.pop(name)] = address(value)
        return program

    def bound(self, **values: Array | int) -> Callable[[int], None]:
        """A function that runs the section with a given number, until this thread binds another program.

        The caller keeps the arrays alive.
        """
        numbers = self._numbers[:]
        for name, slot in self._open.items():
            numbers[slot] = address(values[name])
        numbers[_SCRATCH] = _room.of(self._scratch_bytes + 8 * self._words)
        numbers[_TABLE] = table = numbers[_SCRATCH] + self._scratch_bytes
        self._fill(self._words, table, self._pattern.buffer_info()[0], numbers.buffer_info()[0])
        return lambda section: self._repeat(table + 8 * _WORDS * section, 0, 1, 0)

    def run(self, **values: Array | int) -> None:
        self.bound(**values)(0)


class _Room(threading.local):
    """The scratch and the table of the program that a thread runs."""

    _size = _start = 0

    def of(self, size: int) -> int:
        """The address of so many bytes, on a line of the cache."""
        if size > self._size:
            self._memory, self._size = np.empty(size + BUNDLE_BYTES, np.uint8), size
            self._start = aligned_start(self._memory)
        return self._start


_room = _Room()


def aligned_start(room: Array) -> int:
    """Its first address on a line of the cache. `room` must have a bundle to spare."""
    return -(-address(room) // BUNDLE_BYTES) * BUNDLE_BYTES


def address(value: Array | int) -> int:
    """Of an array's first element. A number stays as it is."""
    return value if isinstance(value, int) else value.__array_interface__["data"][0]


def _fill(body: LoopBody, words: Integer, table: Integer, pattern: Integer, numbers: Integer) -> None:
    def at(word: Integer) -> None:
        offset, slot = (body.integer(pattern + word * 16 + place) for place in (0, 8))
        body.store(table + word * 8, offset + body.integer(numbers + slot * 8))

    body.repeat(words, at)


@cache
def _row_function(write: Callable[..., None], dtype: np.dtype, **constants: int) -> int:
    """The address of a function that runs the loop for some turns, with the arguments of a row of the table.

    `write` takes a `LoopBody`, the loop's arguments, and as keywords the `constants` that it is compiled for.
    """
    name = "_".join([write.__module__.rpartition(".")[2], write.__name__, dtype.name, *map(str, constants.values())])
    count = len(inspect.signature(write).parameters) - 1 - len(constants)

    def run(body: LoopBody, row: Integer, first: Integer, turns: Integer, outer: Integer) -> None:
        offsets, inners, outers = ([body.integer(row + (24 * n + word)) for n in range(count)] for word in (8, 16, 24))
        starts = [x + first * i + outer * o for x, i, o in zip(offsets, inners, outers, strict=True)]
        body.repeat(
            turns, lambda t: write(body, *(x + t * i for x, i in zip(starts, inners, strict=True)), **constants)
        )

    return address_of(name, run, 4, dtype)


def _repeat(body: LoopBody, turns: Integer, table: Integer, calls: Integer, outer: Integer) -> None:
    def call(row: Integer, first: Integer | int, count: Integer | int) -> None:
        body.call(body.integer(row), [row, first, count, outer])

    with body.if_equal([(calls, 1)]) as (alone, several):
        with alone:
            call(table, 0, turns)
        with several:
            body.repeat(turns, lambda turn: body.repeat(calls, lambda n: call(table + n * (8 * _WORDS), turn, 1)))
