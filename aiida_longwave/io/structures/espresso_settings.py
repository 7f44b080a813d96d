"""The cutoff, k-points, functional, masses and pseudopotentials in an input file of pw.x."""

import re
from typing import Any

import numpy as np

from ...engine.errors import InputError
from ...engine.pseudo.functionals import functional_named
from ...engine.system.crystal import Crystal
from ...engine.text import parse_integer
from .espresso import PwInput, parse, pseudo_folder, read_lattice, read_species
from .kpoint_lists import mesh_of_list
from .labels import ISOTOPES
from .notation import StructureText, evaluate
from .program_settings import ProgramSettings

RYDBERG = 0.5  # Hartree

_LACKING_FLAGS = {
    "lda_plus_u": "a Hubbard U",
    "dmft": "dynamical mean-field theory",
    "london": "a dispersion correction",
    "xdm": "a dispersion correction",
    "ts_vdw": "a dispersion correction",
    "mbd_vdw": "a dispersion correction",
    "tefield": "an electric field",
    "lelfield": "an electric field",
    "gate": "a charged gate",
    "lfcp": "a fixed Fermi energy",
    "lfcpopt": "a fixed Fermi energy",
    "lgcscf": "a fixed Fermi energy",
    "trism": "a solvent",
    "twochem": "excited carriers",
    "one_atom_occupations": "chosen occupations",
}
_LACKING_UNLESS_NONE = {
    "vdw_corr": "a dispersion correction",
    "assume_isolated": "a truncated Coulomb interaction",
    "constrained_magnetization": "a constrained magnetization",
}


def read(source: StructureText, crystal: Crystal) -> ProgramSettings:
    pw = parse(source.text)
    found = ProgramSettings(pseudo_folder=pseudo_folder(pw), lacking=_lacking(pw), ignored=_ignored(pw))
    found.spin_orbit = pw.flag("lspinorb") and pw.flag("noncolin")
    for species in read_species(pw, source).values():
        if (symbol := "H" if species.symbol in ISOTOPES else species.symbol) in crystal.species:
            found.pseudos.append((symbol, species.pseudo))
            if species.mass > 0:  # else pw.x takes the standard one
                found.masses.append((symbol, species.mass))
    found.take("ecut", lambda: {"ecut": RYDBERG * pw.number("ecutwfc")} if pw.word("ecutwfc") else {})
    found.take("xc", lambda: _functional(pw.word("input_dft", "none")))
    found.take("kmesh", lambda: _kpoints(pw, crystal))
    if all(grid := tuple(pw.integer(f"nr{axis}") for axis in "123")):
        found.values["fft_grid"] = grid
    return found


def _lacking(pw: PwInput) -> list[str]:
    lacking = [f"{what} ({name})" for name, what in _LACKING_FLAGS.items() if pw.flag(name)]
    for name, what in _LACKING_UNLESS_NONE.items():
        if pw.word(name).lower() not in ("", "none"):
            lacking.append(f"{what} ({name} = {pw.word(name)[:40]!r})")
    others = {
        "a Hubbard U (the card HUBBARD)": "HUBBARD" in pw.cards,
        "chosen occupations (occupations = 'from_input')": pw.word("occupations").lower() == "from_input",
        "a modified kinetic energy (qcutz)": pw.number("qcutz") > 0,
        "a magnetic field (B_field)": any(pw.numbers("b_field")),
        "a self-interaction correction (sic_gamma)": pw.number("sic_gamma") != 0,
    }
    return lacking + [what for what, is_asked in others.items() if is_asked]


def _ignored(pw: PwInput) -> list[str]:
    ignored = {
        "ecutrho, since the density's cutoff is always 4 × ecutwfc": pw.number("ecutrho")
        and abs(pw.number("ecutrho") - 4 * pw.number("ecutwfc")) > 1e-6,
        "the smearing, since only insulators are computed": pw.word("occupations").lower() == "smearing",
        "the relaxation, for which there is --relax": "relax" in pw.word("calculation").lower(),
        "nr1, nr2 and nr3, since only some are given": len({bool(pw.integer(f"nr{axis}")) for axis in "123"}) > 1,
    }
    return [what for what, is_given in ignored.items() if is_given]


def _functional(name: str) -> dict[str, Any]:
    if name.lower() in ("", "none"):
        return {}
    if xc := functional_named(name):
        return {"xc": xc}
    is_hybrid = re.search(r"(?i)hse|pbe(sol)?0|[bx]3lyp|b3p|\bhf\b|gaupbe|scan0|bhahlyp|bhandh|df2?-(cx0|ah|br0)", name)
    raise InputError(f"this engine lacks its {'hybrid ' * bool(is_hybrid)}functional (input_dft = {name[:40]!r})")


def _kpoints(pw: PwInput, crystal: Crystal) -> dict[str, Any]:
    option, rows = pw.cards.get("K_POINTS", ("gamma", []))
    words = [word for row in rows for word in " ".join(row).replace(",", " ").split()]
    if option == "gamma":
        return {"kmesh": (1, 1, 1), "kshifts": [(0.0, 0.0, 0.0)]}
    if option == "automatic":
        counts = [parse_integer(word, "K_POINTS") for word in words[:6]]
        if len(counts) < 6 or not set(counts[3:]) <= {0, 1}:
            raise InputError("K_POINTS automatic needs three counts, and three offsets of 0 or 1")
        return {"kmesh": tuple(counts[:3]), "kshifts": [tuple(offset / 2 for offset in counts[3:])]}
    if option not in ("", "tpiba", "crystal"):
        raise InputError(f"its k-points are no mesh (K_POINTS {option[:40]})")
    count = parse_integer(words[0], "K_POINTS") if words else 0
    if not 0 < count < len(rows) or min(map(len, rows[1 : count + 1])) < 4:
        raise InputError("its list of k-points is truncated or damaged")
    table = np.array([[evaluate(word, "K_POINTS") for word in row[:4]] for row in rows[1 : count + 1]])
    lattice, alat = read_lattice(pw)
    return mesh_of_list(table[:, :3] @ (np.eye(3) if option == "crystal" else lattice.T / alat), table[:, 3], crystal)
