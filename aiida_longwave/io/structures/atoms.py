"""To and from ASE's Atoms."""

from collections.abc import Collection
from typing import TYPE_CHECKING

from ...engine.pseudo.elements import symbol_of
from ...engine.system.crystal import Crystal
from ...properties.masses import isotope_masses
from .notation import ANGSTROM, from_cartesian
from .refusals import atom_count, check_crystal, naming, refuse_moments, refuse_partial_occupancy

if TYPE_CHECKING:
    from ase import Atoms


def from_atoms(atoms: "Atoms", name: str) -> Crystal:
    """Refuses what `read_structure` refuses; `name` serves the messages."""
    with naming(name):
        atom_count(len(atoms))
        refuse_moments(atoms.get_initial_magnetic_moments(), "initial_magmoms")
        for site, shares in atoms.info.get("occupancy", {}).items():
            for symbol, share in shares.items():
                refuse_partial_occupancy(share, f"{symbol} of site {site}")
        symbols = [symbol_of(number) for number in atoms.numbers]
        return check_crystal(
            from_cartesian(atoms.cell.array * ANGSTROM, symbols, atoms.positions * ANGSTROM, atoms.pbc)
        )


def own_masses(atoms: "Atoms", overridden: Collection[str]) -> dict[str, float]:
    pairs = zip(atoms.get_chemical_symbols(), atoms.get_masses(), strict=True)
    with naming("the Atoms object"):
        return isotope_masses((symbol, mass) for symbol, mass in pairs if symbol not in overridden)


def to_atoms(crystal: Crystal) -> "Atoms":
    from ase import Atoms

    return Atoms(crystal.symbols, cell=crystal.lattice / ANGSTROM, positions=crystal.positions / ANGSTROM, pbc=True)
