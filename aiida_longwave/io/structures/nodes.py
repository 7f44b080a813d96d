"""Between AiiDA's StructureData and a crystal, with what its kinds say beyond their elements: names and masses."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from aiida import orm
from aiida.common.constants import elements

from ...engine.errors import InputError, PseudopotentialError
from ...engine.system.crystal import Crystal
from ...engine.system.vacuum import with_vacuum
from ...properties.masses import atomic_masses
from ...properties.units import BOHR_IN_ANGSTROM


def to_crystal(structure: orm.StructureData) -> Crystal:
    if structure.is_alloy or structure.has_vacancies:
        raise InputError("the structure has partial occupancies")
    if not structure.sites:
        raise InputError("the structure has no atoms")
    positions = np.array([site.position for site in structure.sites])
    lattice = np.array(structure.cell, dtype=float)
    if not all(structure.pbc):
        lattice = (
            with_vacuum(lattice / BOHR_IN_ANGSTROM, positions / BOHR_IN_ANGSTROM, structure.pbc) * BOHR_IN_ANGSTROM
        )
    if not abs(np.linalg.det(lattice)) > 1e-9:
        raise InputError("the structure has no cell")
    symbols = {kind.name: kind.symbol for kind in structure.kinds}
    return Crystal(
        lattice / BOHR_IN_ANGSTROM,
        tuple(symbols[site.kind_name] for site in structure.sites),
        positions @ np.linalg.inv(lattice),
    )


def to_structure(crystal: Crystal, kinds: Sequence[orm.Kind] | None = None) -> orm.StructureData:
    """`kinds` holds one for each atom. Default: one for each element."""
    structure = orm.StructureData(cell=(crystal.lattice * BOHR_IN_ANGSTROM).tolist())
    kinds = kinds or [orm.Kind(symbols=symbol) for symbol in crystal.symbols]
    for kind, position in zip(kinds, crystal.positions * BOHR_IN_ANGSTROM, strict=True):
        if kind.name not in structure.get_kind_names():
            structure.append_kind(kind)
        structure.append_site(orm.Site(kind_name=kind.name, position=position.tolist()))
    return structure


# What AiiDA gives a kind whose mass nobody chose. They are older than the standard weights used here.
AIIDA_MASSES: dict[Any, Any] = {entry["symbol"]: entry["mass"] for entry in elements.values()}


def kinds_to_keep(structure: orm.StructureData) -> list[orm.Kind] | None:
    """The kind of each atom; None if the elements say it all, so that the cache knows the crystal from any source."""
    if all(kind.name == kind.symbol and _chosen_mass(kind) is None for kind in structure.kinds):
        return None
    return [structure.get_kind(site.kind_name) for site in structure.sites]


def kind_masses(structure: orm.StructureData, given: Mapping[str, float] | None = None) -> dict[str, float]:
    """The masses that are not the standard ones, in amu by element: those `given`, else those of the kinds."""
    masses = dict(given or {})
    for symbol, kinds in _kinds_by_element(structure).items():
        if symbol in masses:
            continue
        first, *others = map(_chosen_mass, kinds)
        if any(mass != first for mass in others):
            listed = ", ".join(f"{kind.name} {kind.mass:g}" for kind in kinds)
            raise InputError(
                f"the kinds of {symbol} differ in mass ({listed}), but all atoms of an element must have one mass; "
                f"give it with `masses` or --mass {symbol}=AMU"
            )
        if first is not None:
            masses[symbol] = first
    return masses


def pseudos_by_element(structure: orm.StructureData, pseudos: Mapping[str, Any]) -> dict[str, Any]:
    """From keys that are elements or, as a family's `get_pseudos` gives them, kind names. Values are nodes or paths."""
    names = structure.get_kind_names()
    found = {key: pseudo for key, pseudo in pseudos.items() if key not in names}
    for symbol, kinds in _kinds_by_element(structure).items():
        keys = [key for kind in kinds if (key := kind.name if kind.name in pseudos else symbol) in pseudos]
        if any(key != keys[0] and _content(pseudos[key]) != _content(pseudos[keys[0]]) for key in keys):
            raise PseudopotentialError(
                f"{' and '.join(dict.fromkeys(keys))} have different pseudopotentials, but all {symbol} must share one"
            )
        if keys:
            found[symbol] = pseudos[keys[0]]
    return found


def _content(pseudo: Any) -> bytes | str:
    return pseudo.get_content("rb") if isinstance(pseudo, orm.SinglefileData) else str(pseudo)


def _kinds_by_element(structure: orm.StructureData) -> dict[str, list[orm.Kind]]:
    kinds: dict[str, list[orm.Kind]] = {}
    for kind in structure.kinds:
        kinds.setdefault(kind.symbol, []).append(kind)
    return kinds


def _chosen_mass(kind: orm.Kind) -> float | None:
    defaults = AIIDA_MASSES[kind.symbol], atomic_masses([kind.symbol])[kind.symbol]
    return None if any(math.isclose(kind.mass, mass, rel_tol=1e-6) for mass in defaults) else float(kind.mass)
