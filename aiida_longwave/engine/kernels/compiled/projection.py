"""Projections of bundles of states on a set of functions: the pseudopotential's projectors, or other states.

A projector is an atom's phase times a real function that all atoms of an element share. Kept apart, the two need half
the arithmetic of a complex matrix, and a fraction of its memory.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...solvers.blocks import blocks
from .bundles import BundleLayout
from .loops import BUNDLE_BYTES, REGISTERS, Bundle, Integer, LoopBody
from .programs import Address, LoopCall, Scratch, Values

_WIDEST = min(18, REGISTERS - 3)  # functions, whose amplitudes stay in the registers


class Part(NamedTuple):
    """The name of a real table, (rows, `width` functions), and that of a phase for each row if it has one."""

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
        values[f"phases_{atom}"] = phases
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

    mix = LoopCall(_mix, layout.dtype, count, "couplings", amplitudes, coupled)
    return [*of_all(_project, "states", amplitudes), mix, *of_all(_add_expanded, "images", coupled)]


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
        calls.append(LoopCall(write, layout.dtype, rows, *arrays, **kind))
        first += width * layout.components
    return calls


def _narrow(name: str, table: Array) -> tuple[Parts, Values]:
    tables = {f"{name}_{part.start}": np.ascontiguousarray(table[:, part]) for part in blocks(table.shape[1], _WIDEST)}
    return tuple(Part(name, table.shape[1]) for name, table in tables.items()), Values(tables)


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
    def add(turn: Integer, *sums: Bundle) -> list[Bundle]:
        row = rows.backwards(turn)
        value, functions = body.load(states + row * stride), table + row * (width * body.real_bytes)
        value = value.times(*body.number(phases + row * body.number_bytes), conjugate=True) if phased else value
        return [total + value * body.real(functions + p * body.real_bytes) for p, total in enumerate(sums)]

    for p, total in enumerate(body.repeat(rows, add, [body.zero()] * width)):
        body.store(amplitudes + p * stride, total)


def _add_expanded(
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
    weights = [body.load(amplitudes + p * stride) for p in range(width)]

    def add(row: Integer) -> None:
        functions = table + row * (width * body.real_bytes)
        terms = [weight * body.real(functions + p * body.real_bytes) for p, weight in enumerate(weights)]
        chains = [sum(terms[first + 3 :: 3], terms[first]) for first in range(min(3, width))]  # their additions overlap
        value = sum(chains[1:], chains[0])
        value = value.times(*body.number(phases + row * body.number_bytes)) if phased else value
        body.add(states + row * stride, value)

    body.repeat(rows, add)


def _mix(body: LoopBody, count: Integer, matrix: Integer, source: Integer, target: Integer) -> None:
    def row(i: Integer) -> None:
        def add(j: Integer, total: Bundle) -> list[Bundle]:
            element = body.number(matrix + (i * count + j) * body.number_bytes)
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
