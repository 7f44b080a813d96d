"""What the kinds of a StructureData say beyond their elements: names, and masses such as that of an isotope."""

import math
from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.common.constants import elements

from ...engine.errors import InputError, PseudopotentialError
from ...properties.masses import atomic_masses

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
