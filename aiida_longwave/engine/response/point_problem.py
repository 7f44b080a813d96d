"""A linear-response problem at one k-point, for some of its bands."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..bands.empty_states import EmptyStates
from ..bands.sternheimer import Sternheimer
from ..kernels.box import Box
from ..kernels.hamiltonian import Hamiltonian, LocalPotential
from ..kernels.products import Products
from ..perturbations.base import Orbitals
from ..system.generators import Generators
from .linear_problem import LinearProblem


class Grids(NamedTuple):
    local: LocalPotential  # of the ground state, in the precision of the work
    box: Box  # of the first-order potentials and densities


class PointProblem:
    """Its first-order states answer the `generators`."""

    def __init__(self, problem: LinearProblem, index: int, bands: slice, grids: Grids, generators: Generators) -> None:
        local, self._box = grids
        self._problem, self._local, self.generators = problem, local, generators
        self._all, self._bands, (self._start, self._end) = problem.bands(index), bands, problem.basis.pair(index)
        self.electrons = 2 / self._start.components * problem.weights[index]  # in each band
        self.states: Array = np.ascontiguousarray(self._all.states[:, bands], local.dtype)
        self.empty: EmptyStates | None = None

    @cached_property
    def hamiltonian(self) -> Hamiltonian:
        return Hamiltonian(self._end, self._local, self._problem.runtime.spread)

    @cached_property
    def occupied(self) -> Array:
        """All the states at k + q."""
        return self._all.shifted_states.astype(self._local.dtype)

    @cached_property
    def equation(self) -> Sternheimer:
        empty = self.empty or EmptyStates.none(self.hamiltonian, self.occupied, self._all.energies[-1])
        return Sternheimer(self.hamiltonian, self.occupied, self._all.energies[self._bands], empty)

    @cached_property
    def _products(self) -> Products:
        return Products(self._box, self._start, self._end, self.states, self._problem.runtime.spread)

    def sources(self) -> Array:
        """The part of H^λ|u⟩ that is not local."""
        dtype, derivatives = self._local.dtype, self._all.k_derivatives
        projectors = self._start.projectors(self._problem.perturbations.projector_order, dtype)
        shifted = projectors if self._end is self._start else self._end.projectors(0, dtype)
        derivatives = None if derivatives is None else derivatives[:, self._bands].astype(dtype, copy=False)
        orbitals = Orbitals(self.states, projectors, shifted, derivatives)
        return self._problem.perturbations.act(orbitals, self.generators.combinations)

    def drive(self, potentials: Array) -> Array:
        """V^λ|u⟩, from the potentials of all perturbations on the grid."""
        combinations: Array = self.generators.combinations.astype(self._local.dtype)
        if self.generators.whole:
            return self._products.potentials_on_states(combinations.diagonal()[:, None] * potentials)
        if np.iscomplexobj(potentials):
            return self._products.potentials_on_states(combinations.T @ potentials)
        parts = np.vstack([combinations.real.T, combinations.imag.T]) @ potentials
        combined: Array = np.empty((combinations.shape[1], potentials.shape[1]), self._local.dtype)
        combined.real, combined.imag = np.vsplit(parts, 2)
        return self._products.potentials_on_states(combined)

    def density_share(self, first_order: Array) -> Array:
        """What becomes 2s w_k Σ_m u_m* u^λ_m when it is symmetrized, for all perturbations, on the grid."""
        sphere, densities = self._problem.sphere, self._products.densities(first_order)
        weights = (2 * self.electrons / sphere.crystal.volume * self.generators.duals.conj()).astype(densities.dtype)
        if self.generators.whole:
            return weights.diagonal().real[:, None] * (densities.real if sphere.real else densities)
        if sphere.real:
            return np.hstack([weights.real, -weights.imag]) @ np.vstack([densities.real, densities.imag])
        return weights @ densities
