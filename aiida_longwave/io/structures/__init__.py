"""Crystal structures: read from the files that users have, made exactly symmetric, and reduced."""

from .preparation import PreparedStructure, prepare_structure
from .reading import StructureFile, from_atoms, own_masses, read_structure, read_structure_file, to_atoms

__all__ = [
    "PreparedStructure",
    "StructureFile",
    "from_atoms",
    "own_masses",
    "prepare_structure",
    "read_structure",
    "read_structure_file",
    "to_atoms",
]
