"""The loop that makes the density and the potential of the ground state agree."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..kernels.coarsening import coarse_box, folding_errors
from ..kernels.hamiltonian import Hamiltonian, LocalPotential
from ..runtime.context import Context
from ..runtime.runtime import Sums
from ..solvers.anderson import Anderson
from ..terms.electrostatics import hartree_potential
from .eigenstates import SAMPLE_ACCURACY, SMALLEST_GAP, gap_between, require_gap
from .mixing import Occupied, density_mixer, not_converged
from .refinement import newton_step, solve_in_team

HISTORY = 12
_CLEAR_OVERLAP = -0.01  # Ha; an overlap this large will not go away once the density has nearly settled
_FIRST_ACCURACY = 0.03  # residual norm of the states
_ACCURACY_PER_RESIDUAL = 0.02
_SINGLE_PRECISION_ABOVE = 2e-5
_ROUGH_ABOVE = 1e-3  # the accuracy down to which the rough operator does for everything
_ROUGH_FINENESS = 1.3
_MISSED_STATE = 1e-3  # Ha; by which a full solution may lower an occupied level
_NEWTON_ITERATIONS = 25


class SelfConsistent(NamedTuple):
    iterations: int
    applications: int
    edges: Array  # the highest occupied and the lowest empty energy at each point of the mesh


def converge_density(context: Context) -> SelfConsistent:
    """Leaves the density, the potential that the states belong to, and each k-point's "bands" and "energies"."""
    model, runtime, saved = context.model, context.runtime, context.data.arrays
    settings, sphere, stars, scalar = model.settings, model.sphere, model.stars, np.ones((len(model.operations), 1, 1))
    ionic = model.atoms.local.total().values
    if "guess" not in saved:
        saved.update(guess=model.atoms.valence.total().values, accuracy=_FIRST_ACCURACY)
    applications, tolerance, newton = 0, settings.scf_tolerance, True
    for iteration in range(1, settings.max_iterations + 1):
        guess, accuracy = saved["guess"], float(saved["accuracy"])
        xc = stars.symmetrize(model.exchange_correlation(guess, 1).potential)
        potential = ionic + hartree_potential(sphere, model.charge(guess)).values + xc
        sums = _sweep(context, potential, accuracy, newton and iteration <= _NEWTON_ITERATIONS)
        if iteration == 1:
            mixer = _mixer(context, scalar)
        old = guess[None, stars.leaders]
        new = stars.reduce(sphere.from_grid(sums["density"].astype(float)[None]), scalar)
        residual = runtime.agree(float((mixer.norms(new - old) / mixer.norms(new))[0]))
        applications, gap = applications + sums["applications"], gap_between(_in_order(sums["edges"]))
        runtime.report(f"ground state: iteration {iteration}, residual {residual:.1e}, tolerance {tolerance:.1e}")
        if residual < tolerance and accuracy <= tolerance and not sums["unconverged"]:
            edges = _settle_edges(context, potential)
            applications += edges["applications"]
            if not (newton and edges["missed"]):
                saved.update(density=stars.expand(new, scalar)[0], potential=potential)
                saved.pop("history", None)
                return SelfConsistent(iteration, applications, _in_order(edges["edges"]))
            newton = False
        if (gap < _CLEAR_OVERLAP and residual < 3e-3) or (iteration > 25 and gap < SMALLEST_GAP):
            require_gap(gap)
        if not np.isfinite(residual):
            context.data.forget()
            raise not_converged("ground state", iteration, residual, tolerance)
        saved["accuracy"] = min(accuracy, max(_ACCURACY_PER_RESIDUAL * residual, tolerance / 4))
        saved["guess"] = stars.expand(mixer.next_guess(old, new), scalar)[0]
        saved["history"] = np.array([*saved.get("history", ())[-HISTORY:], (old, new)])
        if accuracy > _ROUGH_ABOVE >= saved["accuracy"]:  # the exact operator takes over
            mixer.shift()
            del saved["history"]
    if iteration > 10:
        require_gap(gap)
    raise not_converged("ground state", iteration, residual, tolerance)


