"""Derivatives of the occupied states in k, and their response to the gradient of a vector potential.

    (H − ε_m) |∂̃_α u_m⟩     = −Q ∂_αH |u_m⟩
    (H − ε_m) |u^A_{α,γ; m}⟩ = −Q [ ∂_γH |∂̃_α u_m⟩ − Σ_n |∂̃_γ u_n⟩⟨u_n|∂_αH|u_m⟩ + ½ ∂_α∂_γH |u_m⟩ ]

The part of u^A that is symmetric in αγ is ½ Q ∂_α∂_γP |u⟩; the rest is the orbital response to a magnetic field.
"""

from functools import partial

import numpy as np

from ..arrays import Array
from ..bands.sternheimer import EmptyStates, Sternheimer, working_precision
from ..errors import InputError
from ..kernels.hamiltonian import Hamiltonian, LocalPotential
from ..kernels.state_symmetry import PointSymmetry
from ..perturbations.wavevector import curvature, velocity
from ..plan import StageResult
from ..runtime.context import Context
from ..runtime.runtime import Sums
from ..runtime.storage import piece_name
from ..system.generators import find_generators


def k_response(context: Context, order: int = 2) -> StageResult:
    """Leaves each k-point's "k_derivatives", rough "empty" states, and at second order "potential_derivatives"."""
    if order not in (1, 2):
        raise InputError(f"the order of the k response is 1 or 2, not {order!r}")
    model, tolerance = context.model, context.model.settings.response_tolerance
    box, potential = (
        context.coarsened(model.basis.box, tolerance),
        context.parents["ground_state"].arrays["potential"],
    )
    local = LocalPotential(box, model.sphere, potential, working_precision(tolerance))
    context.data.arrays["order"] = order
    sums = context.runtime.sweep(partial(_solve_at, context, local, order), len(model.mesh), "k response", shared=True)
    charge = context.runtime.sweep(partial(_excess_charge, context), len(model.mesh))["charge"]
    tensors = {"excess_charge": model.group.symmetrize(charge, "xx")}
    return StageResult(tensors, {"iterations": 1, "hamiltonian_applications": sums["applications"]})


def _excess_charge(context: Context, index: int) -> Sums:
    """Σ_m ∂⟨u_m|K_β|u_m⟩/∂k_α, whose mean over the zone is zero. Over a mesh it is the sum of the Born charges."""
    model, states = context.model, context.parents["ground_state"].states["states", index]
    products = np.einsum("gm,gma->ga", states.conj(), context.data.states["k_derivatives", index]).real
    slopes = model.bands * np.eye(3) + 2 * model.basis[index].momenta @ products
    return {"charge": model.occupation * model.mesh.weights[index] * slopes}


def _solve_at(context: Context, local: LocalPotential, order: int, index: int) -> Sums:
    model, ground, saved, team = (
        context.model,
        context.parents["ground_state"],
        context.data.states,
        context.runtime.team,
    )
    waves, energies = model.basis[index], ground.states["energies", index]
    bands = team.bands(energies)
    keys = [("k_derivatives", index), (piece_name("potential_derivatives", bands, model.bands), index)][:order]
    if all(team.exchange(all(key in saved for key in keys[: 1 + (bands.stop > 0)]))):
        return {"applications": 0}
    occupied: Array = ground.states["states", index].astype(local.dtype)
    hamiltonian = Hamiltonian(waves, local, context.runtime.spread)
    empty = EmptyStates.find(team, hamiltonian, occupied, energies[-1])
    if empty.vectors.size:
        saved["empty_energies", index], saved["empty", index] = empty.energies, empty.vectors
    u = np.ascontiguousarray(occupied[:, bands])
    if not u.size:  # more ranks than bands
        saved[keys[0]] = np.concatenate([part for part in team.exchange(None) if part is not None], axis=1)
        return {"applications": 0}
    symmetry = PointSymmetry(model.operations, waves, waves)
    equation, counts = Sternheimer(hamiltonian, occupied, energies[bands], empty), [empty.applications]

    def solve(source: Array, representation: Array) -> Array:
        generators = find_generators(representation, symmetry.reversed, np.ones(source.shape[2]))
        residual = (source.reshape(-1, source.shape[2]) @ generators.combinations.astype(u.dtype)).reshape(*u.shape, -1)
        equation.remove_occupied(residual)
        size = np.sqrt(equation.squared_sizes(residual).max() / u.shape[1])
        solution, applications = equation.solve(residual, size, model.settings.response_tolerance)
        counts.append(applications)
        return symmetry.all_responses(solution, u, representation, generators)

    projectors, maps = waves.projectors(order, local.dtype), model.operations.momentum_maps[symmetry.kept]
    moved = np.moveaxis(velocity(projectors, u), 0, 2)
    first = solve(-moved, maps)
    saved[keys[0]] = all_first = np.concatenate([part for part in team.exchange(first) if part is not None], axis=1)
    if order > 1:
        source = -np.moveaxis(velocity(projectors, first.reshape(len(u), -1)).reshape(3, *first.shape), 0, 3)
        source += np.tensordot(all_first, np.tensordot(occupied.conj().T, moved, 1), axes=(1, 0)).transpose(0, 2, 3, 1)
        source -= np.moveaxis(curvature(projectors, u), (0, 1), (2, 3)) / 2
        pairs = np.array([np.kron(matrix, matrix) for matrix in maps])
        saved[keys[1]] = solve(source.reshape(*u.shape, 9), pairs).reshape(source.shape)
    return {"applications": sum(counts)}
