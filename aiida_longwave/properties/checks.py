"""Verdicts on two routes to one tensor. `values` are results in their public units; a verdict is plain JSON."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..engine.arrays import Array
from ..engine.errors import InputError
from ..engine.system.crystal import Crystal
from ..engine.system.symmetry import SpaceGroup
from ..engine.system.vacuum import Vacuum
from .components import independent_components
from .sum_rules import (
    NO_PIEZOELECTRICITY,
    NO_STIFFNESS,
    elastic_from_force_response,
    martin_piezoelectric,
    relative_difference,
)
from .unfolding import DisplacedPlane, UnfoldedCharge
from .units import ATOMIC_UNIT_IN

Verdict = dict[str, Any]


def require_piezoelectric(crystal: Crystal) -> None:
    group = SpaceGroup.of(crystal)
    if not independent_components(group.rotations, "piezoelectric"):
        raise InputError(
            f"space group {group.symbol} allows no piezoelectric tensor: both sides of Martin's rule vanish, "
            "and there is nothing to check"
        )


def require_quadrupoles(crystal: Crystal) -> None:
    group = SpaceGroup.of(crystal)
    sites = (group.rotations[group.permutations[:, atom] == atom] for atom in range(len(crystal)))
    if not any(independent_components(rotations, "piezoelectric") for rotations in sites):
        raise InputError(f"every quadrupole vanishes by symmetry ({group.symbol}), so unfolding has nothing to check")


def _refuse_polar_sheet(crystal: Crystal) -> None:
    if (sheet := Vacuum.of(crystal).sheet) and sheet.is_polar:
        raise InputError("in a polar sheet the dipole correction takes part in this sum rule, so it cannot be checked")


def check_martin(values: Mapping[str, Array], crystal: Crystal, tolerance: float) -> Verdict:
    direct = values["piezoelectric_clamped"]
    if abs(direct).max() < NO_PIEZOELECTRICITY:
        raise InputError("the piezoelectric tensor vanishes, so Martin's rule has nothing to check")
    _refuse_polar_sheet(crystal)
    summed = martin_piezoelectric(values["quadrupoles"], crystal.volume) * ATOMIC_UNIT_IN["C/m^2"]
    indices = independent_components(SpaceGroup.of(crystal).rotations, "piezoelectric")
    verdict = _compare(summed, direct, indices, tolerance)
    return verdict | {"name": "martin", "unit": "C/m^2", "routes": ["quadrupoles", "strain response"]}


def check_elastic(values: Mapping[str, Array], crystal: Crystal, tolerance: float) -> Verdict:
    direct = values["elastic_clamped"]
    if abs(direct).max() < NO_STIFFNESS:
        raise InputError(f"the elastic tensor is below {NO_STIFFNESS} GPa, so its sum rule has nothing to check")
    _refuse_polar_sheet(crystal)
    summed = elastic_from_force_response(values["flexoelectric_force_response"], values["stress"], crystal.volume)
    indices = independent_components(SpaceGroup.of(crystal).rotations, "elastic")
    verdict = _compare(summed * ATOMIC_UNIT_IN["GPa"], direct, indices, tolerance)
    return verdict | {"name": "elastic", "unit": "GPa", "routes": ["force response", "strain response"]}


def check_unfolding(
    values: Mapping[str, Array], plane: DisplacedPlane, charge: UnfoldedCharge, ion_charge: float, tolerance: float
) -> Verdict:
    """Three conditions: the quadrupoles agree, the charge has decayed, and its dipole is the expected one."""
    normal, move = plane.normal, plane.displacement
    dielectric = float(normal @ values["dielectric"] @ normal)
    long_wave = float(np.einsum("bgd,b,g,d", values["quadrupoles"][plane.atom], move, normal, normal))
    scale = float(abs(values["quadrupoles"]).max())
    # The electrons follow the ion, but for the screened Born charge that they leave behind.
    expected_dipole = float(
        move @ values["born_charges"][plane.atom] @ normal / dielectric - ion_charge * move @ normal
    )
    measures = {
        "difference": abs(dielectric * charge.second_moment - long_wave) / scale,
        "tail": dielectric * charge.tail / scale,
        "dipole_difference": abs(charge.dipole - expected_dipole) / ion_charge,
    }
    reasons = {
        "difference": "the two quadrupoles differ; they meet only on a dense k-mesh",
        "tail": "the induced charge has not decayed within the supercell",
        "dipole_difference": "the dipole of the induced charge is not the ion's",
    }
    failures = [reasons[name] for name, value in measures.items() if not value <= tolerance]
    return {
        "name": "unfolding",
        "passed": not failures,
        "tolerance": tolerance,
        **measures,
        "failures": failures,
        "unit": "e bohr",
        "routes": ["real space", "long wave"],
        "components": [["Q(u,nn)", dielectric * charge.second_moment, long_wave]],
        "atom": plane.atom,
        "normal": normal.tolist(),
        "displacement": move.tolist(),
        "second_moment": charge.second_moment,
        "dipole": charge.dipole,
        "expected_dipole": expected_dipole,
        "ion_charge": ion_charge,
    }


def _compare(tensor: Array, reference: Array, indices: list[tuple[int, ...]], tolerance: float) -> Verdict:
    difference = relative_difference(tensor, reference)
    passed = difference <= tolerance
    return {
        "passed": passed,
        "difference": difference,
        "tolerance": tolerance,
        "failures": [] if passed else ["the two routes differ; they meet only on a dense k-mesh"],
        "components": [
            ["".join("xyz"[axis] for axis in index), float(tensor[index]), float(reference[index])] for index in indices
        ],
    }
