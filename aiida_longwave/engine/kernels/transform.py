"""Takes bundles of states from their sphere of plane waves to a grid, works on them there, and takes them back.

The transform along x runs only over the sticks that the sphere fills, and that along y only over its layers in z. Each
line along z is transformed, worked on and transformed back while it is in the first-level cache.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..arrays import Array
from .bundles import DISCARD, ZERO, empty_bundles
from .compiler import compiled
from .fourier import Line, line_transform
from .loops import BUNDLE_BYTES, Code, Integer
from .programs import Moving, Program, Repeat, Step


class Transform:
    """States are bundles, as `bundled` makes them. Fields are flat and contiguous, in the same precision.

    Only `times_real_field` takes several components. The way back leaves out its factor of one over the points.
    """

    def __init__(self, miller: Array, grid: tuple[int, ...], dtype: np.dtype) -> None:
        self._grid, self._dtype, self._waves = grid, dtype, len(miller)
        (nx, ny, nz), (x, y, z) = grid, (miller % grid).T
        sticks, stick_of_wave = np.unique(y * nz + z, return_inverse=True)
        layers, layer_of_stick = np.unique(sticks % nz, return_inverse=True)
        self._sticks, self._layers = len(sticks), len(layers)
        # For each line along an axis, which wave, stick or layer has each frequency.
        self._places = [np.full(shape, -1, np.int32) for shape in [(len(sticks), nx), (len(layers), ny), nz]]
        self._places[0][stick_of_wave, x] = np.arange(len(miller))
        self._places[1][layer_of_stick, sticks // nz] = np.arange(len(sticks))
        self._places[2][layers] = np.arange(len(layers))

    def times_real_field(self, states: Array, field: Array) -> Array:
        result = empty_bundles(self._dtype, len(states), self._waves + 2)
        for component in range(len(states)):
            self._run(self._times_real_field, states=states[component], field=field, result=result[component])
        result[:, ZERO:] = 0
        return result

    def on_grid(self, states: Array) -> Array:
        values = empty_bundles(self._dtype, int(np.prod(self._grid)))
        self._run(self._on_grid, states=states, values=values)
        return values

    def of_product(self, values: Array, field: Array) -> Array:
        """The plane waves of `values` on the grid times a complex field."""
        result = empty_bundles(self._dtype, 1, self._waves + 2)
        self._run(self._of_product, values=values, field=field, result=result)
        return result

    def add_overlaps(self, field: Array, values: Array, states: Array) -> None:
        """field += Σ values* states, over the bundle."""
        self._run(self._add_overlaps, field=field, values=values, states=states)

    def add_squares(self, field: Array, states: Array) -> None:
        """The same for Σ |states|²."""
        self._run(self._add_squares, field=field, states=states)

    @cached_property
    def _times_real_field(self) -> Program:
        field = self._along_z("field", self._dtype.itemsize // 2)
        return self._program(self._step(_multiply, Moving("line"), field), out=True, back=True)

    @cached_property
    def _on_grid(self) -> Program:
        return self._program(self._step(_keep, self._along_z("values"), Moving("line")), out=True)

    @cached_property
    def _of_product(self) -> Program:
        field = self._along_z("field", self._dtype.itemsize)
        return self._program(self._step(_product, Moving("line"), self._along_z("values"), field), back=True)

    @cached_property
    def _add_overlaps(self) -> Program:
        field = self._along_z("field", self._dtype.itemsize)
        return self._program(self._step(_overlap, field, self._along_z("values"), Moving("line")), out=True)

    @cached_property
    def _add_squares(self) -> Program:
        field = self._along_z("field", self._dtype.itemsize)
        return self._program(self._step(_overlap, field, Moving("line"), Moving("line")), out=True)

    def _step(self, write: Callable[..., None], *arrays: Moving) -> Step:
        return Step(compiled(write, self._dtype), [self._grid[2], *arrays])

    def _along_z(self, name: str, size: int = BUNDLE_BYTES) -> Moving:
        return Moving(name, size * self._grid[2], size * self._grid[2] * self._grid[1])

    def _program(self, work: Step, out: bool = False, back: bool = False) -> Program:
        none: list[list[Step]] = [[], [], []]
        (x, y, z), (x_back, y_back, z_back) = self._out if out else none, self._back if back else none
        plane = [Repeat(self._layers, y), Repeat(self._grid[1], [*z, work, *z_back]), Repeat(self._layers, y_back)]
        return Program([Repeat(self._sticks, x), Repeat(self._grid[0], plane), Repeat(self._sticks, x_back)])

    @cached_property
    def _out(self) -> list[list[Step]]:
        return [line_transform(waves, points, self._dtype) for waves, points in self._lines("states", ZERO)]

    @cached_property
    def _back(self) -> list[list[Step]]:
        """The same transform again, which leaves each frequency at the place of its negative."""
        return [
            line_transform(points, Line(start, places[..., -np.arange(places.shape[-1])]), self._dtype)
            for (start, places), points in self._lines("result", DISCARD)
        ]

    def _lines(self, name: str, absent: int) -> list[tuple[Line, Line]]:
        """Along each axis, a line by its frequencies and by its points."""
        lengths = self._waves + 2, self._sticks + 2, self._layers + 2
        x, y, z = (np.where(p < 0, length + absent, p) for p, length in zip(self._places, lengths, strict=True))
        (_, sticks, layers), (along_x, along_y, along_z) = lengths, map(np.arange, self._grid)
        return [
            (Line(Moving(name), x), Line(Moving("sticks", BUNDLE_BYTES), sticks * along_x)),
            (
                Line(Moving("sticks", 0, sticks * BUNDLE_BYTES), y),
                Line(Moving("plane", BUNDLE_BYTES), layers * along_y),
            ),
            (Line(Moving("plane", layers * BUNDLE_BYTES), z), Line(Moving("line"), along_z)),
        ]

    def _run(self, program: Program, **arrays: Array) -> None:
        (nx, ny, _), dtype = self._grid, self._dtype
        sticks, plane = empty_bundles(dtype, nx, self._sticks + 2), empty_bundles(dtype, ny, self._layers + 2)
        sticks[:, ZERO] = plane[:, ZERO] = 0
        work, line = empty_bundles(dtype, 2, max(self._grid))
        program.run(sticks=sticks, plane=plane, work=work, line=line, **arrays)


def _multiply(code: Code, points: Integer, line: Integer, field: Integer) -> None:
    def at(z: Integer) -> None:
        place = line + z * BUNDLE_BYTES
        code.store(place, code.load(place) * code.real(field + z * code.real_bytes))

    code.repeat(points, at)


def _keep(code: Code, points: Integer, values: Integer, line: Integer) -> None:
    code.repeat(points, lambda z: code.store(values + z * BUNDLE_BYTES, code.load(line + z * BUNDLE_BYTES)))


def _product(code: Code, points: Integer, line: Integer, values: Integer, field: Integer) -> None:
    def at(z: Integer) -> None:
        factor = code.number(field + z * code.number_bytes)
        code.store(line + z * BUNDLE_BYTES, code.load(values + z * BUNDLE_BYTES).times(*factor))

    code.repeat(points, at)


def _overlap(code: Code, points: Integer, field: Integer, bras: Integer, kets: Integer) -> None:
    def at(z: Integer) -> None:
        bra, ket = (code.load(line + z * BUNDLE_BYTES) for line in (bras, kets))
        code.add(field + z * code.number_bytes, ket.times(*bra.parts(), conjugate=True).total())

    code.repeat(points, at)
