"""Crystal structures: read from the files that users have, made exactly symmetric, and reduced."""

from .atoms import from_atoms, to_atoms
from .preparation import PreparedStructure, prepare_structure
from .reading import StructureFile, read_structure, read_structure_file

__all__ = [
    "PreparedStructure",
    "StructureFile",
    "from_atoms",
    "prepare_structure",
    "read_structure",
    "read_structure_file",
    "to_atoms",
]
