"""Projections of bundles of states on a set of functions: the pseudopotential's projectors, or other states.

A projector is an atom's phase times a real function that all atoms of an element share. Kept apart, the two need half
the arithmetic of a complex matrix, and a fraction of its memory.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ..arrays import Array
from ..solvers.blocks import blocks
from ..terms.separable import Separable
from .bundles import Layout
from .loops import BUNDLE_BYTES, REGISTERS, Bundle, Code, Integer
from .programs import Place, Scratch, Step

_WIDEST = min(18, REGISTERS - 3)  # functions, whose amplitudes stay in the registers


class SeparablePotential:
    """B D B† at one k-point. `matrix` is D, and `steps` add its action on the scratch "states" to "images"."""

    def __init__(self, separable: Separable, miller: Array, momenta: Array, layout: Layout) -> None:
        tables, phases = separable.factors(miller, momenta, 0, layout.dtype)
        shared = {symbol: _narrow(table[0].T) for symbol, table in tables.items()}
        atoms = zip(separable.symbols, phases, strict=True)
        self._parts = [(table, phase) for symbol, phase in atoms for table in shared.get(symbol, ())]
        self.matrix, self._waves = separable.matrix(layout.dtype), layout.waves
        amplitudes, coupled = (Scratch(name, len(self.matrix)) for name in ("amplitudes", "coupled"))

        def of_all(write: Callable[..., None], states: str, weights: Scratch) -> list[Step]:
            return [
                step
                for s in range(layout.components)
                for step in _steps(write, self._parts, layout.component(layout.room(states), s), weights, layout, s)
            ]

        mix = Step(_mix, layout.dtype, len(self.matrix), self.matrix, amplitudes, coupled)
        self.steps = [*of_all(_project, "states", amplitudes), mix, *of_all(_add_expanded, "images", coupled)]

    def kets(self, waves: int | None = None) -> Array:
        """B, in the slowest `waves` plane waves."""
        columns = [phase[:waves, None] * table[:waves] for table, phase in self._parts]
        return np.hstack([np.empty((self._waves, 0), self.matrix.dtype)[:waves], *columns])


def add_projected(layout: Layout, target: Scratch, kets: Array, weights: Place | Array, source: Scratch) -> list[Step]:
    """target += Σ_n |ket_n⟩ w_n ⟨ket_n|source⟩, with a bundle of real `weights` for each ket.

    The real and the imaginary part of a ket are functions of their own.
    """
    tables = _narrow(layout.padded(kets.astype(layout.dtype, copy=False)).view(layout.dtype.char.lower()))
    parts, amplitudes = [(table, None) for table in tables], Scratch("amplitudes", 2 * kets.shape[1])
    whole = Layout(layout.rows, 1, layout.dtype)
    return [
        *_steps(_project, parts, source, amplitudes, whole),
        Step(_weigh, layout.dtype, kets.shape[1], amplitudes, weights),
        *_steps(_add_expanded, parts, target, amplitudes, whole),
    ]


def _steps(
    write: Callable[..., None],
    parts: Sequence[tuple[Array, Array | None]],
    states: Place | Scratch,
    amplitudes: Scratch,
    layout: Layout,
    component: int = 0,
) -> list[Step]:
    """Each part is a real table, (rows, functions), with a phase for each row or with none."""
    steps, first = [], component
    for table, phases in parts:
        kind = {"width": table.shape[1], "stride": layout.components * BUNDLE_BYTES, "phased": phases is not None}
        arrays = 0 if phases is None else phases, table, states, Place(amplitudes, first * BUNDLE_BYTES)
        steps.append(Step(write, layout.dtype, len(table), *arrays, **kind))
        first += table.shape[1] * layout.components
    return steps


def _narrow(table: Array) -> list[Array]:
    return [np.ascontiguousarray(table[:, part]) for part in blocks(table.shape[1], _WIDEST)]


def _project(
    code: Code,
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
        value, functions = code.load(states + row * BUNDLE_BYTES), table + row * (width * code.real_bytes)
        value = value.times(*code.number(phases + row * code.number_bytes), conjugate=True) if phased else value
        return [total + value * code.real(functions + p * code.real_bytes) for p, total in enumerate(sums)]

    for p, total in enumerate(code.repeat(rows, add, [code.zero()] * width)):
        code.store(amplitudes + p * stride, total)


def _add_expanded(
    code: Code,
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
    weights = [code.load(amplitudes + p * stride) for p in range(width)]

    def add(row: Integer) -> None:
        functions = table + row * (width * code.real_bytes)
        terms = [weight * code.real(functions + p * code.real_bytes) for p, weight in enumerate(weights)]
        chains = [sum(terms[first + 3 :: 3], terms[first]) for first in range(min(3, width))]  # their additions overlap
        value = sum(chains[1:], chains[0])
        value = value.times(*code.number(phases + row * code.number_bytes)) if phased else value
        code.add(states + row * BUNDLE_BYTES, value)

    code.repeat(rows, add)


def _mix(code: Code, count: Integer, matrix: Integer, source: Integer, target: Integer) -> None:
    def row(i: Integer) -> None:
        def add(j: Integer, total: Bundle) -> list[Bundle]:
            element = code.number(matrix + (i * count + j) * code.number_bytes)
            return [total + code.load(source + j * BUNDLE_BYTES).times(*element)]

        code.store(target + i * BUNDLE_BYTES, *code.repeat(count, add, [code.zero()]))

    code.repeat(count, row)


def _weigh(code: Code, kets: Integer, amplitudes: Integer, weights: Integer) -> None:
    """From the amplitudes on each ket's two parts, to what multiplies those parts."""

    def weigh(ket: Integer) -> None:
        real, imaginary = (amplitudes + (ket * 2 + part) * BUNDLE_BYTES for part in (0, 1))
        weighted = (code.load(real) - code.load(imaginary).times_number(1j)) * code.load(weights + ket * BUNDLE_BYTES)
        code.store(real, weighted)
        code.store(imaginary, weighted.times_number(1j))

    code.repeat(kets, weigh)
