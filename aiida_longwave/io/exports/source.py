"""A result as the exports read it: checked, and for the atoms of the input."""

from functools import cached_property

from ...engine.arrays import Array
from ...engine.errors import InputError
from ...engine.system.crystal import Crystal
from ...engine.system.vacuum import Vacuum
from ...properties.relaxed_ion import neutral_charges
from ..result_file import Result, result_crystal, result_values

# "a" is an atom, "x" a direction.
_AXES = {
    "total_energy": "",
    "forces": "ax",
    "stress": "xx",
    "dielectric": "xx",
    "born_charges": "axx",
    "force_constants": "axax",
    "piezoelectric_clamped": "xxx",
    "internal_strain": "axxx",
    "elastic_clamped": "xxxx",
    "quadrupoles": "axxx",
    "quadrupoles_2d": "axxx",
    "polarization_moment": "axxx",
    "flexoelectric_clamped": "xxxx",
    "force_constant_moment": "axaxx",
    "flexoelectric_force_response": "axxxx",
}


class Source:
    """An export adds to `notes` what the user of its file, which is called `file_name`, should be told."""

    def __init__(self, result: Result, file_name: str, neutral: bool) -> None:
        self.result, self.file_name, self.neutral = result, file_name, neutral
        self.computed, self.values = result_crystal(result), result_values(result)
        self.notes: list[str] = []

    def tensors(self, *names: str) -> list[Array]:
        """For the computed cell, in the units of the result file."""
        if missing := [name for name in names if name not in self.values]:
            raise InputError(
                f"this result has no {' or '.join(missing)}: run again with --properties {','.join(names)}"
            )
        for name in names:
            shape = tuple(len(self.computed) if axis == "a" else 3 for axis in _AXES[name])
            if self.values[name].shape != shape:
                raise InputError(f"the result is damaged: {name} should have the shape {shape}")
        neutral = {"born_charges"} if self.neutral else set()
        return [neutral_charges(self.values[name]) if name in neutral else self.values[name] for name in names]

    def for_input_atoms(self, name: str) -> Array:
        return self.tensors(name)[0][self.input[1]]

    @cached_property
    def input(self) -> tuple[Crystal, list[int]]:
        """The input's cell, and the computed atom that each of its atoms copies."""
        if "input_structure" not in self.result:
            return self.computed, list(range(len(self.computed)))
        try:
            crystal, atom_map = result_crystal(self.result, "input_structure"), self.result["atom_map"]
            if tuple(self.computed.symbols[atom] for atom in atom_map) == crystal.symbols:
                return crystal, atom_map
        except (KeyError, IndexError, TypeError, ValueError):
            pass
        raise InputError("the result is damaged: its atom_map does not take the input's atoms to the computed ones")

    @cached_property
    def sheet_normal(self) -> Array | None:
        sheet = Vacuum.of(self.computed).sheet
        return None if sheet is None else sheet.normal


def row(numbers: Array) -> str:
    return "".join(f" {round(number, 8) + 0.0:14.8f}" for number in numbers.ravel())
