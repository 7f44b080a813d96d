"""CP2K's Gaussian (GTH) pseudopotentials. A file may be a library, with many elements, functionals and valences."""

import math
import re
from dataclasses import dataclass, replace

from ..errors import InputError
from ..text import Lines, parse_integer
from .base import Pseudopotential
from .elements import SYMBOLS
from .gaussian import counted_row, gaussian_density, gaussian_pseudopotential, read_channels

_FUNCTIONALS = {"PADE": "lda-teter", "LDA": "lda-teter", "PBE": "pbe", "PBESOL": "pbesol"}
# The element and the entry's names, the electrons of each l, and the start of the local part.
_START = re.compile(r"^([A-Za-z]{1,2}) ([A-Za-z].+)\n\d+(?: \d+)*\n\d*\.\d\S* \d+(?: |$)", re.MULTILINE)


@dataclass(frozen=True)
class LibraryEntry:
    symbol: str
    names: tuple[str, ...]
    text: str  # a file of its own

    @property
    def xc(self) -> str | None:
        """The first name tells it, as in GTH-PBE-q4 and GTH-NLCC-PBE-q4."""
        words = re.sub(r"^GTH-(NLCC\d*-)?|-Q\d+.*", "", self.names[0].upper())
        return _FUNCTIONALS.get(words)

    @property
    def is_default(self) -> bool:
        """Of an element's valences, the usual one also has a name without the count of electrons."""
        return any(not re.search(r"(?i)-q\d", name) for name in self.names)


def entries(text: str) -> list[LibraryEntry]:
    """Empty if the text is not in this format."""
    lines = (" ".join(re.split("[#!]", line)[0].split()) for line in text.split("\n"))
    text = "".join(f"{line}\n" for line in lines if line)
    starts = [start for start in _START.finditer(text) if start[1].capitalize() in SYMBOLS]
    ends = [*(start.start() for start in starts[1:]), len(text)]
    return [
        LibraryEntry(start[1].capitalize(), tuple(start[2].split()), text[start.start() : end])
        for start, end in zip(starts, ends, strict=False)
    ]


def choose(library: list[LibraryEntry], symbol: str | None, xc: str | None = None) -> LibraryEntry:
    """The one entry that fits the element and, where there are several, the functional."""
    found = [entry for entry in library if not entry.names[0].upper().startswith("ALL")]
    if not found:
        raise InputError("it holds CP2K's all-electron potentials, not pseudopotentials")
    if symbol is None and len({entry.symbol for entry in found}) > 1:
        raise InputError(f"it is a library of {len(found)} of CP2K's potentials: name the element")
    if len(found) > 1:
        found = list({entry.text: entry for entry in found if symbol in (None, entry.symbol)}.values())
    if not found:
        raise InputError(f"it is a library of CP2K's potentials with no entry for {symbol}")
    if xc is not None:
        made_for = "lda-teter" if xc.startswith("lda") else xc
        found = [entry for entry in found if entry.xc == made_for] or found
    one_functional = len({entry.xc for entry in found}) == 1
    if one_functional:
        found = [entry for entry in found if entry.is_default] or found
    if len(found) > 1:
        names = ", ".join(entry.names[0][:30] for entry in found[:12])
        advice = "" if one_functional else "choose one of their functionals with --xc, or "
        raise InputError(
            f"it has {len(found)} entries for {found[0].symbol} ({names}): {advice}copy one into a file of its own"
        )
    return found[0]


def read(entry: LibraryEntry) -> Pseudopotential:
    lines = Lines(entry.text.partition("\n")[2])
    valence = sum(parse_integer(word, "the electrons") for word in lines.words("the electrons"))
    if (named := re.search(r"(?i)-q(\d+)", entry.names[0])) and int(named[1]) != valence:
        raise InputError(f"its name says {named[1]} valence electrons, and its second line {valence}")
    radius, strengths = counted_row(lines, "the local part")
    core = None
    if lines.peek().upper().startswith("NLCC"):
        terms = lines.words("the core correction")[1:]
        core_radius, heights = counted_row(lines, "the core correction")
        if terms != ["1"] or len(heights) != 1:
            raise InputError("its core correction is more than one Gaussian, which is not supported")
        core = gaussian_density(core_radius, heights[0] / (4 * math.pi))
    if extension := re.match(r"(?i)LPOT|LSD", lines.peek()):
        raise InputError(f"it is a GTH potential with CP2K's {extension[0]} extension, which is not supported")
    channels, spin_orbit = read_channels(lines, with_spin_orbit="SOC" in lines.peek().upper())
    if re.match(r"[-+.\d]", lines.peek()):
        raise InputError("it is damaged: more numbers follow its last channel")
    pseudo = gaussian_pseudopotential(
        entry.symbol, float(valence), entry.xc, [radius, *strengths], channels, spin_orbit
    )
    return replace(pseudo, core_density=core)
