"""Derivatives of the energy at fixed wavefunctions: forces, stress, and the nonvariational terms of the response.

The mixed derivative in the displacement κα and the metric wave β is N(q) = ⟨H^{κα,κβ} + i [A_q, H^{κα}_{−q}]⟩, with
A as in perturbations/metric.py. Each term of it is a "bridge" b(q) − b(0), and −b(0) is the on-site force constant.
"""

import numpy as np

from ..arrays import Array
from ..kernels.basis import PlaneWaves
from ..model import Model
from ..runtime.context import Context
from ..runtime.runtime import Sums
from ..terms.electrostatics import hartree_potential
from ..terms.series import EYE, Series, StrainSeries, shift_factor, two_factors
from ..terms.spin import pauli_images, times_local_rotation
from ..terms.xc import ExchangeCorrelation


def shared_band_sums(context: Context, states: Array, index: int, order: int) -> Sums:
    """This rank's share of `band_sums` at a point of the mesh."""
    model = context.model
    share = np.ascontiguousarray(states[:, context.runtime.team.part_of(model.bands)])
    return band_sums(model.basis[index], share, model.mesh.weights[index], order) if share.size else {}


def band_sums(waves: PlaneWaves, states: Array, weight: float, order: int) -> Sums:
    """The kinetic and separable terms at one k-point, with derivatives to `order`, not yet symmetrized."""
    projectors, k, weight = waves.projectors(order, complex), waves.momenta, 2 / waves.components * weight
    p = projectors.project(states, 1, order)
    value = p[0][0].conj()
    squares = (k * (states.real**2 + states.imag**2).sum(axis=1)) @ k.T
    first = squares + 2 * projectors.by_atom(p[1][1] * value).real.sum(axis=-1)
    kinetic, separable = squares.trace() / 2, projectors.by_atom(p[0][0] * value).real.sum()
    sums = {"forces": 2 * weight * projectors.by_atom(p[1][0] * value).imag.T}
    second = np.full((3,) * 4, np.nan)
    if order > 1:
        bra = projectors.couplings * p[1][1].conj()
        own = projectors.own_moments(states, value)
        second = own[2][2].sum(axis=-1) + np.einsum("gapm,dbpm->gdab", bra, p[1][1])
        second = 2 * np.einsum("gdab->agbd", second.real)
        both, halfway = two_factors(own, 0.5), shift_factor(p[1], p[0], 0.5)
        if waves.components > 1:
            plain, weighted = projectors.project(pauli_images(states), 1, 1)
            turned = times_local_rotation(shift_factor(weighted, plain, 1.0))
            both = [term + projectors.by_atom(more * value) for term, more in zip(both, turned, strict=True)]
            halfway = list(map(np.add, halfway, times_local_rotation(plain)))
        for n in range(3):
            # w(q) = ⟨A_β u|H^{κα}_q|u⟩ i, and b(q) = w(−q) + w(q)*.
            products = np.expand_dims(halfway[n], n) * p[1][0].conj()[:, None]
            w = weight * (both[n] - projectors.by_atom(products)).conj()
            sums[f"bridge {n}"] = np.moveaxis((-1) ** n * w + w.conj(), -1, n)
    energies = StrainSeries.of_momenta(weight * separable, weight * (first - squares), weight * second).times_volume(-1)
    curvature = weight * np.einsum("ab,gd->agbd", squares, EYE)
    return sums | {"energy": energies + StrainSeries.of_momenta(weight * kinetic, weight * squares, curvature)}


def on_site_sums(waves: PlaneWaves, states: Array, weight: float) -> Sums:
    """The "bridge 0" of `band_sums` alone, which needs no derivative of the projectors."""
    projectors = waves.projectors(0, complex)
    (value,), (once,), (twice,) = projectors.project(states, 2, 0)
    terms = projectors.by_atom(twice * value.conj() - once[:, None].conj() * once).real
    return {"bridge 0": 4 / waves.components * weight * np.moveaxis(terms, -1, 0)}


def forces(model: Model, density: Array, xc: ExchangeCorrelation, sums: Sums) -> Array:
    total = sums["forces"] + model.atoms.local.forces(model.charge(density)) + model.atoms.core.forces(xc.potential)
    return model.group.symmetrize(total + model.ewald.forces(), "ax")


def strained_energy(model: Model, density: Array, xc: ExchangeCorrelation, sums: Sums, order: int) -> StrainSeries:
    """The total energy and its strain derivatives, not yet symmetrized."""
    charge = model.charge(density)
    hartree = hartree_potential(model.sphere, charge / 2).strained(charge, order)
    electrostatic = hartree + model.atoms.local.total().strained(charge, order) + model.ewald.strained(order)
    if model.layer:
        electrostatic += model.layer.correction(density, order)
    return sums["energy"] + electrostatic + _strained_xc(model, density, xc, order)


def bridge(model: Model, density: Array, xc: ExchangeCorrelation, sums: Sums) -> Series:
    """The series of the electrons' b(q), with axes [derivatives, κ, α, β], not yet symmetrized."""
    local = two_factors(model.atoms.local.moments(model.charge(density), 2), 1.0)
    core = two_factors(model.atoms.core.moments(xc.potential, 2), 0.0)
    return [sums[f"bridge {n}"] + np.moveaxis(local[n] + core[n], -1, n) for n in range(3) if f"bridge {n}" in sums]


def on_site(bridge_at_rest: Array) -> Array:
    """The force constants [κ, α, κ′, β] at fixed wavefunctions, from b(0)."""
    return -np.einsum("kl,kab->kalb", np.eye(len(bridge_at_rest)), bridge_at_rest)


def _strained_xc(model: Model, density: Array, xc: ExchangeCorrelation, order: int) -> StrainSeries:
    """Without the kernel's part of the second derivative, which the first-order energies hold."""
    sphere = model.sphere
    valence = StrainSeries(float(sphere.overlap(xc.potential, density).real), np.zeros((3, 3)), np.zeros((3,) * 4))
    linear = valence.times_volume(-1) + model.atoms.core.total().strained(xc.potential, order)
    first, second = linear.first, linear.second
    if xc.flux is not None:  # strain shortens the gradient as it does K
        turning = sphere.overlap(xc.flux, 1j * sphere.vectors * xc.density).real
        turned = StrainSeries.of_momenta(0.0, turning, np.zeros((3,) * 4))
        first, second = first + turned.first, second + turned.second
    return StrainSeries(xc.energy, first, second).times_volume(1)
