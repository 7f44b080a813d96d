"""The separable potential B D B† on bundles of states.

B is an atom's phase times real functions that all atoms of an element share. Kept apart, they need half the arithmetic
of complex matrices, and a fraction of their memory.
"""

from collections.abc import Callable

import numpy as np

from ..arrays import Array
from ..solvers.blocks import blocks
from ..terms.separable import Separable
from .bundles import empty_bundles
from .compiler import compiled
from .loops import BUNDLE_BYTES, Bundle, Code, Integer
from .programs import Moving, Program, Step

_MOST_PROJECTORS = 18  # whose amplitudes stay in the registers


class Projection:
    """At one k-point. `matrix` is D."""

    def __init__(self, separable: Separable, miller: Array, momenta: Array, dtype: np.dtype) -> None:
        tables, phases = separable.factors(miller, momenta, 0, dtype)
        shared = {
            symbol: [np.ascontiguousarray(table[0, part].T) for part in blocks(table.shape[1], _MOST_PROJECTORS)]
            for symbol, table in tables.items()
        }
        atoms = zip(separable.symbols, phases, strict=True)
        self._parts = [(phase, table) for symbol, phase in atoms for table in shared.get(symbol, ())]
        *starts, self.count = np.cumsum([0, *(table.shape[1] for _, table in self._parts)]).tolist()
        self.matrix, self._waves = separable.matrix(dtype), len(miller)

        def step(write: Callable[..., None], phase: Array, table: Array, start: int) -> Step:
            arrays = Moving(phase), Moving(table), Moving("states"), Moving("amplitudes", offset=start * BUNDLE_BYTES)
            return Step(compiled(write, dtype, width=table.shape[1]), [len(table), *arrays])

        self._project, self._expand = (
            Program([step(write, *part, start) for part, start in zip(self._parts, starts, strict=True)])
            for write in (_project, _expand)
        )

    def kets(self, waves: int | None = None) -> Array:
        """B, in the slowest `waves` plane waves."""
        columns = [phase[:waves, None] * table[:waves] for phase, table in self._parts]
        return np.hstack([np.empty((self._waves, 0), self.matrix.dtype)[:waves], *columns])

    def amplitudes(self, states: Array) -> Array:
        """B† states."""
        self._project.run(states=states, amplitudes=(amplitudes := empty_bundles(states.dtype, self.count)))
        return amplitudes

    def add_expanded(self, states: Array, amplitudes: Array) -> None:
        """states += B amplitudes."""
        self._expand.run(states=states, amplitudes=amplitudes)


def _project(
    code: Code, waves: Integer, phases: Integer, table: Integer, states: Integer, amplitudes: Integer, *, width: int
) -> None:
    real = code.number_bytes // 2

    def add(turn: Integer, *sums: Bundle) -> list[Bundle]:
        wave = waves + (turn + 1) * -1  # the small terms of the fast waves first, or rounding would lose them
        value = code.load(states + wave * BUNDLE_BYTES).times(*code.number(phases + wave * 2 * real), conjugate=True)
        row = table + wave * (width * real)
        return [total + value * code.real(row + p * real) for p, total in enumerate(sums)]

    for p, total in enumerate(code.repeat(waves, add, [code.zero()] * width)):
        code.store(amplitudes + p * BUNDLE_BYTES, total)


def _expand(
    code: Code, waves: Integer, phases: Integer, table: Integer, states: Integer, amplitudes: Integer, *, width: int
) -> None:
    real, weights = code.number_bytes // 2, [code.load(amplitudes + p * BUNDLE_BYTES) for p in range(width)]

    def add(wave: Integer) -> None:
        row, place = table + wave * (width * real), states + wave * BUNDLE_BYTES
        terms = [weight * code.real(row + p * real) for p, weight in enumerate(weights)]
        chains = [sum(terms[first + 3 :: 3], terms[first]) for first in range(min(3, width))]  # their additions overlap
        code.store(place, code.load(place) + sum(chains[1:], chains[0]).times(*code.number(phases + wave * 2 * real)))

    code.repeat(waves, add)
