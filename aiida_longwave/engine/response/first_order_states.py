"""The first-order states of one rank, while they are iterated and when they are finished.

At each k-point only the responses to a few generators are solved for; its little group gives the rest at the end.
"""

from contextlib import suppress

import numpy as np

from ..arrays import Array
from ..bands.sternheimer import EmptyStates
from ..kernels.state_symmetry import PointSymmetry
from ..runtime.context import Context
from ..runtime.runtime import Sums, add_up
from ..runtime.storage import piece_name, read_bands
from ..system.generators import Generators, find_generators
from .linear_problem import LinearProblem
from .point_problem import Grids, PointProblem

_ITERATED = ("generated", "generated_couplings")


class FirstOrderStates:
    def __init__(self, context: Context, problem: LinearProblem, grids: Grids) -> None:
        self._context, self._problem, self._bands = context, problem, context.model.bands
        self._saved, self._scratch = context.data.states, context.new_states()
        self._ranges: dict[int, list[slice]] = {}
        self._little: dict[int, Array] = {}
        self._symmetries: dict[int, PointSymmetry] = {}
        self._generators: dict[bytes, Generators] = {}
        self._empty: dict[int, EmptyStates] = {}
        self._points: dict[tuple[int, int], PointProblem] = {}
        if "sizes" not in context.data.arrays:
            context.data.arrays["sizes"] = self._source_sizes(grids)
        for key in [key for key in self._saved if key[0].startswith(("first_order", "couplings"))]:
            del self._saved[key]  # of a job that was stopped while it finished

    def update(self, grids: Grids, change: Array, accuracy: float, regridded: bool, index: int) -> Sums:
        """Follows a change of the potentials at one k-point. If `regridded`, it gives the densities before too."""
        first_visit, batches = index not in self._empty, self._batches(index)
        applications = self._prepare_empty(grids, index) if first_visit else 0
        sums = add_up(self._update(grids, change, accuracy, regridded, index, bands) for bands in batches)
        if first_visit:  # the ranks that wrote a checkpoint may have shared the bands otherwise
            own = {self._key(name, index, bands) for name in _ITERATED for bands in batches}
            for key in [key for key in self._saved if key[1] == index and key[0].startswith(_ITERATED)]:
                if key not in own:
                    del self._saved[key]
        return add_up([sums, {"applications": applications}])

    def forget_residuals(self) -> None:
        self._scratch.clear()
        self._points.clear()
        self._empty.clear()

    def finish(self, grids: Grids, keep: bool, index: int) -> Sums:
        """The terms of the energies and the densities. With `keep` it stores the responses to all perturbations."""
        symmetry = self._symmetries.pop(index, None) or self._symmetry_at(index)
        return add_up(self._finish(grids, symmetry, keep, index, bands) for bands in self._batches(index))

    def _update(self, grids: Grids, change: Array, accuracy: float, regridded: bool, index: int, bands: slice) -> Sums:
        point = self._point(grids, index, bands)
        equation, drive = point.equation, point.drive(change)
        solved, coupled, left = (self._key(name, index, bands) for name in (*_ITERATED, "residual"))
        if left in self._scratch:
            solution, residual = self._saved[solved], self._scratch[left]
            residual -= drive
            couplings = self._saved[coupled] - equation.remove_occupied(residual)
        else:
            residual, solution = -(drive + point.sources()), np.zeros_like(drive)
            couplings = -equation.remove_occupied(residual)
            with suppress(KeyError):  # else from a checkpoint, or from single precision
                solution = read_bands(self._saved, "generated", index, bands).astype(grids.local.dtype)
                equation.remove_occupied(solution)
                residual -= equation.apply(solution)
                equation.remove_occupied(residual)
            self._saved.pop(solved, None), self._saved.pop(coupled, None)  # a file keeps an entry's precision
        # A generator stands for this many perturbations, each of which it holds with unit size.
        tolerance = accuracy * float(np.sqrt(np.divide(*point.generators.duals.shape)))
        sums = {"earlier_densities": point.density_share(solution)} if regridded else {}
        applications = equation.improve(solution, residual, tolerance)
        self._saved[solved], self._saved[coupled], self._scratch[left] = solution, couplings, residual
        return sums | {"densities": point.density_share(solution), "applications": applications}

    def _finish(self, grids: Grids, symmetry: PointSymmetry, keep: bool, index: int, bands: slice) -> Sums:
        problem, generators = self._problem, self._generators_at(index)
        point, representation = (
            PointProblem(problem, index, bands, grids, generators),
            problem.representation[symmetry.kept],
        )
        generated, couplings = (self._saved.pop(self._key(n, index, bands)) for n in _ITERATED)
        dtype, solution = generated.dtype, generated.astype(complex)
        point.equation.remove_occupied(solution)
        everything = symmetry.all_responses(solution, point.states, representation, generators)
        if keep:
            self._saved[self._key("first_order", index, bands)] = everything.astype(dtype)
            self._saved[self._key("couplings", index, bands)] = symmetry.all_couplings(
                couplings, point.occupied.astype(dtype), point.states.astype(dtype), representation, generators
            )
        # The average over the little group has mended what was not symmetric, so the generators are taken anew.
        rows = everything.reshape(-1, everything.shape[2])
        solution = (rows @ generators.combinations).reshape(solution.shape)
        half = (point.sources() + point.equation.apply(solution) / 2).reshape(len(rows), -1)
        energies = (rows.T @ half.conj()).conj() @ generators.duals.conj().T
        return {"energies": 4 * point.electrons * energies, "densities": point.density_share(solution)}

    def _prepare_empty(self, grids: Grids, index: int) -> int:
        """Takes the k response's empty states, or finds some. Returns the applications of H."""
        point = PointProblem(self._problem, index, slice(0), grids, self._generators_at(index))
        bands = self._problem.bands(index)
        known = point.hamiltonian, point.occupied, bands.energies[-1]
        if bands.empty is None:
            empty = EmptyStates.find(self._context.runtime.team, *known)
        else:
            empty = EmptyStates.none(*known)._replace(vectors=bands.empty[0], energies=bands.empty[1])
        self._scratch["empty", index], self._empty[index] = empty.vectors, empty._replace(vectors=np.zeros(0))
        return empty.applications

    def _point(self, grids: Grids, index: int, bands: slice) -> PointProblem:
        if (point := self._points.get((index, bands.start))) and point.grids is grids:
            return point
        point = PointProblem(self._problem, index, bands, grids, self._generators_at(index))
        point.empty = self._empty[index]._replace(vectors=self._scratch["empty", index])
        if self._problem.basis.keep and len(self._batches(index)) == 1:
            self._points[index, bands.start] = point
        return point

    def _batches(self, index: int) -> list[slice]:
        if index not in self._ranges:
            energies, count = self._problem.bands(index).energies, self._problem.perturbations.count
            self._ranges[index] = self._context.batches(energies, count)
        return self._ranges[index]

    def _key(self, name: str, index: int, bands: slice) -> tuple[str, int]:
        return piece_name(name, bands, self._bands), index

    def _symmetry_at(self, index: int) -> PointSymmetry:
        return PointSymmetry(self._problem.group, *self._problem.basis.pair(index))

    def _generators_at(self, index: int) -> Generators:
        problem = self._problem
        if index not in self._little:
            self._little[index] = (symmetry := self._symmetry_at(index)).kept
            if problem.basis.keep:
                self._symmetries[index] = symmetry
        kept = self._little[index]
        if kept.tobytes() not in self._generators:
            sizes, reversed = self._context.data.arrays["sizes"], problem.group.signs[kept] < 0
            self._generators[kept.tobytes()] = find_generators(problem.representation[kept], reversed, sizes)
        return self._generators[kept.tobytes()]

    def _source_sizes(self, grids: Grids) -> Array:
        """The typical size of the source of one band, for each kind of perturbation, as found at the first k-point."""
        problem = self._problem
        counts = [kind.count for kind in problem.perturbations.kinds.values()]
        kinds = np.eye(len(counts)).repeat(counts, axis=0)
        probes = kinds * np.random.default_rng(0).choice([-1.0, 1.0], len(kinds))[:, None] / np.sqrt(kinds.sum(axis=0))
        guess = self._context.data.arrays["guess"].astype(grids.local.dtype)
        wedge: Array = (problem.bare_on_wedge[0] + problem.screening_on_wedge(guess)).astype(grids.local.dtype)
        fields = problem.stars.expand(wedge, problem.representation, probes)
        potentials = problem.sphere.to_grid(fields, grids.box.grid).reshape(len(fields), -1)

        def squares(index: int, bands: slice) -> Sums:
            point = PointProblem(problem, index, bands, grids, Generators(probes, probes))
            source = point.sources()
            point.generators = Generators(np.eye(len(fields)), np.eye(len(fields)))
            source += point.drive(potentials)
            point.equation.remove_occupied(source)
            return {"squares": point.equation.squared_sizes(source)}

        sums = problem.runtime.sweep(lambda k: add_up(squares(k, bands) for bands in self._batches(k)), 1, shared=True)
        sizes = np.sqrt(sums["squares"].astype(float) / self._bands)
        return kinds @ np.maximum(sizes, 1e-3 * sizes.max() + 1e-12)
