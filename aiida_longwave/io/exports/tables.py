"""Plain tables of tensors: EPW's `quadrupole.fmt`, Perturbo's `<prefix>_qtensor.h5`, and CSV."""

import csv
import io
from collections.abc import Iterator
from itertools import product

import numpy as np

from ...engine.arrays import Array
from ...engine.errors import InputError
from ...engine.system.symmetry import SpaceGroup
from ...engine.terms.series import VOIGT
from ...properties.catalogue import PROPERTIES
from ...properties.components import independent_components
from ...properties.record import Property
from ...properties.units import BOHR_IN_ANGSTROM
from .placed import PlacedResult, row

_OFF_THE_PLANE = 0.1  # bohr
# The kinds of the tensors that the report does not print, by rank.
_GENERAL, _OF_STRAIN = {1: "vector", 2: "matrix", 3: "moment"}, {2: "symmetric", 3: "piezoelectric", 4: "flexoelectric"}


def epw(placed: PlacedResult) -> bytes:
    if placed.sheet:
        placed.notes.append(
            "Warning: this is a sheet, and the file holds the quadrupoles of its repeated cell, which depend on the "
            "vacuum. They fit only EPW's system_2d = 'no', after a ph.x run without the 2D Coulomb cutoff. "
            "For system_2d = 'quadrupole' use --format epw-2d."
        )
    return _epw_table(*placed.tensors("quadrupoles"))


def epw_2d(placed: PlacedResult) -> bytes:
    if not (sheet := placed.sheet):
        raise InputError("epw-2d is for sheets, and this structure is not one: use --format epw")
    if abs(sheet.normal[:2]).max() > 1e-6:
        placed.notes.append(
            "Warning: the file has the axes of the structure, in which the sheet's normal is not z. EPW needs it "
            "along z: give the input of pw.x with --onto."
        )
    # EPW's phonons take no account of z, so any origin but the sheet's own plane spoils them.
    middle = (sheet.levels.mean() + sheet.height / 2) % sheet.height - sheet.height / 2
    if abs(middle) > _OFF_THE_PLANE:
        placed.notes.append(
            f"Warning: the sheet lies {abs(middle) * BOHR_IN_ANGSTROM:.2f} Å from z = 0. EPW's phonons stay right, "
            "but it measures the electrons' height from z = 0, so that its couplings to modes along z are off. "
            "Centre the sheet on z = 0 in the input of pw.x; this file stays the same."
        )
    return _epw_table(*placed.tensors("quadrupoles_2d"))


def _epw_table(quadrupoles: Array) -> bytes:
    lines = ["atom dir" + "".join(f" {'Q' + pair:>14}" for pair in ("xx", "yy", "zz", "yz", "xz", "xy"))]
    for atom, direction in np.ndindex(len(quadrupoles), 3):
        lines.append(f"{atom + 1:4} {direction + 1:3}{row(quadrupoles[atom, direction][VOIGT])}")
    return "\n".join([*lines, ""]).encode()


def perturbo(placed: PlacedResult) -> bytes:
    import h5py

    if not placed.file_name.endswith("_qtensor.h5"):
        placed.notes.append(
            "Warning: Perturbo reads only a file called <prefix>_qtensor.h5, with the prefix of the pw.x run, and "
            "silently goes on without quadrupoles if there is none. Rename this file."
        )
    if placed.sheet:
        placed.notes.append("Warning: this is a sheet, and the quadrupoles of its repeated cell depend on the vacuum.")
    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as file:
        file["qtensor"] = placed.tensors("quadrupoles")[0]
    return buffer.getvalue()


def components_csv(placed: PlacedResult) -> bytes:
    """Atoms, modes and terms count from 1."""
    text, sheet = io.StringIO(), placed.sheet
    writer = csv.writer(text)
    writer.writerow(["name", "indices", "value", "uncertainty", "unit"])
    group = SpaceGroup.of(sheet.upright if sheet else placed.crystal)
    for name, value in placed.values.items():
        record, error = PROPERTIES[name], placed.result["results"][name].get("uncertainty")
        if not isinstance(error, int | float):
            error = None
        elif name == "total_energy":
            error *= len(placed.crystal) / len(placed.computed)
        plane = sheet.plane if sheet and record.sheet else None
        for index in _independent(record, value.shape, group, plane):
            labels = ("xyz"[n] if letter == "x" else str(n + 1) for letter, n in zip(record.axes, index, strict=True))
            writer.writerow([name, " ".join(labels), float(value[index]), error, record.unit])
    placed.note_what_is_left_out(list(PROPERTIES))
    return text.getvalue().encode()


def _independent(
    record: Property, shape: tuple[int, ...], group: SpaceGroup, plane: Array | None
) -> Iterator[tuple[int, ...]]:
    """For the first atom, or pair of atoms, of each orbit: the components that its own symmetry leaves free."""
    rank = record.axes.count("x")
    kinds = _OF_STRAIN if "strain, strain" in record.indices else _GENERAL
    kind = record.table.kind if record.table else kinds.get(rank, "")
    letters = record.axes.replace("x", "")
    for others in product(*(range(size) for letter, size in zip(record.axes, shape, strict=True) if letter != "x")):
        atoms = [n for letter, n in zip(letters, others, strict=True) if letter == "k"]
        images = group.permutations[:, atoms]
        if min(images.tolist() + images[:, ::-1].tolist()) < atoms:
            continue
        rotations = group.rotations[(images == atoms).all(axis=1)]
        for directions in independent_components(rotations, kind, plane) if rank else [()]:
            parts = {True: iter(directions), False: iter(others)}
            yield tuple(next(parts[letter == "x"]) for letter in record.axes)
