"""A linear-response problem at one k-point, for some of its bands."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..bands.sternheimer import EmptyStates, Sternheimer
from ..kernels.basis import Box
from ..kernels.hamiltonian import Hamiltonian, LocalPotential
from ..perturbations.base import Orbitals
from ..system.generators import Generators
from .linear_problem import LinearProblem


class Grids(NamedTuple):
    local: LocalPotential  # of the ground state, in the precision of the work
    box: Box  # of the first-order potentials and densities


class PointProblem:
    """Its first-order states answer the `generators`."""

    def __init__(self, problem: LinearProblem, index: int, bands: slice, grids: Grids, generators: Generators) -> None:
        local, self._box = self.grids = grids
        self._problem, self._local, self.generators = problem, local, generators
        self._all, self._bands, (self._start, self._end) = problem.bands(index), bands, problem.basis.pair(index)
        self._at_start, self._at_end = self._start.kernels(local.dtype), self._end.kernels(local.dtype)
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

    def sources(self) -> Array:
        """The part of H^λ|u⟩ that is not local."""
        dtype, derivatives = self._local.dtype, self._all.k_derivatives
        projectors = self._start.projectors(self._problem.perturbations.projector_order, dtype)
        shifted = projectors if self._end is self._start else self._end.projectors_of_kernels(dtype)
        derivatives = None if derivatives is None else derivatives[:, self._bands].astype(dtype, copy=False)
        orbitals = Orbitals(self.states, projectors, shifted, derivatives)
        return self._problem.perturbations.act(orbitals, self.generators.combinations)

    def drive(self, potentials: Array) -> Array:
        """V^λ|u⟩, from the potentials of all perturbations on the grid."""
        combinations: Array = self.generators.combinations.astype(self._local.dtype)
        if self.generators.whole:
            combined = potentials
        elif np.iscomplexobj(potentials):
            combined = combinations.T @ potentials
        else:
            combined = np.empty((combinations.shape[1], potentials.shape[1]), self._local.dtype)
            parts = np.vstack([combinations.real.T, combinations.imag.T]) @ potentials
            combined.real, combined.imag = np.vsplit(parts, 2)
        fields: Array = np.ascontiguousarray(combined, self._local.dtype).reshape(-1, *self._box.grid)
        products = self._at_end.products(fields, self._at_start, self.states, self._problem.runtime.spread)
        return products * combinations.diagonal() if self.generators.whole else products

    def density_share(self, first_order: Array) -> Array:
        """What becomes 2s w_k Σ_m u_m* u^λ_m when it is symmetrized, for all perturbations, on the grid."""
        sphere, spread = self._problem.sphere, self._problem.runtime.spread
        weights = (2 * self.electrons / sphere.crystal.volume * self.generators.duals.conj()).astype(first_order.dtype)
        if self.generators.whole:  # states are fewer numbers than fields
            first_order = first_order * weights.diagonal().real
        densities = self._at_end.overlaps(self._box.grid, self._at_start, self.states, first_order, spread)
        densities = densities.reshape(len(densities), -1)
        if self.generators.whole:
            return densities.real if sphere.real else densities
        if sphere.real:
            return np.hstack([weights.real, -weights.imag]) @ np.vstack([densities.real, densities.imag])
        return weights @ densities
