"""Deformation potentials: how the band edges and a sheet's vacuum level follow a strain or a displacement.

    ∂ε/∂λ = ⟨u|H^λ + K_Hxc n^λ|u⟩

Levels are measured from the mean electrostatic potential, as the flexoelectric tensor is. An edge is averaged over its
degenerate states and over the star of its k, so that the result has the crystal's symmetry.
"""

from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..bands.edges import described, kept_edges
from ..bands.valley import EDGES, VALENCE, BandsAtK, NearbyStates, Valley
from ..errors import NotConverged
from ..model import Model
from ..perturbations.base import Orbitals
from ..perturbations.combined import Perturbations
from ..plan import DISPLACEMENT, FIELD, STRAIN
from ..runtime.context import Context
from ..runtime.runtime import Sums
from ..system.symmetry import LittleGroup
from ..system.vacuum import Sheet, Vacuum
from ..terms.electrostatics import hartree_potential
from ..terms.series import VOIGT
from ..terms.sheet import level_opposite
from .linear_problem import LinearProblem

_DEGENERACY = 1e-4  # Ha; a state's weight falls by e over this distance from the edge, so that a crossing is no jump
_ACCURACY_PER_TOLERANCE = 5  # of the edge's states, against that of the response
_NAMES = {STRAIN: "deformation_potential", DISPLACEMENT: "displacement_potential", FIELD: "field_potential"}


class LevelShifts(NamedTuple):
    tensors: dict[str, Array]
    edges: dict[str, dict[str, Any]]  # where they are
    applications: int


def level_shifts(context: Context, problem: LinearProblem, densities: Array) -> LevelShifts:
    """`problem` is at q = 0 and has the strains; `densities` are its solution."""
    model, chosen, ground = context.model, problem.perturbations, context.parents["ground_state"].arrays
    potentials = problem.bare_potentials()[0] + problem.screening(densities)
    vacuum, kinds = Vacuum.of(model.crystal), [kind for kind in (STRAIN, DISPLACEMENT) if chosen.has(kind)]
    edges = kept_edges(context, ground)
    accuracy = min(_ACCURACY_PER_TOLERANCE * model.settings.response_tolerance, 1e-3)

    def at(side: int) -> Sums:
        valley = Valley(context, ground["potential"], EDGES[side], vacuum.bound, accuracy)
        point = _refined(valley, *edges[side])
        states = _edge_states(valley, point)
        projectors = point.waves.projectors(1, complex)
        orbitals, shifts = Orbitals(states, projectors, projectors), np.zeros(chosen.count)
        density = point.waves.kernels(complex).density(point.waves.box.grid, states, context.runtime.spread)
        shifts += (potentials @ model.sphere.from_grid(density).conj()).real
        for kind in kinds:
            shifts[chosen.slices[kind]] += np.tensordot(chosen.kinds[kind].act(orbitals), states.conj(), 2).real
        return {EDGES[side]: (shifts, point.waves.k), "applications": valley.applications}

    found = context.runtime.each(at, range(context.runtime.rank, len(EDGES), context.runtime.ranks))
    levels = [(edge, kind, found[edge][0]) for edge in EDGES for kind in kinds]
    tensors = _as_tensors(model, chosen, levels)
    return LevelShifts(tensors, {edge: described(model, found[edge][1]) for edge in EDGES}, found["applications"])


def vacuum_shifts(context: Context, sheet: Sheet, chosen: Perturbations, densities: Array) -> dict[str, Array]:
    model = context.model
    electrostatic = (
        fields.potential + hartree_potential(model.sphere, density).values
        for fields, density in zip(chosen.fields(), densities, strict=True)
    )
    shifts = np.array([level_opposite(model.sphere, sheet, row) for row in electrostatic])
    if model.layer and chosen.has(STRAIN):
        own = hartree_potential(model.sphere, model.layer.charge(context.parents["ground_state"].arrays["density"]))
        shifts[chosen.slices[STRAIN]] -= [level_opposite(model.sphere, sheet, x / 1j) for x in own.displaced(1)[VOIGT]]
    return _as_tensors(model, chosen, [("vacuum", kind, shifts) for kind in chosen.kinds])


def _as_tensors(model: Model, chosen: Perturbations, levels: list[tuple[str, str, Array]]) -> dict[str, Array]:
    return {
        f"{_NAMES[kind]}_{level}": model.space_group.symmetrize(
            chosen.kinds[kind].as_indices(shifts[chosen.slices[kind]]), chosen.kinds[kind].axes
        )
        for level, kind, shifts in levels
    }


def _refined(valley: Valley, k: Array, guess: NearbyStates | None) -> BandsAtK:
    """The edge to the valley's accuracy, with all its degenerate states, in the plane waves of its own k."""
    model = valley.model
    valley.partners = 0 if valley.edge == VALENCE else 1
    point = valley.centred_at(k, guess)
    while valley.partners and _weights(valley, point)[valley.band + valley.partners] > 1e-3 and valley.partners < 8:
        valley.partners = 2 * valley.partners + 1
        point = valley.centred_at(k)
    if not _is_pinned(valley, k):
        point = valley.descend(point)
    own = model.basis_at(point.waves.k[None])[0]
    if set(map(bytes, own.miller)) != set(map(bytes, point.waves.miller)):
        point = valley.descend(valley.centred_at(point.waves.k, point.guess))
    if not point.converged:
        raise NotConverged(f"the states at the edge of the {valley.edge} bands did not converge")
    return point


def _is_pinned(valley: Valley, k: Array) -> bool:
    """Whether symmetry leaves the bands at k no slope. Spin-orbit coupling can split them linearly even so."""
    model = valley.model
    little = LittleGroup.of(model.space_group, model.crystal.lattice, k).momentum_maps
    return not model.settings.spin_orbit and abs(little.mean(axis=0) @ valley.bound).max() < 1e-6


def _weights(valley: Valley, point: BandsAtK) -> Array:
    return np.exp(-abs(point.energies - point.energies[valley.band]) / _DEGENERACY)


def _edge_states(valley: Valley, point: BandsAtK) -> Array:
    """Scaled by the roots of their weights, which sum to one."""
    weights = _weights(valley, point)
    side = (np.arange(len(weights)) < valley.model.bands) == (valley.edge == VALENCE)
    kept = side & (weights > 1e-9)
    return np.ascontiguousarray(point.states[:, kept] * np.sqrt(weights[kept] / weights[kept].sum()), complex)
