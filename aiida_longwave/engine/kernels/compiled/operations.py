"""The compiled back end. Each operation is a program of calls to the loops."""

from functools import cached_property, lru_cache, partial
from math import prod
from typing import Self

import numpy as np

from ...arrays import Array
from ...solvers.blocks import Spread
from ...terms.separable import Separable
from ..interface import Grid, Improve, Kernels, Preconditioner
from .bundles import BundleLayout, by_lane, capacity, columns, groups
from .conjugate_gradients import iterate, solver_program
from .loops import BUNDLE_BYTES, lanes
from .programs import Address, Calls, Program, Values, address, aligned_start
from .projection import Parts, add_projected, ket_parts, projector_parts, separable_calls
from .transform import Transform, transform_for


class CompiledKernels(Kernels):
    def __init__(self, miller: Array, momenta: Array, separable: Separable, dtype: np.dtype) -> None:
        super().__init__(miller, momenta, separable, dtype)
        self._layout = BundleLayout(capacity(self.rows), self.components, dtype)
        self._transforms: dict[Grid, tuple[Transform, Values]] = {}
        self._programs: dict[Program, Program] = {}

    def _hamiltonian(self, potential: Array, energies: Array, states: Array, spread: Spread) -> Array:
        images, grid, (projectors, values) = np.empty(states.shape, self.dtype), potential.shape, self._operator
        run = self._own(_hamiltonian_program(self._transform(grid), projectors), grid, values).run

        def apply(task: tuple[slice, Array]) -> None:
            part, shifts = task
            run(
                **columns("u", states[:, part]), **columns("image", images[:, part]), potential=potential, shifts=shifts
            )

        list(spread(apply, self._by_group(-energies[None])))
        return images

    def _sternheimer(self, potential: Array, energies: Array, inverse: Preconditioner, spread: Spread) -> Improve:
        by_band = np.vstack([-energies, inverse.depths, inverse.boosts])  # the "shifts"
        occupied, occupied_tables = ket_parts("occupied", inverse.occupied)
        empty, empty_tables = ket_parts("empty", inverse.empty)
        (projectors, values), grid = self._operator, potential.shape
        program = _sternheimer_program(self._transform(grid), projectors, occupied, empty)
        values = values | {"potential": potential, "levels": inverse.levels.astype(self.real)}
        solver = program.given(self._transforms[grid][1] | values | occupied_tables | empty_tables)

        def improve(solution: Array, residual: Array, tolerance: float, most_steps: int) -> int:
            def solve(task: tuple[slice, Array]) -> int:
                x, r = (states.reshape(self.rows, -1)[:, task[0]] for states in (solution, residual))
                return x.shape[1] * iterate(solver, x, r, tolerance, most_steps, task[1])

            return sum(spread(solve, self._by_group(by_band.repeat(solution.shape[2], axis=1))))

        return improve

    def _density(self, grid: Grid, states: Array, spread: Spread) -> Array:
        program = self._own(self._transform(grid).add_squares, grid)

        def density(bands: slice) -> Array:
            program.run(**columns("u", states[:, bands]), field=(field := np.zeros(grid, self.dtype)))
            return field.real

        return sum(spread(density, groups(states.shape[1], self.dtype)), np.zeros(grid, self.real))

    def _products(self, fields: Array, start: Self, states: Array, spread: Spread) -> Array:
        products, grid = np.empty((self.rows, states.shape[1], len(fields)), self.dtype), fields.shape[1:]
        self._with_values(start, states / prod(grid), products, fields, spread, multiply=True)
        return products

    def _overlaps(self, grid: Grid, start: Self, states: Array, first_order: Array, spread: Spread) -> Array:
        fields = np.zeros((first_order.shape[2], *grid), self.dtype)
        self._with_values(start, states, np.ascontiguousarray(first_order), fields, spread, multiply=False)
        return fields

    def _with_values(
        self, start: Self, states: Array, first_order: Array, fields: Array, spread: Spread, multiply: bool
    ) -> None:
        """Products or overlaps for each group of bands, with their values on the grid, and for each perturbation.

        Where the bands fill only half a bundle, as the four of most semiconductors do, two perturbations share it.
        """
        transform, count = self._transform(grid := fields.shape[1:]), len(fields)
        room = np.empty((self.components * prod(grid) + 1, lanes(self.dtype)), self.dtype)
        values, first_field, field_bytes = aligned_start(room), address(fields), fields.strides[0]

        def alone(sets: Values, base: int, index: int) -> None:
            run = self._own(transform.from_product if multiply else transform.add_overlaps, grid).run
            run(**sets | {"u": base + index * self.dtype.itemsize}, field=first_field + index * field_bytes)

        def paired(sets: Values, base: int, index: int) -> None:
            run = self._own(transform.from_product_in_pairs if multiply else transform.add_overlaps_in_pairs, grid).run
            first = min(index, count - 2)  # an odd one out goes with its neighbour, whose overlaps must count once
            field = fields[first] if multiply or first == index else np.zeros(grid, self.dtype)
            run(**sets | {"u": base + first * self.dtype.itemsize}, field=field, second_field=fields[first + 1])

        for bands in groups(states.shape[1], self.dtype):
            step = 2 if count > 1 and 2 * states[:, bands].shape[1] <= lanes(self.dtype) else 1
            repeated = states[:, bands].repeat(step, axis=1) if step > 1 else states[:, bands]
            start._own(start._transform(grid).to_values, grid).run(**columns("u", repeated), values=values)
            sets = columns("u", first_order[:, bands]) | {"values": values}
            list(spread(partial(paired if step > 1 else alone, sets, address(sets["u"])), range(0, count, step)))

    def _by_group(self, values: Array) -> list[tuple[slice, Array]]:
        """The columns of each bundle, and their `values` by lane."""
        return list(zip(groups(values.shape[1], self.dtype), by_lane(values, self.dtype), strict=True))

    @cached_property
    def _operator(self) -> tuple[Parts, Values]:
        """The projectors, and what H must be given besides the potential."""
        projectors, values = projector_parts(self.factors)
        return projectors, values | {"waves": len(self.miller), "kinetic": self.kinetic, "couplings": self.couplings}

    def _transform(self, grid: Grid) -> Transform:
        if grid not in self._transforms:
            transform, values = transform_for(self.miller, grid, self._layout)
            self._transforms[grid] = transform, values | {"rows": self.rows}
        return self._transforms[grid][0]

    def _own(self, program: Program, grid: Grid, values: Values | None = None) -> Program:
        """A program that all k-points share, for these plane waves."""
        if program not in self._programs:
            self._programs[program] = program.given(self._transforms[grid][1] | (values or {}))
        return self._programs[program]


