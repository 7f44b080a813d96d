"""A crystal from a file, whose format is told from its content, or from ASE's Atoms."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from ...engine.errors import InputError
from ...engine.pseudo.elements import symbol_of
from ...engine.system.crystal import Crystal
from ...engine.text import decode
from ...properties.masses import isotope_masses
from . import abinit, espresso, poscar, xyz
from .labels import ISOTOPES
from .notation import ANGSTROM, StructureText, from_cartesian
from .refusals import atom_count, check_crystal, naming, refuse_moments, refuse_partial_occupancy

LARGEST_FILE = 16 * 2**20


@dataclass(frozen=True)
class StructureFile:
    path: Path
    source: StructureText
    crystal: Crystal
    masses: dict[str, float]  # of the isotopes that its labels name
    program: str | None  # whose input it is


def read_structure(path: str | PathLike[str]) -> Crystal:
    """The crystal as the file has it: its cell, its axes and its order of atoms."""
    return read_structure_file(path).crystal


def read_structure_file(path: str | PathLike[str]) -> StructureFile:
    with naming(str(path)):
        try:
            with Path(path).open("rb") as file:
                content = file.read(LARGEST_FILE + 1)
        except OSError as error:
            raise InputError(f"it cannot be read: {error.strerror}") from None
        if len(content) > LARGEST_FILE:
            raise InputError(f"it is larger than the limit of {LARGEST_FILE // 2**20} MiB")
        text = decode(content)
        _refuse_cut_number(text)
        reader = _reader_for(text)
        program = "pw.x" if reader is espresso.read else "ABINIT" if reader is abinit.read else None
        source = StructureText(text, Path(path).parent)
        crystal, masses = _without_isotopes(check_crystal(reader(source)), source)
        return StructureFile(Path(path), source, crystal, masses, program)


def _without_isotopes(crystal: Crystal, source: StructureText) -> tuple[Crystal, dict[str, float]]:
    hydrogens = [symbol for symbol in crystal.species if symbol in ("H", *ISOTOPES)]
    if hydrogens in ([], ["H"]):
        return crystal, {}
    if len(hydrogens) > 1:
        raise InputError(
            f"it has both {' and '.join(hydrogens)}, and an element can have only one mass; write H for all"
        )
    source.note(f"{hydrogens[0]} is read as hydrogen with a mass of {ISOTOPES[hydrogens[0]]:g}.")
    symbols = tuple("H" if symbol in ISOTOPES else symbol for symbol in crystal.symbols)
    return Crystal(crystal.lattice, symbols, crystal.reduced_positions), {"H": ISOTOPES[hydrogens[0]]}


def _reader_for(text: str) -> Callable[[StructureText], Crystal]:
    if poscar.recognizes(text):
        return poscar.read
    if re.search(r"(?im)^[ \t]*(_(cell|atom_site|symmetry|space_group|chemical|audit|journal)[_.]|data_)", text):
        from . import cif  # gemmi takes a while to import

        return cif.read
    if re.search(r"(?im)^[ \t]*&(system|control)\b", text):
        return espresso.read
    if re.match(r"\s*\d+[ \t]*\n", text):
        return xyz.read
    if re.search(r"(?im)\b(acell|znucl|typat|xred)|^[ \t]*(structure|include)\s", text):
        return abinit.read
    raise InputError("it is truncated, or not a CIF, POSCAR, extended XYZ, pw.x or ABINIT input file")


def _refuse_cut_number(text: str) -> None:
    """A file cut inside its last number still parses, but that number is shorter than those beside and above it."""
    rows = [line.split() for line in text[-1000:].split("\n")[-2:]]
    if text[-1].isspace() or len(rows) < 2 or len(rows[1]) < 3 or not re.fullmatch(r"-?\d*\.?\d*", rows[1][-1]):
        return
    above = rows[0][-1:] if len(rows[0]) == len(rows[1]) else [""]
    *neighbours, last = (len(word.partition(".")[2]) for word in above + rows[1][-3:])
    if len(set(neighbours)) == 1 and neighbours[0] >= 5 and last < neighbours[0]:
        raise InputError(f"it is truncated inside its last number, {rows[1][-1]}; if that is whole, end the line")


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
