"""States as the compiled loops hold them: a few side by side, with one bundle for each plane wave."""

from math import prod

import numpy as np

from ..arrays import Array
from .compiler import compiled
from .loops import BUNDLE_BYTES, Code, Integer, lanes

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


def bundled(states: Array) -> Array:
    """From one group of columns, with any strides. Places that they leave free hold zeros."""
    bundles = empty_bundles(states.dtype, len(states) + 2)
    bundles[ZERO if states.shape[1] == bundles.shape[1] else 0 :].view(np.uint8).fill(0)
    copy_columns(bundles, states)
    return bundles


def copy_columns(target: Array, source: Array) -> None:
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
