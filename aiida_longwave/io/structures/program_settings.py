"""What a pw.x or ABINIT input says besides its structure."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from ...engine.errors import InputError


@dataclass
class ProgramSettings:
    """`values` and `unusable` go by the names of the fields of `Choices`; what the file leaves open is in neither."""

    values: dict[str, Any] = field(default_factory=dict)  # ecut, xc, kmesh, kshifts, fft_grid
    unusable: dict[str, str] = field(default_factory=dict)  # why the file's value cannot be taken
    masses: list[tuple[str, float]] = field(default_factory=list)  # an element may have several species
    pseudos: list[tuple[str, str]] = field(default_factory=list)  # the element, and the file's name
    pseudo_folder: str = ""
    spin_orbit: bool = False
    lacking: list[str] = field(default_factory=list)  # physics that the engine does not have
    ignored: list[str] = field(default_factory=list)  # what may move the numbers a little, and is left out

    def take(self, name: str, read: Callable[[], dict[str, Any]]) -> None:
        """A fault in one setting is kept for later, since an option may override that setting."""
        try:
            self.values |= read()
        except InputError as error:
            self.unusable[name] = str(error)
