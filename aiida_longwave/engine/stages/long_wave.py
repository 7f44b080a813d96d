"""First derivatives in q of the second-order energy, by the 2n + 1 theorem (Royo and Stengel, PRX 9, 021050).

One formula serves every pair of perturbations, with 𝓗 = H^λ + V^λ:

    E^{12}_γ = T_elst + s Σ_k w_k Σ_m (T1 + T2 + T3 + T4 + T5)
    T1 = ⟨u¹_m|∂_γH|u²_m⟩      T2 = −Σ_n ⟨u¹_m|∂̃_γ u_n⟩⟨u_n|𝓗²|u_m⟩      T4 = ⟨u¹_m|∂_γH²_q|u_m⟩

T3 and T5 are T2 and T4 with 1 and 2 exchanged and conjugated; T_elst holds the q-derivative of the Hartree and xc
kernel. Time reversal makes every term imaginary, so only imaginary parts are kept, in matrices [λ₁, λ₂, γ].
"""

from itertools import islice

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..kernels.state_symmetry import PointSymmetry
from ..perturbations.base import Fields, Orbitals
from ..perturbations.combined import Perturbations
from ..perturbations.wavevector import velocity
from ..plan import DISPLACEMENT, FIELD, PERTURBATIONS, STRAIN, StageResult
from ..runtime.context import Context
from ..runtime.runtime import Sums, add_up
from ..runtime.storage import read_bands
from ..solvers.blocks import column_after_column
from ..solvers.blocks import overlaps as overlaps_of
from ..system.generators import Generators, find_generators
from ..system.vacuum import Sheet
from ..terms.electrostatics import coulomb
from ..terms.series import type_two
from ..terms.sheet import height_field
from ..terms.xc import ExchangeCorrelation


def long_wave(context: Context) -> StageResult:
    model, ground, response = context.model, context.parents["ground_state"], context.parents["response"]
    names = [name for name, solved in zip(PERTURBATIONS, response.arrays["solved"], strict=True) if solved]
    if response.arrays.get("energies_only"):
        raise InputError("the long wave needs a response without energies_only")
    if FIELD in names and context.parents["k_response"].arrays["order"] < 2:
        raise InputError("the long-wave response to a field needs a k response of order 2")
    xc = model.exchange_correlation(ground.arrays["density"], 2)
    chosen = Perturbations.uniform(names, model, ground.arrays["density"], xc)

    representation = chosen.representation(model.operations)

    def at(index: int) -> Sums:
        symmetry = PointSymmetry(model.operations, model.basis[index], model.basis[index])
        generators = find_generators(representation[symmetry.kept], symmetry.reversed, np.ones(chosen.count))
        batches = context.batches(ground.states["energies", index], chosen.count)
        return add_up(_band_terms(context, chosen, generators, index, bands) for bands in batches)

    sums = context.runtime.sweep(at, len(model.mesh), "long wave", shared=True)
    kernel, local = _field_terms(context, chosen, xc, xc.generators(model.operations, representation, True))
    gradient = sums["gradient"] + local
    terms = [kernel, sums["velocity"], sums["projector"], _adjoint(sums["projector"]), gradient, _adjoint(gradient)]
    tensors = _polarization_tensors(context, chosen, terms) if chosen.has(FIELD) else {}
    if chosen.has(DISPLACEMENT):
        tensors |= _force_tensors(context, chosen, np.sum(terms, axis=0))
    if model.sheet and chosen.has(FIELD):
        without_t4 = (np.sum(terms, axis=0) - gradient)[chosen.slices[FIELD], chosen.slices[FIELD]]
        tensors["field_quadrupole"] = _field_quadrupole(context, model.sheet, chosen.slices[FIELD], without_t4)
    return StageResult(tensors, {"iterations": 1, "hamiltonian_applications": 0})


def _adjoint(matrix: Array) -> Array:
    return -matrix.swapaxes(0, 1)


