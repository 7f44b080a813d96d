"""Projections of bundles of states on a set of functions: the pseudopotential's projectors, or other states.

A projector is an atom's phase times a real function that all atoms of an element share. Kept apart, the two need half
the arithmetic of a complex matrix, and a fraction of its memory.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby, product
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...solvers.blocks import blocks
from .bundles import BundleLayout
from .loops import BUNDLE_BYTES, REGISTERS, Bundle, Integer, LoopBody
from .programs import Address, LoopCall, Scratch, Values

_MOST_PAIRS = min(9, (REGISTERS - 4) // 2)  # of functions, whose amplitudes stay in the registers
_WIDEST = 24  # functions of one table
_ROWS = 6  # that are expanded together, so that their sums overlap


class Part(NamedTuple):
    """The name of a real table of `width` functions, and that of a phase for each row if it has one."""

    table: str
    width: int
    phases: str | None = None


Parts = tuple[Part, ...]


def projector_parts(factors: Sequence[tuple[Array, Array]]) -> tuple[Parts, Values]:
    """From each atom's table and phases."""
    parts, values, known = list[Part](), Values(), dict[int, Parts]()
    for atom, (table, phases) in enumerate(factors):
        if id(table) not in known:
            known[id(table)], tables = _narrow(f"projectors_{atom}", table)
            values |= tables
        values[f"phases_{atom}"] = np.concatenate([phases, np.zeros(_ROWS, phases.dtype)])
        parts += [Part(part.table, part.width, f"phases_{atom}") for part in known[id(table)]]
    return tuple(parts), values


def ket_parts(name: str, kets: Array) -> tuple[Parts, Values]:
    """The real and the imaginary part of a ket are functions of their own."""
    return _narrow(name, np.ascontiguousarray(kets).view(kets.real.dtype))


def separable_calls(layout: BundleLayout, parts: Parts) -> list[LoopCall]:
    """They add B D B† of the scratch "states" to "images", where D is "couplings" and B has that many "waves"."""
    count = layout.components * sum(part.width for part in parts)
    amplitudes, coupled = (Scratch(name, count) for name in ("amplitudes", "coupled"))

    def of_all(write: Callable[..., None], states: str, weights: Scratch) -> list[LoopCall]:
        return [
            call
            for s in range(layout.components)
            for call in _calls(write, layout, "waves", parts, layout.room(states, s), weights, s)
        ]

    mixes, first = [], 0
    for _, own in groupby(parts, lambda part: part.phases):  # D stays within an atom
        size, block = layout.components * sum(part.width for part in own), first * (count + 1) * layout.dtype.itemsize
        ends = Address(amplitudes, first * BUNDLE_BYTES), Address(coupled, first * BUNDLE_BYTES)
        mixes.append(LoopCall(_mix, layout.dtype, size, Address("couplings", block), count, *ends))
        first += size
    return [*of_all(_project, "states", amplitudes), *mixes, *of_all(_add_expanded, "images", coupled)]