def _mixer(context: Context, scalar: Array) -> Anderson:
    """From the first states, and with the history of a checkpoint."""
    model, states = context.model, context.data.states
    occupied = Occupied(model.basis, model.mesh.weights, lambda index: (states["bands", index][:, : model.bands],) * 2)
    mixer = density_mixer(context, occupied, model.sphere, model.operations, model.stars, scalar, HISTORY)
    for old, new in context.data.arrays.get("history", ()):
        mixer.next_guess(old, new)
    return mixer


def _sweep(context: Context, potential: Array, accuracy: float, newton: bool) -> Sums:
    model, spread, team, states = context.model, context.runtime.spread, context.runtime.team, context.data.states
    box, dtype = model.basis.box, np.complex64 if accuracy > _SINGLE_PRECISION_ABOVE else np.complex128
    rough = LocalPotential(coarse_box(box, _ROUGH_FINENESS), model.sphere, potential, np.complex64)
    local = rough if accuracy > _ROUGH_ABOVE else LocalPotential(box, model.sphere, potential, dtype)

    def at(index: int) -> Sums:
        waves, guess, pairs = model.basis[index], states.get(("bands", index)), None
        hamiltonian = Hamiltonian(waves, local, spread)
        if newton and guess is not None:
            quick = hamiltonian if local is rough else Hamiltonian(waves, rough, spread)
            pairs = newton_step(team, hamiltonian, quick, model.bands, guess, accuracy)
        if pairs is None:
            empty_accuracy = float(np.clip(30 * accuracy, SAMPLE_ACCURACY, 0.1))
            pairs = solve_in_team(team, hamiltonian, model.bands, guess, accuracy, empty_accuracy)
        states["bands", index], states["energies", index] = pairs.vectors.astype(complex), pairs.values[: model.bands]
        density = hamiltonian.kernels.density(box.grid, pairs.vectors[:, team.part_of(model.bands)], spread)
        sums = {"density": density * (model.occupation * model.mesh.weights[index] / model.crystal.volume)}
        edges = [(index, pairs.values[model.bands - 1 : model.bands + 1])]
        once = {"edges": edges, "applications": pairs.applications, "unconverged": not pairs.converged}
        return sums if team.rank else sums | once

    return context.runtime.sweep(at, len(model.mesh), shared=True)


def _settle_edges(context: Context, potential: Array) -> Sums:
    """Newton steps leave the empty states behind, and would not see one of them sink into the occupied bands."""
    model, runtime, states = context.model, context.runtime, context.data.states
    exact = LocalPotential(model.basis.box, model.sphere, potential, np.complex128)
    errors = runtime.sweep(
        lambda k: {"errors": folding_errors(model.basis[k], states["bands", k][:, : model.bands], exact)}, 1
    )
    context.data.arrays["folding_errors"] = errors["errors"]
    box = context.coarsened(model.basis.box, _MISSED_STATE / 3)
    local = LocalPotential(box, model.sphere, potential, np.complex64)

    def at(index: int) -> Sums:
        bands, hamiltonian = states["bands", index], Hamiltonian(model.basis[index], local, runtime.spread)
        pairs = solve_in_team(runtime.team, hamiltonian, model.bands, bands, 0.1, SAMPLE_ACCURACY)
        missed = (states["energies", index] - pairs.values[: model.bands]).max() > _MISSED_STATE
        edges = [(index, pairs.values[model.bands - 1 : model.bands + 1])]
        if missed:
            states["bands", index] = pairs.vectors.astype(complex)
        else:
            states["bands", index] = np.hstack([bands[:, : model.bands], pairs.vectors[:, model.bands :]])
        states["empty_energies", index] = pairs.values[model.bands :]
        return {"edges": edges, "applications": pairs.applications, "missed": missed}

    return runtime.sweep(at, len(model.mesh))


def _in_order(edges: list[tuple[int, Array]]) -> Array:
    return np.array([energies for _, energies in sorted(edges, key=lambda entry: entry[0])])
