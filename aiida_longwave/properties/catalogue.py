"""Every result that a user can ask for, gathered from the records of the families, and their evaluation."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from typing import Any

import numpy as np

from ..engine.arrays import Array
from ..engine.errors import InputError
from ..engine.plan import STRAIN, TENSORS
from ..engine.system.crystal import Crystal
from ..engine.system.symmetry import SpaceGroup
from ..engine.system.vacuum import LEAST_VACUUM, Sheet, Vacuum
from . import bending, elastic, flexoelectric, polar, sheets
from .components import cube_axes, in_axes
from .record import Property, Scalar
from .relaxed_ion import RelaxedIons
from .units import ATOMIC_UNIT_IN, BOHR_IN_ANGSTROM

FAMILIES = (polar, elastic, flexoelectric, bending, sheets)
PROPERTIES = {p.name: p for family in FAMILIES for p in vars(family).values() if isinstance(p, Property)}
SCALARS: dict[str, tuple[Scalar, Property]] = {s.name: (s, p) for p in PROPERTIES.values() for s in p.scalars}
FOR_A_SHEET = {other.name: name for name, record in PROPERTIES.items() for other in record.replaces}


def engine_tensors(names: Iterable[str] | None = None) -> list[str]:
    """What the engine must compute for these results; None stands for all."""
    tensors: list[str] = []
    for name in PROPERTIES if names is None else names:
        if name not in PROPERTIES:
            close = get_close_matches(str(name), PROPERTIES, n=1)
            hint = f"did you mean {close[0]}? Choose" if close else "choose"
            raise InputError(f"unknown property {name!r}: {hint} from {', '.join(PROPERTIES)}")
        tensors += PROPERTIES[name].tensors
    return list(dict.fromkeys(tensors))


def feels_strain(names: Iterable[str] | None) -> bool:
    """Whether one of these results needs the stress or the response to strain, which the cutoff affects most."""
    tensors = engine_tensors(names)
    return "stress" in tensors or any(STRAIN in TENSORS[name][1] for name in tensors)


def require_applicable(names: Iterable[str] | None, crystal: Crystal) -> None:
    """Refuses a sheet's results for anything but a sheet, and the other way round."""
    sheet = Vacuum.of(crystal).sheet is not None
    wrong = ", ".join(name for name in names or () if name in PROPERTIES and PROPERTIES[name].sheet is (not sheet))
    if wrong and sheet:
        raise InputError(f"this structure is a sheet, which has no {wrong}; its bending is flexovoltage_2d_total")
    if wrong:
        raise InputError(
            f"only a sheet has {wrong}, and this structure is none: a sheet is one layer with at least "
            f"{LEAST_VACUUM * BOHR_IN_ANGSTROM:.0f} Å of vacuum between it and its images, in one direction only"
        )


def shown_results(requested: Iterable[str] | None, sheet: bool) -> set[str]:
    """A sheet shows its own results in place of its cell's, which depend on the vacuum."""
    names = {*PROPERTIES} if requested is None else {*requested, "dielectric"}
    return {FOR_A_SHEET.get(name, name) for name in names} & {*FOR_A_SHEET.values()} if sheet else names


def promised_results(requested: Iterable[str] | None, sheet: bool) -> set[str]:
    """Those that a protocol's tolerance applies to: all that are printed, and whatever else was asked for by name."""
    shown = shown_results(requested, sheet)
    if requested is None:
        return {name for name in shown if PROPERTIES[name].printed}
    return shown | {name for name in requested if not (sheet and name in FOR_A_SHEET)}


def scale_of(name: str, value: Array, others: Mapping[str, Array] | None = None) -> float:
    """What a relative error refers to. A result with no record, such as a dynamical matrix, has no floor but rounding.

    A mean over a tensor's elements can cancel, so it is judged against that tensor, if it is among the `others`.
    """
    if name not in PROPERTIES:
        return max(float(abs(value).max()), 1e-12)
    record = PROPERTIES[name]
    parents = [need for need in record.needs if isinstance(need, Property) and need.unit == record.unit]
    scales = [each.scale(others[each.name]) for each in parents if not record.axes and others and each.name in others]
    return max([record.scale(value), *scales])


def evaluate_properties(
    tensors: Mapping[str, Array], volume: float, masses: Array, sheet: Sheet | None = None
) -> dict[str, Array]:
    """Every result that the engine's `tensors` allow, in its own unit."""
    cell, values = RelaxedIons(tensors, volume, masses), {}
    for name, record in PROPERTIES.items():
        if record.sheet in (None, sheet is not None) and set(record.tensors) <= tensors.keys():
            source: Any = sheets.SheetTensors(cell, sheet) if sheet and record.sheet else cell
            value = record.formula(source) if record.formula else tensors[name]
            values[name] = np.asarray(value) * ATOMIC_UNIT_IN[record.unit]
    return values


def evaluate_scalars(values: Mapping[str, Array], crystal: Crystal, sheet: Sheet | None) -> dict[str, dict[str, float]]:
    """For each of the results, its scalars by name. A sheet has its own, and none that its vacuum would change."""
    axes, found = _reference_axes(crystal, sheet), {}
    for name, record in PROPERTIES.items():
        if name in values and record.scalars and bool(record.sheet) == (sheet is not None):
            tensor = in_axes(values[name], axes, record.rank)
            found[name] = {s.name: float(number) for s in record.scalars if (number := s.of(tensor)) is not None}
    return found


def _reference_axes(crystal: Crystal, sheet: Sheet | None) -> Array:
    """A sheet's shortest lattice vector and its normal, or the edges of a cubic crystal's cube, else the input's."""
    if sheet is None:
        axes = cube_axes(SpaceGroup.of(crystal).rotations)
        return np.eye(3) if axes is None else axes
    vectors = sheet.upright.with_short_lattice().lattice
    along = min(vectors[abs(vectors @ sheet.normal) < 1e-3], key=lambda vector: round(vector @ vector, 6))
    along = along / np.linalg.norm(along)
    return np.array([along, np.cross(sheet.normal, along), sheet.normal])
