"""The cell that is computed and the cell of the input, as steps with provenance."""

import numpy as np
from aiida import orm
from aiida.engine import calcfunction

from ..engine.system.crystal import Crystal
from ..io.structures import prepare_structure
from ..io.structures.nodes import kinds_to_keep, to_crystal, to_structure
from .nodes import NODE_FORMAT_VERSION


@calcfunction
def prepare_cells(structure: orm.StructureData, reduce: orm.Bool) -> dict[str, orm.Data]:
    """Make the structure exactly symmetric, and with `reduce` find a primitive cell in the same axes."""
    prepared = prepare_structure(to_crystal(structure), reduce.value)
    cells = {
        "format_version": NODE_FORMAT_VERSION,
        "atom_map": [int(index) for index in prepared.atom_map],
        "largest_shift": prepared.largest_shift,
        "notes": list(prepared.notes),
    }
    if prepared.largest_shift:
        cells["given"] = to_crystal(structure).to_dict()
    kinds = kinds_to_keep(structure)
    firsts = np.unique(prepared.atom_map, return_index=True)[1]
    return {
        "input_cell": to_structure(prepared.input, kinds),
        "cell": to_structure(prepared.computed, kinds and [kinds[atom] for atom in firsts]),
        "cells": orm.Dict(cells),
    }


@calcfunction
def follow_relaxation(
    input_cell: orm.StructureData, cell: orm.StructureData, relaxed: orm.StructureData, cells: orm.Dict
) -> orm.StructureData:
    """The input's cell and atoms, strained and moved as the computed cell was."""
    given, before, after = to_crystal(input_cell), to_crystal(cell), to_crystal(relaxed)
    multiples = np.rint(given.lattice @ np.linalg.inv(before.lattice))
    moves = after.reduced_positions - before.reduced_positions
    moves = (moves - np.rint(moves))[cells["atom_map"]] @ np.linalg.inv(multiples)
    moved = Crystal(multiples @ after.lattice, given.symbols, given.reduced_positions + moves)
    return to_structure(moved, kinds_to_keep(input_cell))


@calcfunction
def record_relaxation(cells: orm.Dict, verdict: orm.Dict) -> orm.Dict:
    """`cells`, with the conditions under which they were relaxed."""
    return orm.Dict(cells.get_dict() | {"relaxation": {name: verdict.get(name) for name in ("pressure", "fix")}})
