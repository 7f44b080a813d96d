"""A linear-response problem: a set of perturbations at one q, and the ground state that they act on."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..kernels.basis import Basis, Box
from ..kernels.hamiltonian import LocalPotential
from ..perturbations.base import Fields
from ..perturbations.combined import Perturbations
from ..runtime.runtime import Runtime
from ..runtime.storage import Key
from ..system.field_symmetry import Stars
from ..system.generators import Generators, group_average
from ..system.sphere import Sphere
from ..system.symmetry import LittleGroup
from ..terms.electrostatics import coulomb
from ..terms.xc import ExchangeCorrelation


class Bands(NamedTuple):
    """The occupied states at k with their energies, those at k + q, and ∂̃u where a field needs it."""

    states: Array
    energies: Array
    shifted_states: Array
    k_derivatives: Array | None = None
    empty: tuple[Array, Array] | None = None  # rough empty states and their energies, if a stage has found them


def stored_empty(states: Mapping[Key, Array], index: int) -> tuple[Array, Array] | None:
    return (states["empty", index], states["empty_energies", index]) if ("empty", index) in states else None


@dataclass(frozen=True, eq=False)
class LinearProblem:
    """Sets of fields have shape (perturbations, G), or (perturbations, stars) on the wedge.

    Sets of states have shape (plane waves, bands, perturbations).
    """

    runtime: Runtime
    perturbations: Perturbations
    sphere: Sphere
    group: LittleGroup
    stars: Stars
    basis: Basis
    weights: Array
    bands: Callable[[int], Bands]
    ground_potential: Callable[[Box, type], LocalPotential]  # on a given grid, in a given precision
    xc: ExchangeCorrelation

    @cached_property
    def representation(self) -> Array:
        return self.perturbations.representation(self.group)

    def occupied_states(self, index: int) -> tuple[Array, Array]:
        """At k and at k + q."""
        bands = self.bands(index)
        return bands.states, bands.shifted_states

    def from_wedge(self, wedge: Array) -> Array:
        return self.stars.expand(wedge, self.representation)

    def average(self, forms: Array) -> Array:
        """The group average of matrices between the perturbations."""
        return group_average(forms, self.representation, self.group.signs < 0)

    def average_overlaps(self, overlaps: Array) -> Array:
        """Overlaps of sets of fields over the whole sphere, from their sums over the wedge."""
        return group_average(overlaps, *self._acting_on_fields)

    def bare_potentials(self) -> tuple[Array, Array]:
        """The local part of each H^λ, and the xc energy between the changes that two make at fixed wavefunctions."""
        wedge, energies = self.bare_on_wedge
        return self.from_wedge(wedge), energies

    @cached_property
    def bare_on_wedge(self) -> tuple[Array, Array]:
        sphere, (combinations, duals) = self.sphere, self._kernel_generators
        fields = list(self.perturbations.fields())

        def respond(weights: Array) -> Array:
            """The xc potential of one combination, followed by its energy with each perturbation."""
            right = Fields.combined(fields, weights)
            response = self.xc.respond(sphere, right.xc_density, right.xc_gradient)
            potential = response.potential + right.xc_potential
            energies = np.array([np.vdot(left.xc_density, potential) for left in fields])
            for row, left in enumerate(fields):
                if left.xc_gradient is not None and response.flux is not None:
                    energies[row] += np.vdot(left.xc_potential, right.xc_density)
                    energies[row] += np.vdot(left.xc_gradient, response.flux)
            return np.concatenate([potential, energies])

        potentials, energies = np.hsplit(self.runtime.gather(respond, combinations.T), [len(sphere)])
        wedge = self.stars.reduce(potentials, self.representation, duals)
        wedge += [part.potential[self.stars.leaders] for part in fields]
        return wedge, self.average(sphere.crystal.volume * energies.T @ duals.conj().T)

    def screening(self, densities: Array) -> Array:
        """K_Hxc n^λ."""
        return self.from_wedge(self.screening_on_wedge(densities[:, self.stars.leaders]))

    def screening_on_wedge(self, densities: Array) -> Array:
        combinations, duals = self._kernel_generators
        changes = self.stars.expand(densities, self.representation, combinations)
        xc = self.runtime.gather(lambda change: self.xc.respond(self.sphere, change).potential, changes)
        return self.stars.reduce(xc, self.representation, duals) + self._coulomb.astype(xc.real.dtype) * densities

    def on_grid(self, wedge: Array, box: Box) -> Array:
        """Shape (perturbations, points); real at q = 0."""
        return self.runtime.gather(lambda row: self.sphere.to_grid(row, box.grid).ravel(), self.from_wedge(wedge))

    def densities_from(self, sums: Array, box: Box) -> Array:
        """The first-order densities on the wedge, from the sum over k-points of `density_share`."""
        mine = slice(self.runtime.rank, None, self.runtime.ranks)
        rows, own = sums.reshape(-1, *box.grid)[mine], np.eye(len(sums))[:, mine]

        def reduced() -> Array:
            fields = np.array(
                list(self.runtime.spread(self.sphere.from_grid, list(rows))), np.result_type(sums, np.complex64)
            )
            return self.stars.reduce(fields.reshape(len(rows), len(self.sphere)), self.representation, own)

        return self.runtime.total(lambda: {"wedge": reduced()})["wedge"]

    @cached_property
    def _coulomb(self) -> Array:
        return np.where(self.sphere.dropped, 0, coulomb(self.sphere)[0])[self.stars.leaders]

    @cached_property
    def _acting_on_fields(self) -> tuple[Array, Array]:
        kept = (self.group.signs > 0) | (not self.sphere.real)
        inverses, reversed = np.linalg.inv(self.representation[kept]), self.group.signs[kept] < 0
        return np.where(reversed[:, None, None], inverses.conj(), inverses), reversed

    @cached_property
    def _kernel_generators(self) -> Generators:
        return self.xc.generators(self.group, self.representation, self.sphere.real)
