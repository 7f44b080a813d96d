"""Takes bundles of states from their sphere of plane waves to a grid, works on them there, and takes them back.

The transform along x runs only over the sticks that the sphere fills, and that along y only over its layers in z. Each
plane across x is transformed, worked on and transformed back while it is in the cache.
"""

from collections.abc import Callable
from functools import cached_property, lru_cache
from math import prod

import numpy as np

from ...arrays import Array
from ..interface import Grid
from .bundles import BundleLayout, capacity, clear
from .fourier import Line, line_transform, source_table, target_table
from .loops import BUNDLE_BYTES, Bundle, Integer, LoopBody
from .programs import Address, Calls, LoopCall, Program, Repeat, Scratch, Values

# Before the sticks and the layers there are two places for those that are absent: one of zeros, and one to write.
_ZERO, _DISCARD = -2, -1


def transform_for(miller: Array, grid: Grid, layout: BundleLayout) -> tuple["Transform", Values]:
    """And what its programs must be given about these plane waves."""
    (nx, ny, nz), (x, y, z) = grid, map(np.mod, miller.T, grid)
    filled = np.zeros((ny, nz), bool)
    filled[y, z] = True
    reached = filled.any(axis=0)
    # For each line along an axis, which wave, stick or layer has each frequency.
    sticks, layers = (
        np.where(has, has.cumsum(dtype=np.int32).reshape(has.shape) - 1, _DISCARD) for has in (filled, reached)
    )
    waves = np.full((count := int(filled.sum()), nx), -layout.components, np.int32)
    waves[sticks[y, z], x] = np.arange(len(miller)) * layout.components
    values: Values = {"sticks": count, "layers": int(reached.sum())}
    for axis, places in zip("xyz", (waves, sticks.T[reached], layers), strict=True):
        values[f"{axis}_out"] = source_table(places if axis == "x" else np.where(places == _DISCARD, _ZERO, places))
        # The way back is the same transform again, which leaves each frequency at the place of its negative.
        values[f"{axis}_back"] = target_table(places[..., -np.arange(places.shape[-1])])
    return _shared_transform(grid, layout, capacity(count)), values


class Transform:
    """States come from the scratch "states" and go to "images". Fields are flat and contiguous, in the same precision.

    In the programs, "u" are `columns` of states, "values" hold a bundle for each component and point, "field" is
    complex, and "potential" is real. In a program for pairs, the number after each of "u" has the "second_field".
    """

    def __init__(self, grid: Grid, layout: BundleLayout, most_sticks: int) -> None:
        self._grid, self.layout, self._dtype, (nx, ny, nz) = grid, layout, layout.dtype, grid
        self._strides = most_sticks - _ZERO, (nz - _ZERO) | 1
        self._sticks, self._plane = (
            Address(Scratch(name, rows * stride), -_ZERO * BUNDLE_BYTES)
            for name, rows, stride in zip(("sticks", "plane"), (nx, ny), self._strides, strict=True)
        )
        self._line = self._plane._replace(inner=self._strides[1] * BUNDLE_BYTES)  # transformed in place
        self._states, self._images = layout.room("states"), layout.room("images")

    @cached_property
    def times_potential(self) -> Calls:
        scale = np.array([1 / prod(self._grid)], np.finfo(self._dtype).dtype)
        work = self._call(_multiply, self._line, self._along_z("potential", scale.itemsize), scale)
        return self._around(lambda _: work, out=True, back=True)

    @cached_property
    def to_values(self) -> Program:
        """values = u(r)."""
        return self._from_columns(lambda values: self._call(_keep, values, self._line))

    @cached_property
    def add_overlaps(self) -> Program:
        """field += Σ values* u(r), over the bundle."""
        return self._from_columns(lambda values: self._call(_overlap, self._field, values, self._line))

    @cached_property
    def add_squares(self) -> Program:
        """field += Σ |u(r)|²."""
        return self._from_columns(lambda _: self._call(_overlap, self._field, self._line, self._line))

    @cached_property
    def from_product(self) -> Program:
        """u = the plane waves of values times field, times the number of points."""
        return self._to_columns(lambda values: self._call(_product, self._line, values, self._field))

    @cached_property
    def add_overlaps_in_pairs(self) -> Program:
        return self._from_columns(lambda values: self._call(_overlap_pair, *self._both_fields, values, self._line), 2)

    @cached_property
    def from_product_in_pairs(self) -> Program:
        return self._to_columns(lambda values: self._call(_product_pair, self._line, values, *self._both_fields), 2)

    @property
    def _field(self) -> Address:
        return self._along_z("field", self._dtype.itemsize)

    @property
    def _both_fields(self) -> tuple[Address, Address]:
        return self._field, self._field._replace(base="second_field")

    def _along_z(self, base: str, size: int, component: int = 0) -> Address:
        nx, ny, nz = self._grid
        return Address(base, component * size * nx * ny * nz, size * nz, size * nz * ny)

    def _call(self, write: Callable[..., None], *arrays: Address | Scratch | Array) -> LoopCall:
        return LoopCall(write, self._dtype, self._grid[2], *arrays)

    def _from_columns(self, work: Callable[[Address], LoopCall], width: int = 1) -> Program:
        return Program([self.layout.gather(self._states, "u", width), *self._around(work, out=True)])

    def _to_columns(self, work: Callable[[Address], LoopCall], width: int = 1) -> Program:
        return Program([*self._around(work, back=True), self.layout.scatter("u", self._images, width)])

    def _around(self, work: Callable[[Address], LoopCall], out: bool = False, back: bool = False) -> Calls:
        """`work` gives the call for one line, from the place of its "values"."""
        (nx, ny, _), components = self._grid, self.layout.components
        zeros = [
            (self._states, components, 1),
            (self._sticks, nx, self._strides[0]),
            (self._plane, ny, self._strides[1]),
        ]
        calls: list[LoopCall | Repeat] = [clear(Address(room.base), *counts) for room, *counts in zeros if out]
        for component in range(components):
            x, y, z = self._passes(component, out=True) if out else ([], [], [])
            x_back, y_back, z_back = self._passes(component, out=False) if back else ([], [], [])
            line = [*z, work(self._along_z("values", BUNDLE_BYTES, component)), *z_back]
            # Short lines go through each step together. A long one is finished before it leaves the first cache.
            lines = [Repeat(ny, [call]) for call in line] if len(z or z_back) == 1 else [Repeat(ny, line)]
            plane = [Repeat("layers", y), *lines, Repeat("layers", y_back)]
            calls += [Repeat("sticks", x), Repeat(nx, plane), Repeat("sticks", x_back)]
        return calls

    def _passes(self, component: int, out: bool) -> list[list[LoopCall]]:
        """For each axis, between a line by its frequencies and the same line by its points."""
        (sticks, layers), found = self._strides, []
        waves = self.layout.room("states" if out else "images", component)
        lines = [
            (waves, self._sticks._replace(inner=BUNDLE_BYTES), sticks),
            (self._sticks._replace(outer=sticks * BUNDLE_BYTES), self._plane._replace(inner=BUNDLE_BYTES), layers),
            (self._line, self._line, 1),
        ]
        for axis, size, (by_frequency, by_point, stride) in zip("xyz", self._grid, lines, strict=True):
            table = Address(f"{axis}_{'out' if out else 'back'}", inner=0 if axis == "z" else 4 * size)
            points = Line(by_point, (target_table if out else source_table)(stride * np.arange(size)))
            ends = (Line(by_frequency, table), points) if out else (points, Line(by_frequency, table))
            found.append(line_transform(size, *ends, self._dtype))
        return found