def _hamiltonian_calls(transform: Transform, projectors: Parts) -> Calls:
    """H + "shifts", with the local "potential", from the scratch "states" to "images"."""
    layout = transform.layout
    kinetic = layout.diagonal(layout.room("images"), "kinetic", "shifts", layout.room("states"), inverse=False)
    return [*transform.times_potential, kinetic, *separable_calls(layout, projectors)]


@lru_cache(64)
def _hamiltonian_program(transform: Transform, projectors: Parts) -> Program:
    layout = transform.layout
    gather, scatter = layout.gather(layout.room("states"), "u"), layout.scatter("image", layout.room("images"))
    return Program([gather, *_hamiltonian_calls(transform, projectors), scatter])


@lru_cache(64)
def _sternheimer_program(transform: Transform, projectors: Parts, occupied: Parts, empty: Parts) -> Program:
    layout, bands = transform.layout, sum(part.width for part in occupied) // 2
    removal = np.full((bands, lanes(layout.dtype)), -1 - 1j, layout.dtype)  # −1 in both parts

    def precondition(damped: Address, residual: Address) -> Calls:
        return [
            layout.diagonal(damped, "levels", Address("shifts", BUNDLE_BYTES), residual, inverse=True),
            *add_projected(layout, damped, occupied, removal, damped),
            *add_projected(layout, damped, empty, Address("shifts", 2 * BUNDLE_BYTES), residual),
        ]

    return solver_program(layout, _hamiltonian_calls(transform, projectors), precondition)
