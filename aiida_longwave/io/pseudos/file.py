"""One element's pseudopotential, with the bytes that it was read from and the cutoffs recommended for it."""

import hashlib
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ...convergence.protocols import load_protocol
from ...engine.errors import PseudopotentialError
from ...engine.pseudo import read_pseudopotential, suggested_cutoffs
from ...engine.pseudo.base import Pseudopotential
from ...engine.pseudo.reading import LARGEST_FILE, library_entry


@dataclass(frozen=True)
class PseudoFile:
    name: str
    content: bytes
    pseudo: Pseudopotential
    node: Any = None  # if it came from the database
    family_cutoff: float | None = None
    hints: Mapping[str, float] = field(default_factory=dict)  # PseudoDojo's low, normal and high cutoff, in Hartree
    note: str | None = None  # why it is not the file that the user may expect

    @property
    def md5(self) -> str:
        return hashlib.md5(self.content, usedforsecurity=False).hexdigest()

    def recommended_cutoff(self, protocol: str) -> float | None:
        """What its family or its hints give for the protocol, if anything."""
        levels = load_protocol(protocol)["stringencies"]
        return self.family_cutoff or next((self.hints[level] for level in levels if level in self.hints), None)

    def cutoff(self, protocol: str) -> float:
        return self.recommended_cutoff(protocol) or suggested_cutoffs(self.pseudo)[protocol]


def read_pseudo_file(symbol: str, source: Any, xc: str | None = None, family_cutoff: float | None = None) -> PseudoFile:
    """`source` is a path or a node. `xc` chooses among the entries of a library, and only that one is kept."""
    if isinstance(source, str | os.PathLike):
        name, label, node = printable_name(source), str(source), None
        whole = read_bytes(source, f"the pseudopotential of {symbol}")
    else:
        name, label, node, whole = source.filename, source.filename, source, source.get_content("rb")
    content = library_entry(whole, label, symbol, xc)
    if content != whole:
        name, node = f"{symbol}.{name}", None
    return PseudoFile(name, content, read_pseudopotential(content, label, symbol), node, family_cutoff)


def read_bytes(path: str | os.PathLike[str], what: str) -> bytes:
    """At most one byte more than the readers accept."""
    try:
        with Path(path).open("rb") as handle:
            return handle.read(LARGEST_FILE + 1)
    except OSError as error:
        raise PseudopotentialError(f"{path}: cannot read {what}: {error.strerror}") from None


def printable_name(path: str | os.PathLike[str]) -> str:
    """A file's name as valid Unicode, which the database and JSON need."""
    return os.fsencode(Path(path).name).decode(errors="replace")
