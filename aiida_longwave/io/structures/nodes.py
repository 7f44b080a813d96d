"""Between AiiDA's StructureData and a crystal."""

from collections.abc import Sequence

import numpy as np
from aiida import orm

from ...engine.errors import InputError
from ...engine.system.crystal import Crystal
from ...engine.system.vacuum import with_vacuum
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
