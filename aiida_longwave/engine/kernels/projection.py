"""Projections of bundles of states on a set of functions: the pseudopotential's projectors, or other states.

A projector is an atom's phase times a real function that all atoms of an element share. Kept apart, the two need half
the arithmetic of a complex matrix, and a fraction of its memory.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ..arrays import Array
from ..solvers.blocks import blocks
from ..terms.separable import Separable
from .compiler import compiled
from .loops import BUNDLE_BYTES, Bundle, Code, Integer
from .programs import Moving, Program, Step

_WIDEST = 18  # functions, whose amplitudes stay in the registers


class _RealFunctions:
    """Each part is a contiguous real table, (rows, functions), with a phase for each row or with none."""

    def __init__(self, parts: Sequence[tuple[Array, Array | None]], dtype: np.dtype) -> None:
        *starts, self.count = np.cumsum([0, *(table.shape[1] for table, _ in parts)]).tolist()

        def step(write: Callable[..., None], table: Array, phases: Array | None, start: int) -> Step:
            loop = compiled(write, dtype, width=table.shape[1], phased=phases is not None)
            arrays = Moving(table), Moving("states"), Moving("amplitudes", offset=start * BUNDLE_BYTES)
            return Step(loop, [len(table), 0 if phases is None else Moving(phases), *arrays])

        self.project, self.add_expanded = (
            Program([step(write, *part, start) for part, start in zip(parts, starts, strict=True)]).run
            for write in (_project, _add_expanded)
        )


class SeparablePotential:
    """B D B† at one k-point. `matrix` is D."""

    def __init__(self, separable: Separable, miller: Array, momenta: Array, dtype: np.dtype) -> None:
        tables, phases = separable.factors(miller, momenta, 0, dtype)
        shared = {symbol: _narrow(table[0].T) for symbol, table in tables.items()}
        atoms = zip(separable.symbols, phases, strict=True)
        self._parts = [(table, phase) for symbol, phase in atoms for table in shared.get(symbol, ())]
        self._functions, self._waves = _RealFunctions(self._parts, dtype), len(miller)
        self.matrix = separable.matrix(dtype)

    def kets(self, waves: int | None = None) -> Array:
        """B, in the slowest `waves` plane waves."""
        columns = [phase[:waves, None] * table[:waves] for table, phase in self._parts]
        return np.hstack([np.empty((self._waves, 0), self.matrix.dtype)[:waves], *columns])

    def add_applied(self, target: Array, states: Array) -> None:
        components, _, lanes = states.shape
        amplitudes = np.empty((components, self._functions.count, lanes), states.dtype)
        for component in range(components):
            self._functions.project(states=states[component], amplitudes=amplitudes[component])
        coupled = (self.matrix @ amplitudes.swapaxes(0, 1).reshape(-1, lanes)).reshape(-1, components, lanes)
        for component in range(components):
            self._functions.add_expanded(states=target[component], amplitudes=coupled[:, component].copy())


class Kets:
    """Some states, (rows, count). Their real and their imaginary parts are functions of their own."""

    def __init__(self, states: Array, components: int) -> None:
        waves, count = len(states) // components, states.shape[1]
        padded = np.zeros((components, waves + 2, count), states.dtype)  # as bundles are
        padded[:, :waves] = states.reshape(waves, components, count).swapaxes(0, 1)
        parts = padded.reshape(components * (waves + 2), count).view(states.real.dtype)
        self._functions = _RealFunctions([(table, None) for table in _narrow(parts)], states.dtype)

    def amplitudes(self, states: Array) -> Array:
        """⟨ket|state⟩, shape (count, lanes)."""
        parts = np.empty((self._functions.count, states.shape[-1]), states.dtype)
        self._functions.project(states=states, amplitudes=parts)
        return parts[::2] - 1j * parts[1::2]

    def add_expanded(self, target: Array, amplitudes: Array) -> None:
        parts = np.empty((self._functions.count, target.shape[-1]), target.dtype)
        parts[::2], parts[1::2] = amplitudes, 1j * amplitudes
        self._functions.add_expanded(states=target, amplitudes=parts)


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
    phased: bool,
) -> None:
    def add(turn: Integer, *sums: Bundle) -> list[Bundle]:
        row = rows.backwards(turn)
        value, functions = code.load(states + row * BUNDLE_BYTES), table + row * (width * code.real_bytes)
        value = value.times(*code.number(phases + row * code.number_bytes), conjugate=True) if phased else value
        return [total + value * code.real(functions + p * code.real_bytes) for p, total in enumerate(sums)]

    for p, total in enumerate(code.repeat(rows, add, [code.zero()] * width)):
        code.store(amplitudes + p * BUNDLE_BYTES, total)


def _add_expanded(
    code: Code,
    rows: Integer,
    phases: Integer,
    table: Integer,
    states: Integer,
    amplitudes: Integer,
    *,
    width: int,
    phased: bool,
) -> None:
    weights = [code.load(amplitudes + p * BUNDLE_BYTES) for p in range(width)]

    def add(row: Integer) -> None:
        functions = table + row * (width * code.real_bytes)
        terms = [weight * code.real(functions + p * code.real_bytes) for p, weight in enumerate(weights)]
        chains = [sum(terms[first + 3 :: 3], terms[first]) for first in range(min(3, width))]  # their additions overlap
        value = sum(chains[1:], chains[0])
        value = value.times(*code.number(phases + row * code.number_bytes)) if phased else value
        code.add(states + row * BUNDLE_BYTES, value)

    code.repeat(rows, add)