def add_projected(
    layout: BundleLayout, target: Address, kets: Parts, weights: Address | Array, source: Address
) -> list[LoopCall]:
    """target += Σ_n |ket_n⟩ w_n ⟨ket_n|source⟩, with a bundle of real `weights` for each ket."""
    amplitudes, whole = Scratch("amplitudes", sum(part.width for part in kets)), layout._replace(components=1)
    return [
        *_calls(_project, whole, "rows", kets, source, amplitudes),
        LoopCall(_weigh, layout.dtype, amplitudes.bundles // 2, amplitudes, weights),
        *_calls(_add_expanded, whole, "rows", kets, target, amplitudes),
    ]


def _calls(
    write: Callable[..., None],
    layout: BundleLayout,
    rows: str,
    parts: Parts,
    states: Address,
    amplitudes: Scratch,
    component: int = 0,
) -> list[LoopCall]:
    calls, first = [], component
    for table, width, phases in parts:
        kind = {"width": width, "stride": layout.components * BUNDLE_BYTES, "phased": phases is not None}
        arrays = phases or 0, table, states, Address(amplitudes, first * BUNDLE_BYTES)
        calls.append(LoopCall(write, layout.dtype, rows, *arrays, Scratch("weights", _WIDEST), **kind))
        first += width * layout.components
    return calls


def _narrow(name: str, table: Array) -> tuple[Parts, Values]:
    """A table holds its `_strips` one after another. Zeros make its functions even, and end each strip."""
    (rows, count), parts, values = table.shape, list[Part](), Values()
    for pairs in blocks((count + 1) // 2, _WIDEST // 2):
        functions = table[:, 2 * pairs.start : 2 * pairs.stop]
        parts.append(part := Part(f"{name}_{pairs.start}", functions.shape[1]))
        values[part.table] = room = np.zeros((pairs.stop - pairs.start, 2 * (rows + _ROWS)), table.dtype)
        for strip in _strips(part.width):
            own = functions[:, 2 * strip.start : 2 * strip.stop]
            room[strip].reshape(rows + _ROWS, -1)[:rows, : own.shape[1]] = own
    return tuple(parts), values


def _strips(width: int) -> list[slice]:
    """Ranges of pairs of functions. One load of a pair serves two products: with a number, and with it `swapped`."""
    return blocks((width + 1) // 2, _MOST_PAIRS)


def _pair(
    body: LoopBody, table: Integer, rows: Integer, strip: slice, row: Integer, later: int, pair: Integer | int
) -> Bundle:
    """Of the row that comes so many `later`. `pair` counts within the strip."""
    count, size = strip.stop - strip.start, body.number_bytes
    first = table + (rows + _ROWS) * (strip.start * size) + row * (count * size)
    return body.pair(first + pair * size + later * count * size)


def _project(
    body: LoopBody,
    rows: Integer,
    phases: Integer,
    table: Integer,
    states: Integer,
    amplitudes: Integer,
    *,
    width: int,
    stride: int,
    phased: bool,
) -> None:
    def add(strip: slice, turn: Integer, *sums: Bundle) -> list[Bundle]:
        row = rows.backwards(turn)
        value, added = body.load(states + row * stride), list[Bundle]()
        value = value.times(*body.number(phases + row * body.number_bytes), conjugate=True) if phased else value
        swapped = value.swapped()
        for n, (straight, crossed) in enumerate(zip(sums[::2], sums[1::2], strict=True)):
            pair = _pair(body, table, rows, strip, row, 0, n)
            added += [straight + value * pair, crossed + swapped * pair]
        return added

    for strip in _strips(width):
        sums = body.repeat(rows, partial(add, strip), [body.zero()] * 2 * (strip.stop - strip.start))
        for p in range(2 * strip.start, min(2 * strip.stop, width)):
            straight, crossed = sums[p // 2 * 2 - 2 * strip.start], sums[(p | 1) - 2 * strip.start].swapped()
            real, imaginary = (crossed, straight) if p % 2 else (straight, crossed)
            body.store(amplitudes + p * stride, real.with_imaginary(imaginary))


def _add_expanded(
    body: LoopBody,
    rows: Integer,
    phases: Integer,
    table: Integer,
    states: Integer,
    amplitudes: Integer,
    weights: Integer,
    *,
    width: int,
    stride: int,
    phased: bool,
) -> None:
    for p in range(0, width, 2):
        even, odd = (body.load(amplitudes + n * stride) if n < width else body.zero() for n in (p, p + 1))
        body.store(weights + p * BUNDLE_BYTES, even.with_imaginary(odd))
        body.store(weights + (p + 1) * BUNDLE_BYTES, odd.with_imaginary(even).swapped())

    def add_pair(strip: slice, row: Integer, n: Integer, *sums: Bundle) -> list[Bundle]:
        both = [body.load(weights + ((n + strip.start) * 2 + p) * BUNDLE_BYTES) for p in (0, 1)]
        pairs = [_pair(body, table, rows, strip, row, later, n) for later in range(_ROWS)]
        return [total + weight * pair for total, (pair, weight) in zip(sums, product(pairs, both), strict=True)]

    def add(turn: Integer) -> None:
        row, sums = turn * _ROWS, [body.zero()] * 2 * _ROWS
        for strip in _strips(width):
            sums = body.repeat(strip.stop - strip.start, partial(add_pair, strip, row), sums)
        for later, (straight, crossed) in enumerate(zip(sums[::2], sums[1::2], strict=True)):
            value = straight + crossed.swapped()
            value = value.times(*body.number(phases + (row + later) * body.number_bytes)) if phased else value
            body.add(states + (row + later) * stride, value)

    body.repeat((rows + (_ROWS - 1)) // _ROWS, add)


def _mix(
    body: LoopBody, count: Integer, matrix: Integer, row_length: Integer, source: Integer, target: Integer
) -> None:
    def row(i: Integer) -> None:
        def add(j: Integer, total: Bundle) -> list[Bundle]:
            element = body.number(matrix + (i * row_length + j) * body.number_bytes)
            return [total + body.load(source + j * BUNDLE_BYTES).times(*element)]

        body.store(target + i * BUNDLE_BYTES, *body.repeat(count, add, [body.zero()]))

    body.repeat(count, row)


def _weigh(body: LoopBody, kets: Integer, amplitudes: Integer, weights: Integer) -> None:
    """From the amplitudes on each ket's two parts, to what multiplies those parts."""

    def weigh(ket: Integer) -> None:
        real, imaginary = (amplitudes + (ket * 2 + part) * BUNDLE_BYTES for part in (0, 1))
        weighted = (body.load(real) - body.load(imaginary).times_number(1j)) * body.load(weights + ket * BUNDLE_BYTES)
        body.store(real, weighted)
        body.store(imaginary, weighted.times_number(1j))

    body.repeat(kets, weigh)
