"""The self-consistent solution of a linear-response problem.

    (H_{k+q} − ε_m) |u^λ_m⟩ = −Q (H^λ + K_Hxc n^λ) |u_m⟩,      n^λ = 2s Σ_k w_k Σ_m u_m* u^λ_m

Each state keeps its residual between iterations, so an iteration only applies the change of the potential. As the
changes shrink, coarser grids will do for them. Densities and potentials are held on the wedge.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..bands.mixing import Occupied, density_mixer, not_converged
from ..bands.sternheimer import working_precision
from ..kernels.coarsening import box_for_densities
from ..kernels.interface import Grid
from ..runtime.context import Context
from .first_order_states import FirstOrderStates
from .linear_problem import LinearProblem
from .point_problem import Grids

HISTORY = 8
_PATIENCE = 5  # iterations in which the residual must halve
_FIRST_ACCURACY = 0.01  # of the Sternheimer equations, relative to their sources
_ACCURACY_PER_RESIDUAL = 0.003  # tighter costs more applications of H, looser more iterations
_STATIONARY_SLACK, _LOOSEST_STATIONARY = 100, 3e-4
# The densities take the coarse grid of H once they change by less than this many tolerances, and than the largest.
# At ten times that, the dynamical matrices of NaCl and MgO move by 3e-5 Ha/bohr².
_SMALL_CHANGE, _LARGEST_SMALL_CHANGE = 100, 0.03
# Where there are fewer electrons a cubic bohr, the xc kernel is so large that the densities need the exact grid.
_THIN = 1e-3
_ROUGHEST_OPERATOR = 1e-3  # however small the change; a rougher H could close the gap


class Solution(NamedTuple):
    energies: Array
    densities: Array
    iterations: int
    applications: int


class FirstOrder:
    """Leaves in `context.data.states` each k-point's "first_order" states and its "couplings" ⟨u_n|𝓗^λ|u_m⟩.

    `stationary` is for second derivatives of the energy alone, which feel the error of the states only squared.
    """

    def __init__(self, context: Context, problem: LinearProblem, tolerance: float, stationary: bool = False) -> None:
        if stationary:
            tolerance = max(tolerance, min(_STATIONARY_SLACK * tolerance, _LOOSEST_STATIONARY))
        self._context, self._problem, self._tolerance = context, problem, tolerance
        self._iterations = self._applications = 0
        self._known_grids: dict[tuple[Grid, Grid], Grids] = {}

    def solve(self, label: str, keep_states: bool = True) -> Solution:
        problem, context = self._problem, self._context
        tolerance, saved = self._tolerance, context.data.arrays
        if "guess" not in saved:
            saved.update(guess=problem.perturbations.density_guess(), accuracy=_FIRST_ACCURACY)
        if saved["guess"].shape[1] == len(problem.sphere):
            saved["guess"] = saved["guess"][:, problem.stars.leaders]
        grids = self._grids(working_precision(tolerance), 1.0)
        states = FirstOrderStates(context, problem, grids)
        if not self._converge(states, partial(self._grids, grids.local.dtype), label):
            context.runtime.report(f"{label}: single precision has stalled; going on in double")
            exact = self._exact_grids()
            self._converge(states, lambda _: exact, label)
        return Solution(*self._stationary_energies(states, keep_states), self._iterations, self._applications)

    def _grids(self, dtype: type, size: float) -> Grids:
        """For a change of the states by this relative size. The error that a grid brings is in proportion to it."""
        exact, tolerance, coarsened = self._problem.basis.box, self._tolerance, self._context.coarsened
        box = coarsened(exact, tolerance / min(max(size, tolerance / _ROUGHEST_OPERATOR), 1))
        if self._context.runtime.agree(self._problem.xc.least_density < _THIN):
            for_densities = exact
        elif size < min(_SMALL_CHANGE * tolerance, _LARGEST_SMALL_CHANGE):
            for_densities = box
        else:
            for_densities = box_for_densities(coarsened(exact, tolerance))
        if (key := (box.grid, for_densities.grid)) not in self._known_grids:
            self._known_grids[key] = Grids(self._problem.ground_potential(box, dtype), for_densities)
        return self._known_grids[key]

    def _exact_grids(self) -> Grids:
        box = self._problem.basis.box
        return Grids(self._problem.ground_potential(box, np.complex128), box)

    def _converge(self, states: FirstOrderStates, grids_for: Callable[[float], Grids], label: str) -> bool:
        """False if single precision stops making progress, as it may where the gap is very small."""
        problem, runtime, saved = self._problem, self._context.runtime, self._context.data.arrays
        settings, tolerance, grids = self._context.model.settings, self._tolerance, grids_for(1.0)
        local = grids.local
        symmetry = problem.group, problem.stars, problem.representation
        occupied = Occupied(problem.basis, problem.weights, problem.occupied_states)
        mixer = density_mixer(self._context, occupied, problem.sphere, *symmetry, HISTORY, problem.average_overlaps)
        guess, residuals = saved["guess"].astype(local.dtype), []
        densities, missed, regridded = np.zeros_like(guess), 0, False
        change: Array = (problem.bare_on_wedge[0] + problem.screening_on_wedge(guess)).astype(local.dtype)
        while True:
            accuracy = float(saved["accuracy"])
            update = partial(states.update, grids, problem.on_grid(change, grids.box), accuracy, regridded)
            sums = runtime.sweep(update, len(problem.weights), shared=True)
            self._iterations, self._applications = self._iterations + 1, self._applications + sums["applications"]
            if regridded:  # what this grid misses in the states so far is added from now on
                missed = densities - problem.densities_from(sums.pop("earlier_densities"), grids.box)
            densities = missed + problem.densities_from(sums.pop("densities"), grids.box)
            errors = mixer.norms(densities - guess) / (scales := problem.perturbations.scales(mixer.norms(densities)))
            residuals.append(residual := runtime.agree(float(errors.max())))
            runtime.report(f"{label}: iteration {self._iterations}, residual {residual:.1e}, tolerance {tolerance:.1e}")
            converged = residual < tolerance and accuracy <= tolerance
            if not np.isfinite(residual):
                self._context.data.forget()
            if not converged and (self._iterations >= settings.max_iterations or not np.isfinite(residual)):
                raise not_converged(label, self._iterations, residual, tolerance)
            stalled = min(residuals[-_PATIENCE:]) > min(residuals[:-_PATIENCE], default=np.inf) / 2
            if converged or (stalled and local.dtype is np.complex64):
                states.forget_residuals()
                return converged
            last_guess, guess = guess, mixer.next_guess(guess, densities)
            # Of the difference, so that its rounding shrinks with it.
            change = problem.screening_on_wedge(guess - last_guess)
            accuracy = min(accuracy, max(_ACCURACY_PER_RESIDUAL * residual, tolerance / 4))
            saved.update(guess=guess, accuracy=accuracy)
            size = runtime.agree(max(residual, float((mixer.norms(guess - last_guess) / scales).max())))
            last_box, grids = grids.box, grids_for(size)
            regridded = grids.box.grid != last_box.grid

    def _stationary_energies(self, states: FirstOrderStates, keep: bool) -> tuple[Array, Array]:
        """∂²E/∂λ₁*∂λ₂ less the terms in which an operator is differentiated twice, and the densities.

        Force constants are small differences of large terms. This form is stationary, and is taken in double
        precision on the exact grid, so the errors of the states enter only squared.
        """
        problem, grids = self._problem, self._exact_grids()
        sums = problem.runtime.sweep(partial(states.finish, grids, keep), len(problem.weights), shared=True)
        wedge, (bare, frozen_xc) = problem.densities_from(sums.pop("densities"), grids.box), problem.bare_on_wedge
        weighted = problem.sphere.crystal.volume * problem.stars.sizes * wedge.conj()
        overlaps = weighted @ (2 * bare + problem.screening_on_wedge(wedge)).T
        energies = problem.average(sums["energies"]) + frozen_xc
        energies += problem.average_overlaps(overlaps.real if problem.sphere.real else overlaps)
        return (energies + energies.conj().T) / 2, problem.from_wedge(wedge)
