"""What the lattice adds when the ions follow a field, a strain or a strain gradient.

The flexoelectric terms are those of Royo and Stengel, Phys. Rev. B 105, 064101 (2022). In the contractions k and l are
atoms, r and s displacements, a the polarization, g the gradient, and b, d the strain.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from ..engine.arrays import Array
from .units import AMU_IN_ELECTRON_MASSES


def neutral_charges(born_charges: Array) -> Array:
    """Z*[κ, displacement, field] with the excess charge taken evenly from all atoms."""
    return born_charges - born_charges.mean(axis=0)


def translation_invariant(force_constants: Array) -> Array:
    """Φ as a symmetric (3N, 3N) matrix, with each atom's self-interaction set by the acoustic sum rule."""
    atoms = len(force_constants)
    corrected = force_constants - np.einsum("kl,krs->krls", np.eye(atoms), force_constants.sum(axis=2))
    matrix = corrected.reshape(3 * atoms, 3 * atoms)
    return (matrix + matrix.T) / 2


def _optical_basis(weights: Array) -> Array:
    """Orthonormal columns (3N, 3N − 3), orthogonal to the rigid translations weighted atom by atom."""
    return np.kron(np.linalg.svd(weights[None])[2][1:].T, np.eye(3))


def _voltage(flexoelectric: Array, dielectric: Array, deformation_potential: Array | None) -> Array:
    """The slope of the mean electrostatic potential, or of the level that has this deformation potential."""
    voltage = 4 * np.pi * np.tensordot(np.linalg.inv(dielectric), flexoelectric, 1)
    return voltage if deformation_potential is None else voltage - np.multiply.outer(np.eye(3), deformation_potential)


class RelaxedIons:
    """Each method is one result, from the engine's `tensors`. `masses` has one entry an atom, in amu."""

    def __init__(self, tensors: Mapping[str, Array], volume: float, masses: Array) -> None:
        self.tensors, self.volume, self.masses = tensors, volume, masses

    @cached_property
    def _compliance(self) -> Array:
        """Φ⁺[κ, ρ, κ', σ], the inverse of the force constants among displacements that sum to zero."""
        constants = self.tensors["force_constants"]
        basis = _optical_basis(np.ones(len(constants)))
        inverse = np.linalg.pinv(basis.T @ translation_invariant(constants) @ basis, hermitian=True)
        return (basis @ inverse @ basis.T).reshape(constants.shape)

    def _displacements(self, forces: Array) -> Array:
        return np.tensordot(self._compliance, forces, 2)

    @cached_property
    def _charges(self) -> Array:
        return neutral_charges(self.tensors["born_charges"])

    def _polarization(self, forces: Array) -> Array:
        return np.tensordot(self._charges, self._displacements(forces), ((0, 1), (0, 1))) / self.volume

    @property
    def field_displacements(self) -> Array:
        """[κ, ρ, field]"""
        return self._displacements(self._charges)

    @cached_property
    def _strain_displacements(self) -> Array:
        """Γ[κ, ρ, β, δ], from the first moment of the force constants like the terms that it enters."""
        if {"sheet_dipole", "internal_strain"} <= self.tensors.keys():  # that moment misses a sheet's dipole layer
            return self._displacements(self.tensors["internal_strain"])
        displacements = self._displacements(self.tensors["force_constant_moment"].sum(axis=2))
        return (displacements + displacements.swapaxes(2, 3)) / 2

    def phonon_frequencies(self) -> Array:
        """The 3N frequencies at Γ with no macroscopic field: three zeros, then ascending; negative where unstable."""
        roots = np.sqrt(self.masses * AMU_IN_ELECTRON_MASSES)
        basis = _optical_basis(roots) / np.repeat(roots, 3)[:, None]
        squares = np.linalg.eigvalsh(basis.T @ translation_invariant(self.tensors["force_constants"]) @ basis)
        return np.concatenate([np.zeros(3), np.sign(squares) * np.sqrt(abs(squares))])

    def dielectric_static(self) -> Array:
        return self.tensors["dielectric"] + 4 * np.pi * self._polarization(self._charges)

    def piezoelectric_relaxed(self) -> Array:
        return self.tensors["piezoelectric_clamped"] + self._polarization(self.tensors["internal_strain"])

    def elastic_relaxed(self) -> Array:
        forces = self.tensors["internal_strain"]
        softening = np.einsum("krag,krbd->agbd", forces, self._displacements(forces)) / self.volume
        return self.tensors["elastic_clamped"] - softening

    def flexoelectric_mixed(self) -> Array:
        moment = self.tensors["polarization_moment"]
        return -np.einsum("krag,krbd->agbd", moment, self._strain_displacements) / self.volume

    def flexoelectric_lattice(self) -> Array:
        indirect = np.einsum("krlsg,lsbd->krgbd", self.tensors["force_constant_moment"], self._strain_displacements)
        forces = self.tensors["flexoelectric_force_response"] + indirect
        # The net force accelerates the cell, and each atom takes its share by mass.
        inertia = np.multiply.outer(self.masses / self.masses.sum(), forces.sum(axis=0))
        return self._polarization(forces - inertia)

    def flexoelectric_total(self) -> Array:
        return self.tensors["flexoelectric_clamped"] + self.flexoelectric_mixed() + self.flexoelectric_lattice()

    def deformation_potential(self, level: str) -> Array:
        """∂E/∂η of a band edge or of the vacuum level, with the displacements that the strain brings."""
        moved = np.tensordot(self.tensors[f"displacement_potential_{level}"], self._strain_displacements, 2)
        return self.tensors[f"deformation_potential_{level}"] + moved

    def flexovoltage(self, edge: str | None = None) -> Array:
        """The total flexoelectric tensor over the static permittivity: minus the open-circuit field per gradient."""
        shift = None if edge is None else self.deformation_potential(edge)
        return _voltage(self.flexoelectric_total(), self.dielectric_static(), shift)

    def flexovoltage_clamped(self, edge: str | None = None) -> Array:
        shift = None if edge is None else self.tensors[f"deformation_potential_{edge}"]
        return _voltage(self.tensors["flexoelectric_clamped"], self.tensors["dielectric"], shift)


def frequencies_with_field(ions: RelaxedIons, direction: Array) -> Array:
    """The frequencies at Γ where a polarization along `direction` carries its own macroscopic field."""
    charges = neutral_charges(ions.tensors["born_charges"]) @ direction
    stiffening = 4 * np.pi / (direction @ ions.tensors["dielectric"] @ direction) / ions.volume
    constants = ions.tensors["force_constants"] + stiffening * np.multiply.outer(charges, charges)
    return RelaxedIons({"force_constants": constants}, ions.volume, ions.masses).phonon_frequencies()