_shared_transform = lru_cache(64)(Transform)


def _multiply(body: LoopBody, points: Integer, line: Integer, field: Integer, scale: Integer) -> None:
    factor = body.real(scale)

    def at(z: Integer) -> None:
        place = line + z * BUNDLE_BYTES
        body.store(place, body.load(place) * (body.real(field + z * body.real_bytes) * factor))

    body.repeat(points, at)


def _keep(body: LoopBody, points: Integer, values: Integer, line: Integer) -> None:
    body.repeat(points, lambda z: body.store(values + z * BUNDLE_BYTES, body.load(line + z * BUNDLE_BYTES)))


def _product(body: LoopBody, points: Integer, line: Integer, values: Integer, field: Integer) -> None:
    def at(z: Integer) -> None:
        factor = body.number(field + z * body.number_bytes)
        body.store(line + z * BUNDLE_BYTES, body.load(values + z * BUNDLE_BYTES).times(*factor))

    body.repeat(points, at)


def _overlap(body: LoopBody, points: Integer, field: Integer, bras: Integer, kets: Integer) -> None:
    def at(z: Integer) -> None:
        bra, ket = (body.load(line + z * BUNDLE_BYTES) for line in (bras, kets))
        body.add(field + z * body.number_bytes, ket.times(*bra.parts(), conjugate=True).total())

    body.repeat(points, at)


def _product_pair(body: LoopBody, points: Integer, line: Integer, values: Integer, even: Integer, odd: Integer) -> None:
    def at(z: Integer) -> None:
        factor = map(Bundle.alternating, *(body.number(field + z * body.number_bytes) for field in (even, odd)))
        body.store(line + z * BUNDLE_BYTES, body.load(values + z * BUNDLE_BYTES).times(next(factor), next(factor)))

    body.repeat(points, at)


def _overlap_pair(body: LoopBody, points: Integer, even: Integer, odd: Integer, bras: Integer, kets: Integer) -> None:
    def at(z: Integer) -> None:
        bra, ket = (body.load(line + z * BUNDLE_BYTES) for line in (bras, kets))
        products = ket.times(*bra.parts(), conjugate=True)
        for first, field in enumerate((even, odd)):
            body.add(field + z * body.number_bytes, products.total(first, 2))

    body.repeat(points, at)
