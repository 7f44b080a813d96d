"""The response to a uniform field, to displacements and to strain, and the second derivatives of the energy."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..perturbations.combined import Perturbations
from ..plan import DISPLACEMENT, FIELD, PERTURBATIONS, STRAIN, StageResult
from ..response import frozen
from ..response.first_order import FirstOrder
from ..response.levels import level_shifts, vacuum_shifts
from ..response.linear_problem import Bands, LinearProblem, stored_empty
from ..runtime.context import Context
from ..runtime.runtime import Sums
from ..terms.series import EYE
from ..terms.xc import ExchangeCorrelation


def response(
    context: Context, perturbations: Sequence[str] = PERTURBATIONS, energies_only: bool = False
) -> StageResult:
    """Leaves the first-order states and densities, and the ions' and electrons' terms at fixed wavefunctions.

    Second derivatives of the energy feel the error of the states only squared. With `energies_only` the states are
    left rougher, and cannot serve the long wave or the deformation potentials.
    """
    if energies_only and STRAIN in perturbations:
        raise InputError("energies_only cannot go with strain, whose deformation potentials need accurate densities")
    if not perturbations or not set(perturbations) <= set(PERTURBATIONS):
        raise InputError(f"the perturbations are some of {', '.join(PERTURBATIONS)}, not {perturbations!r}")
    if FIELD in perturbations and "k_response" not in context.parents:
        raise InputError("the response to a field needs the k response as a parent")
    model, ground = context.model, context.parents["ground_state"]
    density, potential = ground.arrays["density"], ground.arrays["potential"]
    xc = model.exchange_correlation(density, 2)
    chosen = Perturbations.uniform(list(perturbations), model, density, xc)

    def bands(index: int) -> Bands:
        states = ground.states["states", index]
        earlier = context.parents["k_response"].states if chosen.has(FIELD) else {}
        derivatives = earlier["k_derivatives", index] if chosen.has(FIELD) else None
        empty = stored_empty(earlier, index)
        return Bands(states, ground.states["energies", index], states, derivatives, empty)

    local = partial(model.local_potential, potential)
    symmetry, points = (model.operations, model.stars), (model.basis, model.mesh.weights)
    problem = LinearProblem(context.runtime, chosen, model.sphere, *symmetry, *points, bands, local, xc)
    solution = FirstOrder(context, problem, model.settings.response_tolerance, energies_only).solve("response")
    tensors = _field_tensors(context, chosen, solution.energies.real)
    if chosen.has(DISPLACEMENT) or chosen.has(STRAIN):
        tensors |= _lattice_tensors(context, chosen, solution.energies.real, xc)
    diagnostics: dict[str, Any] = {"iterations": solution.iterations, "hamiltonian_applications": solution.applications}
    if chosen.has(STRAIN):
        levels = level_shifts(context, problem, solution.densities)
        tensors |= levels.tensors
        diagnostics.update(
            band_edges=levels.edges, hamiltonian_applications=solution.applications + levels.applications
        )
    if model.sheet and not energies_only:
        tensors |= vacuum_shifts(context, model.sheet, chosen, solution.densities)
    del context.data.arrays["guess"]
    context.data.arrays.update(densities=solution.densities, solved=[chosen.has(name) for name in PERTURBATIONS])
    context.data.arrays["energies_only"] = energies_only
    return StageResult(tensors, diagnostics)


def _field_tensors(context: Context, chosen: Perturbations, energies: Array) -> dict[str, Array]:
    model, tensors = context.model, {}
    volume = model.crystal.volume
    if chosen.has(FIELD):
        tensors["dielectric"] = EYE - 4 * np.pi / volume * chosen.tensor(energies, FIELD, FIELD, model.group)
    if chosen.has(FIELD, DISPLACEMENT):
        ions = np.multiply.outer(model.charges, EYE)
        tensors["born_charges"] = ions - chosen.tensor(energies, DISPLACEMENT, FIELD, model.group)
    if chosen.has(FIELD, STRAIN):
        tensors["piezoelectric_clamped"] = -chosen.tensor(energies, FIELD, STRAIN, model.group) / volume
    return tensors


def _lattice_tensors(
    context: Context, chosen: Perturbations, energies: Array, xc: ExchangeCorrelation
) -> dict[str, Array]:
    model, density, tensors = context.model, context.parents["ground_state"].arrays["density"], {}
    group, sums = model.group, _frozen_band_sums(context)
    if chosen.has(STRAIN):
        clamped = group.symmetrize(frozen.strained_energy(model, density, xc, sums, 2).second, "xxxx")
        tensors["elastic_clamped"] = (clamped + chosen.tensor(energies, STRAIN, STRAIN, group)) / model.crystal.volume
    if chosen.has(DISPLACEMENT):
        bridge, ewald = frozen.bridge(model, density, xc, sums), model.ewald.force_constants(np.zeros(3), 2)
        clamped = group.symmetrize((ewald[0] + frozen.on_site(bridge[0])).real, "axax")
        tensors["force_constants"] = clamped + chosen.tensor(energies, DISPLACEMENT, DISPLACEMENT, group)
        first, second = (bridge[n] + ewald[n].sum(axis=-2) for n in (1, 2))
        context.data.arrays.update(ewald_gradient=ewald[1].imag, metric_curvature=second.real)
        if chosen.has(STRAIN):
            clamped = group.symmetrize(
                np.einsum("dkab->kabd", first.imag) + np.einsum("bkad->kabd", first.imag), "axxx"
            )
            tensors["internal_strain"] = -clamped / 2 - chosen.tensor(energies, DISPLACEMENT, STRAIN, group)
    return tensors


def _frozen_band_sums(context: Context) -> Sums:
    states, points = context.parents["ground_state"].states, len(context.model.mesh)
    return context.runtime.sweep(
        lambda k: frozen.shared_band_sums(context, states["states", k], k, 2), points, shared=True
    )
