"""States as the compiled loops hold them: a few side by side, with one bundle for each row."""

from functools import cache
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from .loops import BUNDLE_BYTES, Integer, LoopBody, lanes
from .programs import Address, LoopCall, Scratch, Values


class BundleLayout(NamedTuple):
    """Of states with up to `capacity` rows. Its methods give calls for a `Program`, which is given the "rows"."""

    capacity: int
    components: int
    dtype: np.dtype

    def room(self, name: str, component: int = 0) -> Address:
        """Before it there is one more plane wave, which stands for those that are absent."""
        return Address(Scratch(name, self.components + self.capacity), (self.components + component) * BUNDLE_BYTES)

    def gather(self, target: Address, name: str, width: int = 1) -> LoopCall:
        """From the `columns` of this name, `width` neighbouring numbers each. Lanes that stay free hold zeros."""
        return LoopCall(_copy, self.dtype, "rows", target, *_names(name), inwards=True, width=width)

    def scatter(self, name: str, source: Address, width: int = 1) -> LoopCall:
        return LoopCall(_copy, self.dtype, "rows", source, *_names(name), inwards=False, width=width)

    def diagonal(
        self, target: Address, by_row: str, by_lane: Address | str, source: Address, inverse: bool
    ) -> LoopCall:
        """target += (by_row + by_lane) source; or with `inverse`, target = source over that real sum."""
        return LoopCall(_diagonal, self.dtype, "rows", target, by_row, by_lane, source, inverse=inverse)


def capacity(count: int) -> int:
    """Room that most k-points share, and with it their programs. Strides of a power of two would clash in the cache.

    A loop may go a few rows beyond the last.
    """
    return 2 ** count.bit_length() + 15


def columns(name: str, states: Array) -> Values:
    """One group of columns, with any strides, as a run takes it. For pairs, the first of each."""
    (first, row_stride, column_stride, count), strides = _names(name), states.strides
    return {first: states, row_stride: strides[0], column_stride: strides[1], count: states.shape[1]}


def groups(count: int, dtype: np.dtype) -> list[slice]:
    """The columns that share a bundle."""
    return [slice(start, start + lanes(dtype)) for start in range(0, count, lanes(dtype))]


def by_lane(values: Array, dtype: np.dtype) -> Array:
    """Real (rows, columns) to (groups, rows, bundle), with each value in both parts of its number."""
    count, width = values.shape[1], lanes(dtype)
    padded = np.zeros((len(values), -(-count // width) * width), dtype.char.lower())
    padded[:, :count] = values
    return padded.reshape(len(values), padded.shape[1] // width, width).swapaxes(0, 1).repeat(2, axis=2)


def clear(first: Address, count: int | str, stride: int = 1) -> LoopCall:
    return LoopCall(_clear, np.dtype(complex), count, first, stride * BUNDLE_BYTES)


@cache
def _names(name: str) -> tuple[str, ...]:
    return name, f"{name}_row_stride", f"{name}_column_stride", f"{name}_count"


def _clear(body: LoopBody, count: Integer, first: Integer, stride: Integer) -> None:
    body.repeat(count, lambda row: body.store(first + row * stride, body.zero()))


def _copy(
    body: LoopBody,
    rows: Integer,
    bundles: Integer,
    states: Integer,
    row_stride: Integer,
    column_stride: Integer,
    count: Integer,
    *,
    inwards: bool,
    width: int,
) -> None:
    column_bytes = width * body.number_bytes

    def move(bundle: Integer, state: Integer, numbers: int) -> None:
        target, source = (bundle, state) if inwards else (state, bundle)
        body.store(target, body.load(source, numbers))

    def one_by_one(bundle: Integer, state: Integer) -> None:
        if inwards:
            body.store(bundle, body.zero())
        body.repeat(count, lambda j: move(bundle + j * column_bytes, state + j * column_stride, width))

    def copy(row: Integer) -> None:
        bundle, state = bundles + row * BUNDLE_BYTES, states + row * row_stride
        with body.if_equal([(count, body.lanes // width), (column_stride, column_bytes)]) as (then, otherwise):
            with then:
                move(bundle, state, body.lanes)
            with otherwise:
                one_by_one(bundle, state)

    body.repeat(rows, copy)


def _diagonal(
    body: LoopBody, rows: Integer, target: Integer, by_row: Integer, by_lane: Integer, source: Integer, *, inverse: bool
) -> None:
    offsets = body.load(by_lane)

    def at(row: Integer) -> None:
        factor, place = body.real(by_row + row * body.real_bytes) + offsets, row * BUNDLE_BYTES
        if inverse:
            body.store(target + place, body.load(source + place) / factor)
        else:
            body.add(target + place, body.load(source + place) * factor)

    body.repeat(rows, at)
