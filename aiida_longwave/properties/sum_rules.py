"""Identities between tensors that are computed by different routes, and how far a result is from them."""

from collections.abc import Mapping

import numpy as np

from ..engine.arrays import Array
from .units import ATOMIC_UNIT_IN

# Below these, a tensor is numerical noise, and nothing is measured relative to it.
NO_PIEZOELECTRICITY = 1e-4  # C/m²
NO_STIFFNESS = 0.5  # GPa


def martin_piezoelectric(quadrupoles: Array, volume: float) -> Array:
    """Clamped-ion e[α, β, γ] from Q[κ, displacement, γ, δ] (Martin, Phys. Rev. B 5, 1607 (1972))."""
    total = quadrupoles.sum(axis=0)
    return (total - total.transpose(1, 0, 2) - total.transpose(1, 2, 0)) / (2 * volume)


def elastic_from_force_response(force_response: Array, stress: Array, volume: float) -> Array:
    """Clamped-ion C[α, γ, β, δ] from the net force on a cell in a strain gradient.

    Σ_κ C̄^κ_{αγ,βδ}/Ω = C_αγβδ + δ_αβ σ_γδ + δ_αδ σ_βγ − δ_αγ σ_βδ, with C taken in the Lagrangian strain.
    """
    carried = np.einsum("ab,gd->agbd", np.eye(3), stress)
    return force_response.sum(axis=0) / volume - carried - carried.swapaxes(2, 3) + carried.swapaxes(1, 2)


def isolated_atom_flexoelectric(dielectric: float, second_moment: float, volume: float) -> float:
    """μ_L = μ_T of a lattice of spherical atoms that do not overlap, from ∫ρ x² d³r of one atom's electrons."""
    return dielectric * second_moment / (2 * volume)


def relative_difference(value: Array, reference: Array) -> float:
    return float(abs(value - reference).max() / abs(reference).max())


def residuals(tensors: Mapping[str, Array], volume: float) -> dict[str, float]:
    """Those that the engine's `tensors` allow.

    charge_neutrality  largest element of Σ_κ Z*, in e
    acoustic           largest element of Σ_κ' Φ, in Ha/bohr²
    martin, elastic    largest difference between the two routes, over the largest element from the strain response
    """
    found = {}
    if "born_charges" in tensors:
        found["charge_neutrality"] = float(abs(tensors["born_charges"].sum(axis=0)).max())
    elif "excess_charge" in tensors:  # the f-sum rule gives the same without them
        found["charge_neutrality"] = float(abs(tensors["excess_charge"]).max())
    if "force_constants" in tensors:
        found["acoustic"] = float(abs(tensors["force_constants"].sum(axis=2)).max())
    if {"quadrupoles", "piezoelectric_clamped"} <= tensors.keys():
        direct = tensors["piezoelectric_clamped"]
        if abs(direct).max() * ATOMIC_UNIT_IN["C/m^2"] > NO_PIEZOELECTRICITY:
            found["martin"] = relative_difference(martin_piezoelectric(tensors["quadrupoles"], volume), direct)
    if {"flexoelectric_force_response", "elastic_clamped"} <= tensors.keys():
        summed = elastic_from_force_response(tensors["flexoelectric_force_response"], tensors["stress"], volume)
        # Atoms or molecules far apart have no stiffness to compare with.
        if abs(tensors["elastic_clamped"]).max() * ATOMIC_UNIT_IN["GPa"] > NO_STIFFNESS:
            found["elastic"] = relative_difference(summed, tensors["elastic_clamped"])
    return found
