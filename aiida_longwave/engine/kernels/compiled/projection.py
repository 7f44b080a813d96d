"""Projections of bundles of states on a set of functions: the pseudopotential's projectors, or other states.

A projector is an atom's phase times a real function that all atoms of an element share. Kept apart, the two need half
the arithmetic of a complex matrix, and a fraction of its memory.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ...arrays import Array
from ...solvers.blocks import blocks
from .bundles import BundleLayout
from .loops import BUNDLE_BYTES, REGISTERS, Bundle, Integer, LoopBody
from .programs import Address, LoopCall, Scratch

_WIDEST = min(18, REGISTERS - 3)  # functions, whose amplitudes stay in the registers


def separable_calls(layout: BundleLayout, factors: Sequence[tuple[Array, Array]], couplings: Array) -> list[LoopCall]:
    """They add B D B† of the scratch "states" to "images"."""
    narrow = {id(table): _narrow(table) for table, _ in factors}
    parts = [(part, phase) for table, phase in factors for part in narrow[id(table)]]
    amplitudes, coupled = (Scratch(name, len(couplings)) for name in ("amplitudes", "coupled"))

    def of_all(write: Callable[..., None], states: str, weights: Scratch) -> list[LoopCall]:
        return [
            call
            for s in range(layout.components)
            for call in _calls(write, parts, layout.component(layout.room(states), s), weights, layout, s)
        ]

    mix = LoopCall(_mix, layout.dtype, len(couplings), couplings, amplitudes, coupled)
    return [*of_all(_project, "states", amplitudes), mix, *of_all(_add_expanded, "images", coupled)]


def add_projected(
    layout: BundleLayout, target: Scratch, kets: Array, weights: Address | Array, source: Scratch
) -> list[LoopCall]:
    """target += Σ_n |ket_n⟩ w_n ⟨ket_n|source⟩, with a bundle of real `weights` for each ket.

    The real and the imaginary part of a ket are functions of their own.
    """
    tables = _narrow(layout.padded(kets.astype(layout.dtype, copy=False)).view(layout.dtype.char.lower()))
    parts, amplitudes = [(table, None) for table in tables], Scratch("amplitudes", 2 * kets.shape[1])
    whole = BundleLayout(layout.rows, 1, layout.dtype)
    return [
        *_calls(_project, parts, source, amplitudes, whole),
        LoopCall(_weigh, layout.dtype, kets.shape[1], amplitudes, weights),
        *_calls(_add_expanded, parts, target, amplitudes, whole),
    ]


def _calls(
    write: Callable[..., None],
    parts: Sequence[tuple[Array, Array | None]],
    states: Address | Scratch,
    amplitudes: Scratch,
    layout: BundleLayout,
    component: int = 0,
) -> list[LoopCall]:
    """Each part is a real table, (rows, functions), with a phase for each row or with none."""
    calls, first = [], component
    for table, phases in parts:
        kind = {"width": table.shape[1], "stride": layout.components * BUNDLE_BYTES, "phased": phases is not None}
        arrays = 0 if phases is None else phases, table, states, Address(amplitudes, first * BUNDLE_BYTES)
        calls.append(LoopCall(write, layout.dtype, len(table), *arrays, **kind))
        first += table.shape[1] * layout.components
    return calls


def _narrow(table: Array) -> list[Array]:
    return [np.ascontiguousarray(table[:, part]) for part in blocks(table.shape[1], _WIDEST)]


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
        value, functions = body.load(states + row * BUNDLE_BYTES), table + row * (width * body.real_bytes)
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
        body.add(states + row * BUNDLE_BYTES, value)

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
