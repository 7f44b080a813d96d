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


def layer_quadrupoles(dipole: Array, dielectric: Array) -> Array:
    """What the dipole layer of a polar sheet adds as one more atom: moving it changes the field on the sheet."""
    n, eye = dipole / (np.linalg.norm(dipole) + 1e-300), np.eye(3)
    field = np.einsum("gd,b->gdb", eye - 2 * np.outer(n, n), dipole) + np.einsum("bd,g->gdb", eye, dipole)
    moment = -np.einsum("ag,gdb->bad", dielectric - eye, field)
    return (moment + moment.swapaxes(1, 2))[None]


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
        direct, quadrupoles = tensors["piezoelectric_clamped"], tensors["quadrupoles"]
        if "sheet_dipole" in tensors:
            quadrupoles = np.vstack([quadrupoles, layer_quadrupoles(tensors["sheet_dipole"], tensors["dielectric"])])
        if abs(direct).max() * ATOMIC_UNIT_IN["C/m^2"] > NO_PIEZOELECTRICITY:
            found["martin"] = relative_difference(martin_piezoelectric(quadrupoles, volume), direct)
    # The net force on a polar sheet's cell would need that on its dipole layer.
    if {"flexoelectric_force_response", "elastic_clamped"} <= tensors.keys() and "sheet_dipole" not in tensors:
        summed = elastic_from_force_response(tensors["flexoelectric_force_response"], tensors["stress"], volume)
        # Atoms or molecules far apart have no stiffness to compare with.
        if abs(tensors["elastic_clamped"]).max() * ATOMIC_UNIT_IN["GPa"] > NO_STIFFNESS:
            found["elastic"] = relative_difference(summed, tensors["elastic_clamped"])
    return found
