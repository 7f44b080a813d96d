"""EPW's `quadrupole.fmt`."""

import numpy as np

from ...engine.arrays import Array
from ...engine.errors import InputError
from ...engine.terms.series import VOIGT
from .source import Source, row


def epw(source: Source) -> bytes:
    if source.sheet_normal is not None:
        source.notes.append(
            "Warning: this is a sheet, and the file holds the quadrupoles of its repeated cell, which depend on the "
            "vacuum. They fit only EPW's system_2d = 'no', after a ph.x run without the 2D Coulomb cutoff. "
            "For system_2d = 'quadrupole' use --format epw-2d."
        )
    return _table(source.for_input_atoms("quadrupoles"))


def epw_2d(source: Source) -> bytes:
    if (normal := source.sheet_normal) is None:
        raise InputError("epw-2d is for sheets, and this structure is not one: use --format epw")
    if abs(normal[:2]).max() > 1e-6:
        source.notes.append(
            "Warning: the file has the axes of the input, in which the sheet's normal is not z. EPW needs it along z: "
            "turn the structure, and compute it as pw.x gets it."
        )
    return _table(source.for_input_atoms("quadrupoles_2d"))


def _table(quadrupoles: Array) -> bytes:
    lines = ["atom dir" + "".join(f" {'Q' + pair:>14}" for pair in ("xx", "yy", "zz", "yz", "xz", "xy"))]
    for atom, direction in np.ndindex(len(quadrupoles), 3):
        lines.append(f"{atom + 1:4} {direction + 1:3}{row(quadrupoles[atom, direction][VOIGT])}")
    return "\n".join([*lines, ""]).encode()
