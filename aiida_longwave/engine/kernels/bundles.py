"""States as the compiled loops hold them: a few side by side, with one bundle for each plane wave and component."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from .loops import BUNDLE_BYTES, Code, Integer, lanes
from .programs import Place, Scratch, Step

# Each component ends with two more rows, for waves that are absent: one of zeros to read, and one to write.
ZERO, DISCARD = -2, -1


@dataclass(frozen=True)
class Layout:
    """Of the states in one basis. Its methods give steps for a `Program`."""

    waves: int
    components: int
    dtype: np.dtype

    @property
    def rows(self) -> int:
        return self.components * (self.waves + 2)

    def room(self, name: str) -> Scratch:
        return Scratch(name, self.rows)

    def component(self, states: Scratch, component: int) -> Place:
        return Place(states, component * (self.waves + 2) * BUNDLE_BYTES)

    def padded(self, values: Array, filling: float = 0) -> Array:
        """From one row for each row of a state, to one for each bundle."""
        result = np.full((self.components, self.waves + 2, *values.shape[1:]), filling, values.dtype)
        result[:, : self.waves] = values.reshape(self.waves, self.components, *values.shape[1:]).swapaxes(0, 1)
        return result.reshape(self.rows, *values.shape[1:])

    def columns(self, name: str, states: Array) -> dict[str, Array | int]:
        """One group of columns, with any strides, as a run takes it."""
        rows, count = states.shape
        assert (rows, states.dtype) == (self.waves * self.components, self.dtype) and count <= lanes(self.dtype)
        return dict(zip(_names(name), (states, *states.strides, count), strict=True))

    def gather(self, target: Scratch, name: str) -> list[Step]:
        """From the `columns` of this name. The lanes that they leave free hold zeros."""
        return [self._copy(target, name, inwards=True), *self.clear_padding(target)]

    def scatter(self, name: str, source: Scratch) -> list[Step]:
        return [self._copy(source, name, inwards=False)]

    def clear_padding(self, states: Scratch) -> list[Step]:
        stride = self.waves + 2
        return [clear(Place(states, (stride + row) * BUNDLE_BYTES), self.components, stride) for row in (ZERO, DISCARD)]

    def diagonal(
        self, target: Scratch, by_row: Array, by_lane: Place | Array | str, source: Scratch, inverse: bool
    ) -> Step:
        """target += (by_row + by_lane) source; or with `inverse`, target = source over that real sum."""
        factors = self.padded(by_row.astype(self.dtype.char.lower()), 1)
        return Step(_diagonal, self.dtype, self.rows, target, factors, by_lane, source, inverse=inverse)

    def _copy(self, bundles: Scratch, name: str, inwards: bool) -> Step:
        return Step(_copy, self.dtype, self.waves, bundles, *_names(name), components=self.components, inwards=inwards)


def groups(count: int, dtype: np.dtype) -> list[slice]:
    """The columns that share a bundle."""
    return [slice(start, start + lanes(dtype)) for start in range(0, count, lanes(dtype))]


def by_lane(values: Array, dtype: np.dtype) -> Array:
    """Real (rows, columns) to (groups, rows, bundle), with each value in both parts of its number."""
    count, width = values.shape[1], lanes(dtype)
    padded = np.zeros((len(values), -(-count // width) * width), dtype.char.lower())
    padded[:, :count] = values
    return padded.reshape(len(values), padded.shape[1] // width, width).swapaxes(0, 1).repeat(2, axis=2)


def clear(first: Place | Scratch, count: int, stride: int = 1) -> Step:
    return Step(_clear, np.dtype(complex), count, first, stride * BUNDLE_BYTES)


def _names(name: str) -> tuple[str, ...]:
    return name, f"{name}_row_stride", f"{name}_column_stride", f"{name}_count"


def _clear(code: Code, count: Integer, first: Integer, stride: Integer) -> None:
    code.repeat(count, lambda row: code.store(first + row * stride, code.zero()))


def _copy(
    code: Code,
    waves: Integer,
    bundles: Integer,
    states: Integer,
    row_stride: Integer,
    column_stride: Integer,
    count: Integer,
    *,
    components: int,
    inwards: bool,
) -> None:
    def move(bundle: Integer, state: Integer, numbers: int) -> None:
        target, source = (bundle, state) if inwards else (state, bundle)
        code.store(target, code.load(source, numbers))

    def one_by_one(bundle: Integer, state: Integer) -> None:
        if inwards:
            code.store(bundle, code.zero())
        code.repeat(count, lambda j: move(bundle + j * code.number_bytes, state + j * column_stride, 1))

    def copy(wave: Integer) -> None:
        for component in range(components):
            bundle = bundles + ((waves + 2) * component + wave) * BUNDLE_BYTES
            state = states + (wave * components + component) * row_stride
            with code.if_equal([(count, code.lanes), (column_stride, code.number_bytes)]) as (then, otherwise):
                with then:
                    move(bundle, state, code.lanes)
                with otherwise:
                    one_by_one(bundle, state)

    code.repeat(waves, copy)


def _diagonal(
    code: Code, rows: Integer, target: Integer, by_row: Integer, by_lane: Integer, source: Integer, *, inverse: bool
) -> None:
    offsets = code.load(by_lane)

    def at(row: Integer) -> None:
        factor, place = code.real(by_row + row * code.real_bytes) + offsets, row * BUNDLE_BYTES
        if inverse:
            code.store(target + place, code.load(source + place) / factor)
        else:
            code.add(target + place, code.load(source + place) * factor)

    code.repeat(rows, at)
