"""States as the compiled loops hold them: a few side by side, with one bundle for each plane wave."""

from math import prod

import numpy as np

from ..arrays import Array
from .compiler import compiled
from .loops import BUNDLE_BYTES, Bundle, Code, Integer, lanes

# After the bundles of the plane waves come two more: one of zeros to read for a wave that is absent, and one to write.
ZERO, DISCARD = -2, -1


def empty_bundles(dtype: np.dtype, *shape: int) -> Array:
    """On the boundaries of the cache's lines."""
    raw = np.empty((prod(shape) + 1) * BUNDLE_BYTES, np.uint8)
    start = -raw.ctypes.data % BUNDLE_BYTES
    return raw[start : start - BUNDLE_BYTES].view(dtype).reshape(*shape, lanes(dtype))


def groups(columns: int, dtype: np.dtype) -> list[slice]:
    """The columns that share a bundle."""
    return [slice(start, start + lanes(dtype)) for start in range(0, columns, lanes(dtype))]


def bundled(states: Array, components: int = 1) -> Array:
    """Shape (components, plane waves + 2, lanes), from one group of columns. What they leave free holds zeros."""
    bundles = empty_bundles(states.dtype, components, len(states) // components + 2)
    bundles.view(np.uint8)[:, ZERO if states.shape[1] == bundles.shape[2] else 0 :] = 0
    for component in range(components):
        _copy_columns(bundles[component], states[component::components])
    return bundles


def unbundle(states: Array, bundles: Array) -> None:
    """Writes into `states`."""
    for component in range(len(bundles)):
        _copy_columns(states[component :: len(bundles)], bundles[component])


def by_lane(values: Array, dtype: np.dtype) -> Array:
    """A bundle that holds a real value for each state, in both of its parts."""
    bundle = np.zeros(2 * lanes(dtype), dtype.char.lower())
    bundle[: 2 * len(values)] = values.repeat(2)
    return bundle


def dots(left: Array, right: Array) -> Array:
    """Re ⟨left|right⟩ of each state."""
    sums = np.empty(left.shape[-1], left.dtype)
    compiled(_dots, left.dtype)(left.nbytes // BUNDLE_BYTES, left, right, sums)
    return sums.real + sums.imag


def add_scaled(target: Array, factors: Array, source: Array) -> None:
    """With a real factor for each state."""
    compiled(_add_scaled, target.dtype)(target.nbytes // BUNDLE_BYTES, target, by_lane(factors, target.dtype), source)


def add_diagonal(target: Array, by_wave: Array, by_state: Array, source: Array, inverse: bool = False) -> None:
    """target += (by_wave + by_state) source, or source over that sum. `by_state` comes from `by_lane`."""
    loop = compiled(_add_diagonal, target.dtype, inverse=inverse)
    for component in range(len(target)):
        loop(len(by_wave), target[component], by_wave, by_state, source[component])


def _copy_columns(target: Array, source: Array) -> None:
    """As far as both reach. numpy is slow for such short rows."""
    (rows, columns), dtype = map(min, target.shape, source.shape), target.dtype
    whole = columns == lanes(dtype) and target.strides[1] == source.strides[1] == dtype.itemsize
    numbers = columns if whole else 1
    compiled(_copy, dtype, numbers=numbers)(rows, columns // numbers, target, *target.strides, source, *source.strides)


def _copy(
    code: Code,
    rows: Integer,
    columns: Integer,
    target: Integer,
    target_row: Integer,
    target_column: Integer,
    source: Integer,
    source_row: Integer,
    source_column: Integer,
    *,
    numbers: int,
) -> None:
    def copy_row(row: Integer) -> None:
        into, out_of = target + row * target_row, source + row * source_row
        code.repeat(
            columns, lambda j: code.store(into + j * target_column, code.load(out_of + j * source_column, numbers))
        )

    code.repeat(rows, copy_row)


def _dots(code: Code, rows: Integer, left: Integer, right: Integer, sums: Integer) -> None:
    def add(turn: Integer, total: Bundle) -> list[Bundle]:
        place = rows.backwards(turn) * BUNDLE_BYTES
        return [total + code.load(left + place) * code.load(right + place)]

    code.store(sums, *code.repeat(rows, add, [code.zero()]))


def _add_scaled(code: Code, rows: Integer, target: Integer, factors: Integer, source: Integer) -> None:
    factor = code.load(factors)
    code.repeat(
        rows, lambda row: code.add(target + row * BUNDLE_BYTES, factor * code.load(source + row * BUNDLE_BYTES))
    )


def _add_diagonal(
    code: Code, rows: Integer, target: Integer, by_wave: Integer, by_state: Integer, source: Integer, *, inverse: bool
) -> None:
    offsets = code.load(by_state)

    def add(row: Integer) -> None:
        diagonal, value = code.real(by_wave + row * code.real_bytes) + offsets, code.load(source + row * BUNDLE_BYTES)
        code.add(target + row * BUNDLE_BYTES, value / diagonal if inverse else value * diagonal)

    code.repeat(rows, add)