def _band_terms(context: Context, chosen: Perturbations, generators: Generators, index: int, part: slice) -> Sums:
    """T1, T2, and the part of T4 that is not local, for some of the bands m."""
    model, derivatives, response = (
        context.model,
        context.parents["k_response"].states,
        context.parents["response"].states,
    )
    first_order, couplings = (read_bands(response, name, index, part) for name in ("first_order", "couplings"))
    (size, bands, count), dtype = first_order.shape, first_order.dtype.type
    k_derivatives = derivatives["k_derivatives", index].astype(dtype, copy=False)
    orbitals = Orbitals(
        context.parents["ground_state"].states["states", index][:, part].astype(dtype, order="C"),
        projectors := model.basis[index].projectors(2 if chosen.has(STRAIN) else 1, dtype),
        projectors,
        k_derivatives[:, part],
        read_bands(derivatives, "potential_derivatives", index, part) if chosen.has(FIELD) else None,
    )
    bras = np.conjugate(first_order.swapaxes(0, 1), order="C").reshape(bands * size, count)

    def contract(name: str) -> Array:
        """⟨u¹|·⟩ for one kind's T4, or for T1."""
        if name in chosen.kinds:
            kets = column_after_column(chosen.kinds[name].act_with_gradient(orbitals))
            return (kets.reshape(-1, len(bras)) @ bras).imag.T
        combined = (generators.combinations.conj().T.astype(dtype) @ bras.T).conj().reshape(-1, size).T
        kets = column_after_column(velocity(projectors, combined)).reshape(-1, len(bras))
        return (generators.duals.conj() @ (kets @ bras).reshape(3, -1, count)).imag.swapaxes(1, 2)

    moved, *gradients = context.runtime.spread(contract, ["velocity", *chosen.kinds])
    overlaps = overlaps_of(first_order.reshape(size, -1), k_derivatives.reshape(size, -1)).reshape(bands, count, -1, 3)
    terms = {
        "velocity": np.moveaxis(moved, 0, 2),
        "projector": -np.tensordot(overlaps, couplings, axes=((0, 2), (1, 0))).imag.swapaxes(1, 2),
        "gradient": np.hstack(gradients).reshape(count, count, 3),
    }
    return {name: model.occupation * model.mesh.weights[index] * term.astype(float) for name, term in terms.items()}


