"""Products in real space between states and fields: densities, and first-order potentials acting on states.

Sets of first-order states have shape (rows, bands, perturbations), and fields (perturbations, points). Fields are
scalars, so each component of a state counts as a band of its own.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..arrays import Array
from ..solvers.blocks import Spread
from .basis import PlaneWaves
from .box import Box
from .bundles import bundled, groups, unbundle


def band_density(waves: PlaneWaves, states: Array, spread: Spread) -> Array:
    """Σ_m |u_m(r)|², for states of unit norm in a cell of unit volume."""
    transform, states = waves.transform(waves.box, states.dtype), waves.functions(states)

    def density(bands: slice) -> Array:
        transform.add_squares(field := np.zeros(waves.box.points, states.dtype), bundled(states[:, bands]))
        return field.real

    return sum(spread(density, groups(states.shape[1], states.dtype)), np.zeros(waves.box.points, states.real.dtype))


class Products:
    """Between some occupied states at k (`start`) and first-order states at k + q (`end`), on the grid of `box`."""

    def __init__(self, box: Box, start: PlaneWaves, end: PlaneWaves, states: Array, spread: Spread) -> None:
        self._box, self._end, self._spread, self._states = box, end, spread, start.functions(states)
        self._at_start, self._at_end = (waves.transform(box, states.dtype) for waves in (start, end))

    def potentials_on_states(self, potentials: Array) -> Array:
        """V^λ |u_m⟩."""
        states, count = self._states / self._box.points, len(potentials)
        fields = np.ascontiguousarray(potentials, states.dtype)
        result = np.empty((len(self._end), states.shape[1], count), states.dtype)

        def act(bands: slice, values: Array, index: int) -> None:
            unbundle(result[:, bands, index], self._at_end.of_product(values, fields[index]))

        self._for_each(act, states, count)
        return result.reshape(len(self._end.kinetic), -1, count)

    def densities(self, first_order: Array) -> Array:
        """Σ_m u_m*(r) u^λ_m(r)."""
        first_order = self._end.functions(first_order.astype(self._states.dtype, copy=False))
        total = np.zeros((first_order.shape[2], self._box.points), first_order.dtype)

        def add(bands: slice, values: Array, index: int) -> None:
            self._at_end.add_overlaps(total[index], values, bundled(first_order[:, bands, index]))

        self._for_each(add, self._states, len(total))
        return total

    def _for_each(self, work: Callable[[slice, Array, int], None], states: Array, count: int) -> None:
        """`work` gets a group of bands, their values on the grid, and a perturbation."""
        for bands in groups(states.shape[1], states.dtype):
            list(self._spread(partial(work, bands, self._at_start.on_grid(bundled(states[:, bands]))), range(count)))
