"""The built-in Gaussian pseudopotentials. Each is handed out as a small file, so it is stored and read like any other.

After the signature and comments comes one entry: `symbol xc valence | r_loc C₁ … | r_s h₁₁ h₁₂ … | r_p … ;`
Format 2 adds a second, with the spin-orbit coefficients of p, d and f: `symbol xc valence | k₁₁ k₁₂ … | … ;`
"""

from dataclasses import replace
from pathlib import Path

from ..errors import InputError, PseudopotentialError
from ..settings import FUNCTIONALS
from ..text import parse_number, parse_numbers
from .base import Pseudopotential, projector_count
from .gaussian import from_upper_triangle, gaussian_pseudopotential

SIGNATURE = "aiida-longwave gaussian pseudopotential, format"

_CITATIONS = {
    "lda-teter": "Hartwigsen, Goedecker and Hutter, Phys. Rev. B 58, 3641 (1998), as distributed with CP2K",
    "pbe": "Krack, Theor. Chem. Acc. 114, 145 (2005), and later additions to that set in CP2K",
}


def builtin_content(symbol: str, xc: str, spin_orbit: bool = False) -> bytes:
    """The three LDAs share one set of parameters, and PBEsol takes PBE's.

    `spin_orbit` adds those coefficients, where they are published.
    """
    if xc not in FUNCTIONALS:
        raise InputError(f"unknown functional {xc!r}: choose from {', '.join(FUNCTIONALS)}")
    family = "lda-teter" if xc.startswith("lda") else "pbe"
    if not (entry := _look_up("gaussian_parameters.txt", symbol, family)):
        raise PseudopotentialError(
            f"the built-in table has no {xc} pseudopotential for {symbol}: "
            f"give one with --pseudo {symbol}=FILE, --pseudo-dir or --family"
        )
    entries = [entry]
    if spin_orbit and (coefficients := _look_up("gaussian_spin_orbit.txt", symbol, family)):
        entries.append(coefficients)
    return "\n".join([f"{SIGNATURE} {len(entries)}", f"# {_CITATIONS[family]}", *entries, ""]).encode()


def read(text: str) -> Pseudopotential:
    signature, *lines = text.strip().split("\n")
    if (version := signature.removeprefix(SIGNATURE).strip()) not in ("1", "2"):
        raise InputError(f"it has format {version[:20]!r}, and this version of aiida-longwave reads 1 and 2")
    *entries, rest = " ".join(line.partition("#")[0] for line in lines).split(";")
    if rest.strip() or len(entries) != int(version):
        raise InputError(
            f"it is truncated or damaged: format {version} has that many entries, each ended by a semicolon"
        )
    title, (local, *rows) = _parse(entries[0])
    symbol, xc, valence = title
    if xc not in FUNCTIONALS:
        raise InputError(f"its functional, {xc[:20]!r}, is unknown")
    channels = [(radius, from_upper_triangle(triangle)) for radius, *triangle in rows]
    other_title, triangles = _parse(entries[1]) if version == "2" else (title, [])
    if other_title != title or len(triangles) >= max(len(channels), 1):
        raise InputError("it is damaged: its spin-orbit coefficients do not fit its channels")
    spin_orbit = [from_upper_triangle(triangle) for triangle in triangles]
    projector_count(max([len(local) - 1, *(len(couplings) for _, couplings in channels), *map(len, spin_orbit)]))
    pseudo = gaussian_pseudopotential(symbol, parse_number(valence, "the entry"), xc, local, channels, spin_orbit)
    return replace(pseudo, builtin=True)


def _look_up(table: str, symbol: str, family: str) -> str | None:
    lines = Path(__file__).with_name(table).read_text(encoding="utf-8").splitlines()
    return next((line for line in lines if line.startswith(f"{symbol} {family} ")), None)


def _parse(entry: str) -> tuple[list[str], list[list[float]]]:
    title, *parts = entry.split("|")
    if len(title.split()) != 3 or not parts or not all(map(str.strip, parts)):
        raise InputError("it is damaged: an entry needs its element, functional and valence, and then numbers")
    return title.split(), [parse_numbers(part, "the entry").tolist() for part in parts]


# Where freezing the core without a core correction is known to fail.
# A main-group metal gives its outer electrons away, so the subshell that filled just before them becomes the surface of
# the ion, and overlaps its neighbours' states: (n−1)p under ns, and (n−1)d under np. Aluminium has no such d shell.

# For each such subshell, the metals above it with the number of electrons outside it.
_METALS = {
    "1s": {"Li": 1, "Be": 2},
    "2p": {"Na": 1, "Mg": 2},
    "3p": {"K": 1, "Ca": 2},
    "4p": {"Rb": 1, "Sr": 2},
    "5p": {"Cs": 1, "Ba": 2},
    "3d": {"Ga": 3},
    "4d": {"In": 3, "Sn": 4},
    "5d": {"Tl": 3, "Pb": 4, "Bi": 5, "Po": 6},
}


def frozen_semicore(pseudo: Pseudopotential) -> str | None:
    """That subshell, if the pseudopotential has neither it nor a core correction."""
    if pseudo.core_density is not None:
        return None
    return next((shell for shell, outer in _METALS.items() if pseudo.valence <= outer.get(pseudo.symbol, 0)), None)
