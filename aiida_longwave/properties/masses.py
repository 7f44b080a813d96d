"""Atomic masses, on which the phonons and the lattice-mediated flexoelectric tensor depend."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from numbers import Real

from ..engine.errors import InputError


@cache
def standard_masses() -> dict[str, float]:
    """Atomic weights (Meija et al., Pure Appl. Chem. 88, 265 (2016)); a long-lived isotope where there is none.

    Stored results have them to seven digits.
    """
    from ase.data import atomic_masses_iupac2016, chemical_symbols

    return {s: float(f"{mass:.7g}") for s, mass in zip(chemical_symbols[1:], atomic_masses_iupac2016[1:], strict=True)}


def atomic_masses(symbols: Sequence[str], chosen: Mapping[str, float] | None = None) -> dict[str, float]:
    """The mass in amu of each element among `symbols`: the chosen one, else the standard one."""
    for symbol, mass in (chosen or {}).items():
        if symbol not in standard_masses():
            raise InputError(f"a mass is given for {symbol!r}, which is not an element")
        if not (isinstance(mass, Real) and math.isfinite(mass) and float(mass) > 0):
            raise InputError(f"the mass of {symbol} must be a positive number of amu, not {mass!r}")
    masses = {**standard_masses(), **(chosen or {})}
    if unknown := set(symbols) - set(masses):
        raise InputError(f"no mass is known for {', '.join(sorted(unknown))}")
    return {symbol: float(masses[symbol]) for symbol in symbols}


def isotope_masses(atoms: Iterable[tuple[str, float]]) -> dict[str, float]:
    """Of the atoms' elements and masses, those that are not the standard weight of some edition of the tables."""
    found: dict[str, float] = {}
    for symbol, mass in atoms:
        if not math.isclose(found.setdefault(symbol, float(mass)), mass, rel_tol=1e-6):
            raise InputError(f"it gives {symbol} two masses, {found[symbol]:g} and {mass:g}; an element can have one")
    return {s: mass for s, mass in found.items() if not math.isclose(mass, standard_masses()[s], rel_tol=1e-4)}