def _field_terms(
    context: Context, chosen: Perturbations, xc: ExchangeCorrelation, generators: Generators
) -> tuple[Array, Array]:
    """T_elst, and the local part of T4. Both are integrals of the first-order densities."""
    runtime, sphere, (combinations, duals) = context.runtime, context.model.sphere, generators
    densities = context.parents["response"].arrays["densities"].astype(complex, copy=False)
    fields = [part._replace(xc_density=part.xc_density + n) for part, n in zip(chosen.fields(), densities, strict=True)]
    changes = np.array([part.xc_density for part in fields])

    def overlaps(left: Array, right: Array) -> Array:
        """Im ∫ left* right, with one field of `right` a row."""
        return -sphere.crystal.volume * (left @ right.conj().T).imag

    def respond(weights: Array) -> Array:
        """The xc potential of one combination, and a GGA's flux."""
        part = Fields.combined(fields, weights)
        response = xc.respond(sphere, part.xc_density, part.xc_gradient)
        return np.vstack([response.potential + part.xc_potential, *(() if response.flux is None else response.flux)])

    potentials, *fluxes = runtime.gather(respond, combinations.T).swapaxes(0, 1)
    slopes = sphere.vectors * coulomb(sphere)[1]
    kernel = runtime.gather(lambda slope: overlaps(densities, slope * densities), slopes).transpose(1, 2, 0)
    if fluxes:  # the gradient is ∇ + iq
        flux = np.stack([duals @ overlaps(along, 1j * changes) for along in fluxes], axis=2)
        kernel = kernel + flux + _adjoint(flux)

    def local(parts: list[Fields]) -> Array:
        columns = overlaps(densities, np.array([part.potential for part in parts]))
        columns += duals @ overlaps(potentials, np.array([part.xc_density for part in parts]))
        if np.ndim(parts[0].xc_potential):
            columns += overlaps(changes, np.array([part.xc_potential for part in parts]))
        return columns

    gradients = chosen.field_gradients()  # in nines, so that they need not all be held
    columns = [local(list(islice(gradients, 9))) for _ in range(chosen.count // 3)]
    return kernel / 2, np.hstack(columns).reshape(kernel.shape) / 2


def _polarization_tensors(context: Context, chosen: Perturbations, terms: list[Array]) -> dict[str, Array]:
    group, volume = context.model.group, context.model.crystal.volume
    tensors = {"optical_activity": -8 * np.pi / volume * chosen.tensor(np.sum(terms, axis=0), FIELD, FIELD, group)}

    def split(name: str) -> tuple[Array, Array]:
        """The six terms [α, λ…, γ] with the symmetric part of u^A, and what its antisymmetric part adds."""
        parts = np.array([chosen.tensor(term, FIELD, name, group) for term in terms])
        magnetic = (parts[5] - parts[5].swapaxes(0, -1)) / 2
        parts[5] -= magnetic
        return parts, magnetic

    if chosen.has(DISPLACEMENT):
        parts, magnetic = (2 * np.moveaxis(part, -4, -2) for part in split(DISPLACEMENT))
        moment = parts.sum(axis=0)
        tensors |= {
            "polarization_moment": moment,
            "polarization_moment_magnetic": magnetic,
            "quadrupoles": moment + moment.swapaxes(2, 3),
        }
    if chosen.has(STRAIN):
        parts, magnetic = (-2 / volume * np.moveaxis(part, -1, -3) for part in split(STRAIN))
        tensors |= {
            "flexoelectric_clamped": parts.sum(axis=0),
            "flexoelectric_clamped_magnetic": magnetic,
            "flexoelectric_terms": parts,
        }
    return tensors


def _field_quadrupole(context: Context, sheet: Sheet, field: slice, terms: Array) -> Array:
    """The quadrupole in the plane that the potential z exp(iq·r) induces in a sheet, with z from the atoms' mean.

    Its first-order states are those of a field along the normal. It has no T4, and ⟨u_n|z|u_m⟩ joins T2.
    """
    model, parents, grid = context.model, context.parents, context.model.basis.box.grid
    heights = model.sphere.to_grid(height_field(model.sphere, sheet), grid).astype(complex, order="C")[None]

    def couplings(index: int, part: slice) -> Sums:
        states, kernels = parents["ground_state"].states["states", index], model.basis[index].kernels(complex)
        between = states.conj().T @ kernels.products(heights, kernels, states[:, part])[..., 0]
        bras = read_bands(parents["response"].states, "first_order", index, part)[..., field].conj()
        kets = np.tensordot(parents["k_response"].states["k_derivatives", index], between, (1, 0))
        return {"t2": -model.occupation * model.mesh.weights[index] * np.einsum("gma,gcm->ac", bras, kets).imag}

    def at(index: int) -> Sums:
        batches = context.batches(parents["ground_state"].states["energies", index], 3)
        return add_up(couplings(index, part) for part in batches)

    t2 = context.runtime.sweep(at, len(model.mesh), shared=True)["t2"]
    total = model.group.symmetrize(terms + t2[:, None] * sheet.normal[:, None], "xxx")
    moment = 2 * sheet.plane @ np.tensordot(total, sheet.normal, (1, 0)) @ sheet.plane
    return moment + moment.T


def _force_tensors(context: Context, chosen: Perturbations, total: Array) -> dict[str, Array]:
    group, saved = context.model.group, context.parents["response"].arrays
    ions = group.symmetrize(np.moveaxis(saved["ewald_gradient"], 0, -1), "axaxx")
    tensors = {"force_constant_moment": -2 * chosen.tensor(total, DISPLACEMENT, DISPLACEMENT, group) - ions}
    if chosen.has(STRAIN):
        clamped = np.einsum("bdgka->kagbd", type_two(np.moveaxis(saved["metric_curvature"], -1, 2))) / 2
        relaxed = -2 * np.moveaxis(chosen.tensor(total, DISPLACEMENT, STRAIN, group), -1, 2)
        tensors["flexoelectric_force_response"] = relaxed + group.symmetrize(clamped, "axxxx")
    return tensors
