"""Single numbers that stand for the tensors in tables and queries. `values` are results in their public units."""

from collections.abc import Mapping

import numpy as np

from ..engine.arrays import Array
from ..engine.system.crystal import Crystal
from ..engine.system.symmetry import SpaceGroup
from ..engine.system.vacuum import Sheet
from .components import cube_axes, in_axes

CUBIC_COEFFICIENTS = {"mu_L": (0, 0, 0, 0), "mu_T": (0, 0, 1, 1), "mu_S": (0, 1, 0, 1)}

_MEAN_DIAGONAL = {
    "dielectric": "epsilon",
    "dielectric_static": "epsilon_static",
    "deformation_potential_valence": "deformation_potential_valence",
    "deformation_potential_conduction": "deformation_potential_conduction",
}
# For each result, the name of its coefficient L, T or S, and those that it has.
_COEFFICIENTS = {
    "flexoelectric_clamped": ("mu_{}", "LTS"),
    "flexoelectric_total": ("mu_{}_total", "LTS"),
    "flexovoltage": ("phi_{}", "S"),  # no reference level enters it
    "flexovoltage_valence": ("phi_{}_valence", "LT"),
    "flexovoltage_conduction": ("phi_{}_conduction", "LT"),
    "flexovoltage_clamped_valence": ("phi_{}_clamped_valence", "LT"),
    "flexovoltage_clamped_conduction": ("phi_{}_clamped_conduction", "LT"),
}
_LARGEST = {
    "quadrupoles": ("largest_quadrupole", 3),
    "born_charges": ("largest_born_charge", 2),
    "piezoelectric_clamped": ("largest_piezoelectric_clamped", 3),
    "piezoelectric_relaxed": ("largest_piezoelectric_relaxed", 3),
    "flexovoltage": ("largest_flexovoltage", 4),
    "flexovoltage_valence": ("largest_flexovoltage_valence", 4),
    "flexovoltage_conduction": ("largest_flexovoltage_conduction", 4),
    "rotatory_power": ("largest_rotatory_power", 2),
}
_MEAN_IN_PLANE = {
    "polarizability_2d": "alpha_2d",
    "flexovoltage_2d_clamped": "phi_2d_clamped",
    "flexovoltage_2d_total": "phi_2d_total",
}
_LARGEST_OF_SHEET = {
    "quadrupoles_2d": ("largest_quadrupole_2d", 3),
    "born_charges_2d": ("largest_born_charge_2d", 2),
    "piezoelectric_2d_relaxed": ("largest_piezoelectric_2d", 3),
}


def reference_axes(crystal: Crystal) -> Array:
    """The cube's edges in a cubic crystal, however it is turned, and else the input's axes."""
    axes = cube_axes(SpaceGroup.of(crystal).rotations)
    return np.eye(3) if axes is None else axes


def bulk_scalars(values: Mapping[str, Array], axes: Array) -> dict[str, float]:
    numbers = {key: np.trace(values[name]) / 3 for name, key in _MEAN_DIAGONAL.items() if name in values}
    for name, (key, letters) in _COEFFICIENTS.items():
        if name in values:
            tensor = in_axes(values[name], axes, 4)
            numbers |= {key.format(letter): tensor[CUBIC_COEFFICIENTS[f"mu_{letter}"]] for letter in letters}
    if "elastic_relaxed" in values:
        numbers["bulk_modulus"] = np.einsum("aabb", values["elastic_relaxed"]) / 9
    return numbers | _largest(values, _LARGEST, axes) | _lowest_phonon(values.get("phonon_frequencies"))


def sheet_scalars(values: Mapping[str, Array], sheet: Sheet) -> dict[str, float]:
    """Components refer to the sheet's normal and its shortest lattice vector, however it is turned."""
    vectors = sheet.upright.with_short_lattice().lattice
    along = min(vectors[abs(vectors @ sheet.normal) < 1e-3], key=lambda vector: round(vector @ vector, 6))
    along = along / np.linalg.norm(along)
    axes = np.array([along, np.cross(sheet.normal, along), sheet.normal])
    numbers = {key: (values[name] * sheet.plane).sum() / 2 for name, key in _MEAN_IN_PLANE.items() if name in values}
    if "polarizability_2d" in values:
        numbers["alpha_2d_normal"] = sheet.normal @ values["polarizability_2d"] @ sheet.normal
    if "elastic_2d_relaxed" in values:
        numbers["modulus_2d"] = np.einsum("aabb", values["elastic_2d_relaxed"]) / 4
    return numbers | _largest(values, _LARGEST_OF_SHEET, axes) | _lowest_phonon(values.get("phonon_frequencies_2d"))


def _largest(values: Mapping[str, Array], keys: Mapping[str, tuple[str, int]], axes: Array) -> dict[str, float]:
    return {key: abs(in_axes(values[name], axes, rank)).max() for name, (key, rank) in keys.items() if name in values}


def _lowest_phonon(frequencies: Array | None) -> dict[str, float]:
    return {"lowest_phonon": frequencies[3]} if frequencies is not None and len(frequencies) > 3 else {}
