"""Tells a pseudopotential's format from its content."""

import hashlib
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache

from ..errors import InputError, PseudopotentialError
from ..text import Lines, decode
from . import abinit, builtin, cp2k, upf
from .abinit import Header, read_header
from .base import Pseudopotential
from .elements import SYMBOLS

LARGEST_FILE = 32 * 2**20
SUPPORTED = "use a norm-conserving UPF, psp8, HGH, GTH, FHI or pspnc file"

_ABINIT_READERS = {
    1: abinit.read_pspnc,
    2: abinit.read_gth,
    3: abinit.read_hgh,
    6: abinit.read_fhi,
    8: abinit.read_psp8,
    10: abinit.read_full_matrices,
}
_UPF = re.compile(r"(?i)<(UPF|PP_INFO|PP_HEADER|qe_pp:pseudo)\b")


def read_pseudopotential(content: bytes, name: str, symbol: str | None = None) -> Pseudopotential:
    """`name` serves the messages only. With `symbol`, a file for another element is refused."""
    with _naming(name):
        return _checked(content, symbol)


@lru_cache(maxsize=128)  # a screen meets each file many times, and what follows from one is cached by its identity
def _checked(content: bytes, symbol: str | None) -> Pseudopotential:
    pseudo = _read(_text(content), symbol)
    if pseudo.symbol not in SYMBOLS:
        raise InputError(f"its element, {pseudo.symbol[:20]!r}, is unknown")
    if symbol is not None and pseudo.symbol != symbol:
        raise InputError(f"it is for the wrong element: {pseudo.symbol}, not {symbol}")
    if not 0 < pseudo.valence <= SYMBOLS.index(pseudo.symbol) + 1:
        raise InputError(f"{pseudo.symbol} cannot have {pseudo.valence:g} valence electrons")
    return replace(pseudo, digest=hashlib.sha256(content).hexdigest())


def claimed_elements(content: bytes) -> set[str]:
    """What a file says that it is for, usable or not. The start of the file will do, except for a library."""
    try:
        text = decode(content)
        if text.lstrip().startswith(builtin.SIGNATURE):
            return {builtin.read(text).symbol}
        if _UPF.search(text[:4000]):
            return {upf.element(text)} & set(SYMBOLS)
        if found := _abinit_header(text[:4000]):
            return {found[0].symbol}
        return {entry.symbol for entry in cp2k.entries(text)}
    except InputError:
        return set()


def library_entry(content: bytes, name: str, symbol: str, xc: str | None) -> bytes:
    """Of a library of CP2K's, the entry for this element and functional. Any other file is returned as it is."""
    with _naming(name):
        text = _text(content)
        library = [] if _UPF.search(text[:4000]) or _abinit_header(text[:4000]) else cp2k.entries(text)
        return cp2k.choose(library, symbol, xc).text.encode() if len(library) > 1 else content


@contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise PseudopotentialError(f"pseudopotential {name}: {error}") from None


def _text(content: bytes) -> str:
    if len(content) > LARGEST_FILE:
        raise InputError(f"it is larger than the limit of {LARGEST_FILE // 2**20} MiB")
    return decode(content)


def _read(text: str, symbol: str | None) -> Pseudopotential:
    start = text[:4000]
    if start.lstrip().startswith(builtin.SIGNATURE):
        return builtin.read(text)
    if _UPF.search(start):
        return upf.read(text)
    kind = kind_of(start)
    if not kind and (found := _abinit_header(text)):
        header, lines = found
        if header.code in _ABINIT_READERS:
            return _ABINIT_READERS[header.code](header, lines)
        kind = _OTHER_ABINIT_KINDS.get(header.code, f"in ABINIT's format {header.code}")
    elif library := cp2k.entries(text):
        return cp2k.read(cp2k.choose(library, symbol))
    kind = kind or kind_of(text[:20_000]) or "not a pseudopotential in a known format"
    raise InputError(f"it is {kind}; {SUPPORTED}")


def _abinit_header(text: str) -> tuple[Header, Lines] | None:
    # The first line is a title, which may be blank.
    for body in (text.partition("\n")[2], text.lstrip().partition("\n")[2]):
        lines = Lines(body)
        if header := read_header(lines):
            return header, lines
    return None


# Names for the files that are mistaken for a usable pseudopotential.

_OTHER_ABINIT_KINDS = {
    4: "a Teter pseudopotential in ABINIT's format 4",
    5: "a Phoney pseudopotential in ABINIT's format 5",
    7: "a PAW dataset",
    9: "a PSML pseudopotential",
    17: "a PAW dataset",
}
_OTHER_KINDS = {
    r"<paw_(dataset|setup)": "a PAW dataset in XML",
    r"\Aversion https://git-lfs": "a Git LFS pointer, not the file itself",
    r"<psml": "a PSML pseudopotential",
    r"\A\s*All-electron core wavefunctions": "a file of PAW core wavefunctions",
    r"\A\s*PAW(_\w+)? +[A-Z]": "a VASP PAW dataset",
    r"\A\s*US +[A-Z]": "a VASP ultrasoft pseudopotential",
    r"\A\s*\d+ +\S+E[-+]\d+ *\n( *[-\d.]+E[-+]\d+){2,4} *\n": "a table of an atom's density, not a pseudopotential",
    r"\A\s*# .*\n\s*\n[A-Z][a-z]+ ": "a page of documentation, not a pseudopotential",
    r"\A\s*(\d+ +){5}\d{4} *\n\s*[a-zA-Z]": "an ultrasoft pseudopotential in Vanderbilt's format",
    r"\A.*\n *\d+ *\n *[TF] +[TF] *\n": "in Quantum ESPRESSO's old RRKJ3 format, which `upfconv.x -u` converts",
    r"\A\s*'[^'\n]+'.*\n *'[A-Za-z ]+' *,": "in Quantum ESPRESSO's old NC format, which `upfconv.x -u` converts",
    r"(?im)^ *[A-Z]{1,2} +nelec +\d": "an effective core potential for Gaussian basis sets",
    r"(?m)^ *[A-Za-z]{1,2} +\S.*\n(\s*#.*\n)* *\d+ *\n( *\d+\b){5}": "a Gaussian basis set, not a pseudopotential",
    r"&MM_FIT_POT": "a potential for molecular mechanics, not a pseudopotential",
    r"(?m)^ *&ATOM *$": "a pseudopotential in CPMD's format",
    r"START COMMENT": "a pseudopotential in CASTEP's format",
    r"Radial grid follows": "a pseudopotential in SIESTA's format",
    r"(?i)\A\s*<(!doctype html|html)": "a web page, not a pseudopotential",
}


def kind_of(start: str) -> str | None:
    return next((kind for pattern, kind in _OTHER_KINDS.items() if re.search(pattern, start)), None)
