"""Products in real space between states and fields: densities, and first-order potentials acting on states.

Sets of first-order states have shape (rows, bands, perturbations), and fields (perturbations, points).
"""

from functools import partial

import numpy as np

from ..arrays import Array
from ..solvers.blocks import Spread
from .basis import PlaneWaves
from .box import Box
from .bundles import groups
from .loops import BUNDLE_BYTES, lanes
from .programs import Program


def band_density(waves: PlaneWaves, states: Array, spread: Spread) -> Array:
    """Σ_m |u_m(r)|², for states of unit norm in a cell of unit volume."""
    program, columns = waves.transform(waves.box, states.dtype).add_squares, waves.layout(states.dtype).columns

    def density(bands: slice) -> Array:
        program.run(**columns("u", states[:, bands]), field=(field := np.zeros(waves.box.points, states.dtype)))
        return field.real

    return sum(spread(density, groups(states.shape[1], states.dtype)), np.zeros(waves.box.points, states.real.dtype))


class Products:
    """Between some occupied states at k (`start`) and first-order states at k + q (`end`), on the grid of `box`."""

    def __init__(self, box: Box, start: PlaneWaves, end: PlaneWaves, states: Array, spread: Spread) -> None:
        self._box, self._end, self._spread, self._states = box, end, spread, states
        self._at_start, self._at_end = (waves.transform(box, states.dtype) for waves in (start, end))

    def potentials_on_states(self, potentials: Array) -> Array:
        """V^λ |u_m⟩."""
        result = np.empty((len(self._end.kinetic), self._states.shape[1], len(potentials)), self._states.dtype)
        fields = np.ascontiguousarray(potentials, result.dtype)
        self._for_each(self._at_end.from_product, self._states / self._box.points, result, fields)
        return result

    def densities(self, first_order: Array) -> Array:
        """Σ_m u_m*(r) u^λ_m(r)."""
        fields = np.zeros((first_order.shape[2], self._box.points), self._states.dtype)
        self._for_each(self._at_end.add_overlaps, self._states, first_order.astype(fields.dtype, copy=False), fields)
        return fields

    def _for_each(self, program: Program, states: Array, first_order: Array, fields: Array) -> None:
        """Runs `program` for each group of bands, with their values on the grid, and for each perturbation."""
        start, end = self._at_start.layout, self._at_end.layout
        assert fields.shape == (first_order.shape[2], self._box.points)
        room = np.empty((self._end.components * self._box.points + 1, lanes(states.dtype)), states.dtype)
        values = room.ctypes.data + -room.ctypes.data % BUNDLE_BYTES  # on the lines of the cache

        def run(bands: slice, index: int) -> None:
            program.run(**end.columns("u", first_order[:, bands, index]), values=values, field=fields[index])

        for bands in groups(states.shape[1], states.dtype):
            self._at_start.to_values.run(**start.columns("u", states[:, bands]), values=values)
            list(self._spread(partial(run, bands), range(len(fields))))
