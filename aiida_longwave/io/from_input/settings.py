"""What a pw.x or ABINIT input says besides its structure, and the verdict on each of the program's variables.

A program's list of variables has a section for each verdict:

    [taken]            read by the code here or in `structures`, which refuses the values that it cannot honour
    [refused: WHAT]    asks for physics that the engine lacks
    [left out: WHY]    may move the numbers a little, so the user is told
    [harmless]         steers the solver, the output or another task, or acts only with a switch that is refused

A variable is refused or left out unless it is zero, false or "none"; or, if written `name=a|b`, one of those values.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple

from ...engine.arrays import Array
from ...engine.errors import InputError
from ..structures.notation import evaluate
from .relaxation import Relaxation

TRUNCATION_OF_A_SHEET = "the truncated Coulomb interaction, since a sheet's tensors are freed of its images afterwards"
SMEARING = "the smearing, since only insulators are computed"


class Ruling(NamedTuple):
    kind: str
    reason: str
    neutral_values: list[str]


@dataclass
class ProgramSettings:
    """`values` and `unusable` go by the names of the fields of `Choices`; what the file leaves open is in neither."""

    values: dict[str, Any] = field(default_factory=dict)  # ecut, xc, kmesh, kshifts, fft_grid, spin_orbit
    unusable: dict[str, str] = field(default_factory=dict)  # why the file's value cannot be taken
    masses: list[tuple[str, float]] = field(default_factory=list)  # an element may have several species
    pseudos: list[tuple[str, str]] = field(default_factory=list)  # the element, and the file's name
    pseudo_folder: str = ""
    mesh_rotations: Array | None = None  # under which the program completes its k-mesh, if not the crystal's
    symmetry_switch: str = ""  # the variable that turns the program's symmetry off, if it is set
    moves_atoms: bool = False
    relaxation: Callable[[], Relaxation] = Relaxation  # read only if the run relaxes
    lacking: list[str] = field(default_factory=list)  # physics that the engine does not have
    ignored: list[str] = field(default_factory=list)  # what may move the numbers a little, and is left out
    unknown: list[str] = field(default_factory=list)  # names on no list

    def take(self, name: str, read: Callable[[], dict[str, Any]]) -> None:
        """A fault in one setting is kept for later, since an option may override that setting."""
        try:
            self.values |= read()
        except InputError as error:
            self.unusable[name] = str(error)

    def judge(self, program: str, written: Iterable[tuple[str, Sequence[str]]]) -> None:
        """`written` has each variable of the input, with the words of its value."""
        for name, words in written:
            if (verdict := verdicts(program).get(name)) is None:
                self.unknown.append(name[:40])
            elif verdict.reason and not {*map(_meaning, words)} <= {*map(_meaning, verdict.neutral_values)}:
                if verdict.kind == "refused":
                    self.lacking.append(f"{verdict.reason} ({name})")
                else:
                    self.ignored.append(f"{name}, since {verdict.reason}")


@cache
def verdicts(program: str) -> dict[str, Ruling]:
    text = files(__package__).joinpath(f"{program}.txt").read_text(encoding="utf-8")
    return {
        name: Ruling(kind, reason, (values or "0").split("|"))
        for kind, reason, entries in re.findall(r"(?m)^\[([\w ]+):? ?(.*)\]([^[]*)", text)
        for name, _, values in (entry.partition("=") for entry in entries.split())
    }


def _meaning(word: str) -> float | str:
    word = word.strip("'\" ").lower()
    if re.fullmatch(r"|none|\.?f(alse)?\.?", word):
        return 0
    with suppress(InputError):
        return evaluate(word.rpartition("*")[2], "")
    return word
