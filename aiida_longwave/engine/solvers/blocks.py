"""Arithmetic on blocks of complex column vectors, done on their real views where that is faster."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ..arrays import Array

Spread = Callable[[Callable[[Any], Any], Any], Iterable[Any]]  # `map`, perhaps on several threads
Operator = Callable[[Array], Array]


def blocks(count: int, size: int) -> list[slice]:
    """Slices of at most `size` (and at least one), as equal as they can be."""
    parts = -(-count // max(size, 1))
    return [slice(count * part // parts, count * (part + 1) // parts) for part in range(parts)]


def real_view(vectors: Array) -> Array:
    return np.ascontiguousarray(vectors).view(vectors.real.dtype)


def by_column(vectors: Array) -> Array:
    """The same, with each column in one piece. numpy is then quick with factors that depend on the row."""
    return np.ascontiguousarray(vectors.swapaxes(-1, -2)).swapaxes(-1, -2)


def column_after_column(vectors: Array) -> Array:
    """The last two axes as one. It is no copy for vectors that lie `by_column`."""
    return vectors.swapaxes(-1, -2).reshape(*vectors.shape[:-2], -1)


def column_dots(left: Array, right: Array) -> Array:
    """Re ⟨left_j|right_j⟩."""
    sums = np.einsum("gj,gj->j", real_view(left), real_view(right))
    return sums[::2] + sums[1::2]


def scale_rows(factors: Array, vectors: Array) -> Array:
    """Real `factors` times complex `vectors`. The factors are one column, or two for each vector."""
    return (factors * real_view(vectors)).view(vectors.dtype)


def scale_columns(factors: Array, vectors: Array) -> Array:
    return (real_view(vectors) * factors.repeat(2)).view(vectors.dtype)


def overlaps(left: Array, right: Array) -> Array:
    """left† right. The smaller of the two is conjugated."""
    return left.conj().T @ right if left.size <= right.size else (left.T @ right.conj()).conj()
