"""A folder of pseudopotential files, one an element, with PseudoDojo's cutoff hints where they lie beside them."""

import json
import math
import os
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from ...engine.errors import InputError, PseudopotentialError
from ...engine.pseudo.reading import claimed_elements
from ...engine.text import decode
from .file import PseudoFile, read_bytes, read_pseudo_file

HINT_SUFFIXES = (".djson", ".djrepo")  # for a whole table, and for one file
_USUAL_SUFFIXES = (".psp8", ".upf", ".hgh", ".gth", ".fhi", ".pspnc", ".psml")
_HEADER_BYTES = 2**16


class PseudoFolder:
    """A file's element is told from its content. Only the files that are asked for are read whole."""

    def __init__(self, path: str | os.PathLike[str], label: str | None = None) -> None:
        """`label` names, in messages, what the folder was unpacked from for an install."""
        self._label = label or f"the folder {path}"
        self._serves_a_run = label is None
        try:
            paths = [file for file in Path(path).iterdir() if file.is_file() and not file.name.startswith(".")]
        except OSError as error:
            raise PseudopotentialError(
                f"{path}: cannot read the folder of pseudopotentials: {error.strerror}"
            ) from None
        self._hint_files = sorted(file for file in paths if file.suffix in HINT_SUFFIXES)
        self._unknown: list[Path] = []
        self._claims: dict[str, list[Path]] = {}
        for file in sorted(set(paths) - set(self._hint_files)):
            if not (symbols := _elements_of(file)):
                self._unknown.append(file)
            for symbol in symbols:
                self._claims.setdefault(symbol, []).append(file)

    def offers(self, symbol: str) -> bool:
        """Whether a file is for the element, or is named like a pseudopotential of it and has no readable header."""
        named = (path for path in self._unknown if path.suffix.lower() in _USUAL_SUFFIXES and _named_for(path, symbol))
        return symbol in self._claims or any(named)

    def file(self, symbol: str, xc: str | None = None) -> PseudoFile:
        """Of several files for the element, the only one that is usable, made for `xc`, or listed with hints."""
        usable: dict[bytes, PseudoFile] = {}
        causes = []
        or_name_it = f", or name a file with --pseudo {symbol}=FILE" if self._serves_a_run else ""
        for path in self._claims.get(symbol) or [path for path in self._unknown if _named_for(path, symbol)]:
            try:
                file = read_pseudo_file(symbol, path, xc)
                usable.setdefault(file.content, file)
            except PseudopotentialError as error:
                causes.append(f"; {error}")
        if not usable:
            cause = "".join(causes[:3]) or f": add one{or_name_it}"
            raise PseudopotentialError(f"{self._label} has no usable pseudopotential for {symbol}{cause}")
        files = [file for file in usable.values() if file.pseudo.xc == xc is not None] or list(usable.values())
        if len(files) > 1:
            listed = {str(record.get("basename")) for record in self._records(symbol)}
            files = [file for file in files if file.name in listed] or files
        if len(files) > 1:
            raise PseudopotentialError(
                f"{self._label} has {len(files)} pseudopotentials for {symbol} "
                f"({', '.join(file.name for file in files[:6])}): keep one{or_name_it}"
            )
        return replace(files[0], hints=self._hints(files[0]))

    def checksums(self, file: PseudoFile) -> set[str]:
        """The MD5 sums that the hint files give for the element, if one is for a file of this name and format."""
        path, records = Path(file.name.lower()), list(self._records(file.pseudo.symbol))
        for record in records:
            listed = Path(str(record.get("basename")).lower())
            unsaid = listed.suffix in ("", ".djrepo") and path.suffix != ".upf"  # PseudoDojo's own format is psp8
            same_format = unsaid or path.suffix == listed.suffix or f"md5_{path.suffix[1:]}" in record
            if same_format and path.stem in (file.pseudo.symbol.lower(), listed.stem) and _checksums(record):
                return set().union(*map(_checksums, records))
        return set()

    def _hints(self, file: PseudoFile) -> dict[str, float]:
        """Those for this very file, else for one of its name and valence, which may be in another format."""
        symbol, stem = file.pseudo.symbol, Path(file.name).stem
        records = list(self._records(symbol))
        fitting = [record for record in records if file.md5 in _checksums(record)] or [
            record
            for record in records
            if stem in (symbol, Path(str(record.get("basename"))).stem)
            and record.get("Z_val", file.pseudo.valence) == file.pseudo.valence
        ]
        hints: dict[str, float] = {}
        for record in fitting:
            for level, hint in _mapping(record.get("hints") or record.get("ppgen_hints")).items():
                ecut = _mapping(hint).get("ecut")
                if isinstance(ecut, int | float) and 0 < ecut < math.inf:  # PseudoDojo marks a missing hint with −1
                    hints[level] = max(float(ecut), hints.get(level, 0))
        return hints

    def _records(self, symbol: str) -> Iterator[dict[str, Any]]:
        for path in self._hint_files:
            if path.suffix == ".djson":
                yield _mapping(_mapping(read_json(path).get("pseudos_metadata")).get(symbol))
            elif _named_for(path, symbol):
                yield {"basename": path.name} | read_json(path)


def read_json(path: Path) -> dict[str, Any]:
    try:
        return _mapping(json.loads(decode(read_bytes(path, "the cutoff hints"))))
    except PseudopotentialError:
        raise
    except (InputError, ValueError, RecursionError) as error:
        raise PseudopotentialError(f"{path}: this file of cutoff hints is damaged: {error}") from None


def _elements_of(path: Path) -> set[str]:
    try:
        with path.open("rb") as handle:
            start = handle.read(_HEADER_BYTES)
        symbols = claimed_elements(start)
        needs_all = len(symbols) > 1 or (b"<PP_INFO" in start and not symbols)  # a library, or a long preamble
        return claimed_elements(read_bytes(path, "the file")) if needs_all else symbols
    except OSError:
        return set()


def _named_for(path: Path, symbol: str) -> bool:
    return re.match(rf"[\d_-]*{symbol}(?![a-z])", path.name, re.IGNORECASE) is not None


def _checksums(record: dict[str, Any]) -> set[str]:
    return {value for key, value in record.items() if key.startswith("md5") and isinstance(value, str)}


def _mapping(value: Any) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}
