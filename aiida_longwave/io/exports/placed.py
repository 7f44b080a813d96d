"""A result laid on the cell that an exported file is for."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ...engine.arrays import Array
from ...engine.errors import InputError
from ...engine.system.crystal import Crystal
from ...engine.system.vacuum import Sheet, Vacuum
from ...properties.catalogue import PROPERTIES
from ...properties.components import in_axes
from ...properties.orientation import Match, match_cell
from ...properties.relaxed_ion import neutral_charges
from ...properties.units import BOHR_IN_ANGSTROM
from ..result_file import Result, result_crystal
from ..structures import prepare_structure
from ..turning import checked_tensor, turned_tensor

_SAME_LENGTH, _SAME_PLACE = 0.01, 0.02 / BOHR_IN_ANGSTROM


class PlacedResult:
    """`values` are for the axes and atoms of `crystal`: the cell `onto`, or else the result's own under `key`.

    `given` is that cell before it was made symmetric. An export adds to `notes` what its user should be told.
    """

    def __init__(self, result: Result, onto: Crystal | None, key: str, file_name: str, neutral: bool) -> None:
        self.result, self.file_name, self.given = result, file_name, onto
        self.computed = result_crystal(result)
        self.notes: list[str] = []
        if onto is None:
            self.match = _own_match(result, key)
            self.crystal = self.match.image
        else:
            self.crystal = prepare_structure(onto, reduce=False).input
            self.match = match_cell(self.computed, self.crystal)
            self.notes += _what_was_mapped(self.match, self.computed)
        values = {name: checked_tensor(result, name) for name in result["results"] if name in PROPERTIES}
        if neutral:
            values |= {name: neutral_charges(values[name]) for name in values.keys() & {"born_charges"}}
        self._left_out: dict[str, str] = {}
        self.values = self._for_these_atoms(values)
        if self.sheet and (own := Vacuum.of(self.computed).sheet) and abs(self.sheet.height / own.height - 1) > 1e-4:
            self._change_vacuum(self.sheet)

    @cached_property
    def sheet(self) -> Sheet | None:
        return Vacuum.of(self.crystal).sheet

    @cached_property
    def has_our_size(self) -> bool:
        """Whether the cell repeats as the computed one does."""
        return sorted(self.match.atom_map) == list(range(len(self.computed)))

    def tensors(self, *names: str) -> list[Array]:
        """In the units of the result file."""
        if reasons := [self._left_out[name] for name in names if name in self._left_out]:
            raise InputError(f"{reasons[0]}: compute this very structure")
        if missing := [name for name in names if name not in self.values]:
            raise InputError(
                f"this result has no {' or '.join(missing)}: run again with --properties {','.join(names)}"
            )
        return [self.values[name] for name in names]

    def note_what_is_left_out(self, names: Sequence[str]) -> None:
        if left := [name for name in names if name in self._left_out]:
            self.notes.append(f"Left out, since they belong to the computed cell alone: {', '.join(left)}.")

    def _for_these_atoms(self, values: dict[str, Array]) -> dict[str, Array]:
        placed = {}
        for name, value in values.items():
            if not self.has_our_size and (PROPERTIES[name].axes.count("k") > 1 or PROPERTIES[name].axes == "n"):
                self._left_out[name] = f"a cell of another size has other {name}"
            else:
                factor = len(self.crystal) / len(self.computed) if name == "total_energy" else 1
                placed[name] = factor * turned_tensor(name, value, self.match.rotation, self.match.atom_map)
        return placed

    def _change_vacuum(self, sheet: Sheet) -> None:
        """The sheet's own tensors stay, and `SheetTensors` is solved for those of the new cell."""
        kept = {"total_energy", "forces"} | {name for name, record in PROPERTIES.items() if record.sheet}
        kept.discard("deformation_potential_vacuum")  # it is from the cell's mean potential
        values = {name: value for name, value in self.values.items() if name in kept}
        if "polarizability_2d" in values:
            n, susceptibility = sheet.normal, 4 * np.pi / sheet.height * values["polarizability_2d"]
            closed_circuit = np.linalg.inv(np.eye(3) - np.outer(susceptibility @ n, n))
            values["dielectric"] = np.eye(3) + closed_circuit @ susceptibility
            if "born_charges_2d" in values:
                values["born_charges"] = values["born_charges_2d"] @ closed_circuit.T
            if "quadrupoles_2d" in values:
                across = (values["quadrupoles_2d"] @ n @ n)[..., None, None]
                centred = in_axes(values["quadrupoles_2d"] - across * np.eye(3), closed_circuit, 2)
                moved = np.einsum("k,kbg,d->kbgd", sheet.heights, values["born_charges"], n)
                values["quadrupoles"] = centred + across * values["dielectric"] - moved - moved.swapaxes(2, 3)
        self._left_out |= {name: f"{name} depends on the vacuum" for name in self.values.keys() - values.keys()}
        self.values = values
        self.notes.append(f"The sheet was put in a cell of height {sheet.height * BOHR_IN_ANGSTROM:.2f} Å.")


def _own_match(result: Result, key: str) -> Match:
    computed = result_crystal(result)
    if key == "structure" or key not in result:
        return Match(np.eye(3), computed, list(range(len(computed))), 0.0, 0.0)
    try:
        crystal, atom_map = result_crystal(result, key), result["atom_map"]
        if tuple(computed.symbols[atom] for atom in atom_map) == crystal.symbols:
            return Match(np.eye(3), crystal, atom_map, 0.0, 0.0)
    except (KeyError, IndexError, TypeError, ValueError):
        pass
    raise InputError("the result is damaged: its atom_map does not take the input's atoms to the computed ones")


def _what_was_mapped(match: Match, computed: Crystal) -> list[str]:
    from scipy.spatial.transform import Rotation

    inverted = np.linalg.det(match.rotation) < 0
    vector = Rotation.from_matrix(-match.rotation if inverted else match.rotation).as_rotvec(degrees=True)
    steps = ["inverted"] * bool(inverted)
    if (angle := float(np.linalg.norm(vector))) > 0.01:
        steps.append(f"turned by {angle:.4g}° about ({' '.join(f'{round(x, 3) + 0.0:g}' for x in vector / angle)})")
    atoms = " ".join(str(atom + 1) for atom in match.atom_map[:24]) + " ..." * (len(match.atom_map) > 24)
    notes = [
        f"The result was mapped onto the structure, {' and '.join(steps) or 'in the same axes'}. "
        f"The structure's {len(match.atom_map)} atoms are these of the result's {len(computed)}: {atoms}."
    ]
    if inverted:
        notes.append("The structure is the other enantiomorph of this chiral crystal.")
    if match.strain > _SAME_LENGTH:
        notes.append(f"Warning: its lattice differs from the result's by {match.strain:.1%}, which the tensors ignore.")
    if match.displacement > _SAME_PLACE:
        distance = match.displacement * BOHR_IN_ANGSTROM
        notes.append(f"Warning: its atoms lie up to {distance:.2f} Å from the result's, which the tensors ignore.")
    return notes


def row(numbers: Array) -> str:
    return "".join(f" {round(number, 8) + 0.0:14.8f}" for number in np.ravel(numbers))
