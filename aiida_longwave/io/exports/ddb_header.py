"""The header of ABINIT's derivative database: the crystal, its symmetry and the settings, in fixed columns."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ... import __version__
from ...engine.pseudo.elements import SYMBOLS
from ...engine.system.crystal import Crystal
from ...engine.system.kpoints import Mesh
from ...engine.system.symmetry import LittleGroup, SpaceGroup
from ..result_file import Result, formula

_IXC = {"lda-teter": 1, "lda-pz": 2, "lda-pw92": 7, "pbe": 11, "pbesol": -116133}


def valences(result: Result) -> dict[str, float]:
    """Zero where the result does not say. The DDB holds Z* less this charge, so its readers get Z* either way."""
    pseudos = result["settings"].get("pseudopotentials", {})
    return {symbol: float(pseudos.get(symbol, {}).get("valence", 0)) for symbol in result["structure"]["symbols"]}


def header_lines(crystal: Crystal, result: Result) -> Iterator[str]:
    settings, species, charges = result["settings"], crystal.species, valences(result)
    group, inverse = SpaceGroup.of(crystal), np.linalg.inv(crystal.lattice)
    translations = (group.translations @ inverse).round(12)
    handedness = np.sign(np.linalg.det(result["structure"]["lattice"]))
    given = Mesh.regular(crystal, handedness * crystal.reciprocal, settings["kmesh"], np.array(settings["kshifts"]))
    mesh = given.reduced_by(LittleGroup.of(group, crystal.lattice, np.zeros(3)).momentum_maps)
    bands = max(1, round(sum(charges[symbol] for symbol in crystal.symbols) / 2))
    yield from ("", " **** DERIVATIVE DATABASE ****    ", "+DDB, Version number    100401", "")
    yield from (f" {formula(crystal.symbols)}, computed by aiida-longwave {__version__}", "")
    entries: dict[str, Any] = {
        "usepaw": 0,
        "natom": len(crystal),
        "nkpt": len(mesh),
        "nsppol": 1,
        "nsym": len(translations),
        "ntypat": len(species),
        "occopt": 1,
        "nband": bands,
        "acell": np.ones(3),
        "amu": [float(result["masses"][symbol]) for symbol in species],
        "dilatmx": 1.0,
        "ecut": float(settings["ecut"]),
        "ecutsm": 0.0,
        "intxc": 0,
        "iscf": 7,
        "ixc": _IXC[settings["xc"]],
        "kpt": (mesh.points @ crystal.lattice.T / (2 * np.pi)).round(14),
        "kptnrm": 1.0,
        "ngfft": settings.get("fft_grid") or [0, 0, 0],
        "nspden": 1,
        "nspinor": 1,
        "occ": np.full(bands, 2.0),
        "rprim": crystal.lattice,
        "dfpt_sciss": 0.0,
        "spinat": np.zeros((len(crystal), 3)),
        "symafm": [1] * len(translations),
        "symrel": np.rint(crystal.lattice @ group.rotations.mT @ inverse).astype(int),
        "tnons": translations - np.rint(translations),
        "tolwfr": 1.0,
        "tphysel": 0.0,
        "tsmear": 0.0,
        "typat": [species.index(symbol) + 1 for symbol in crystal.symbols],
        "wtk": mesh.weights,
        "xred": crystal.reduced_positions,
        "znucl": [float(SYMBOLS.index(symbol) + 1) for symbol in species],
        "zion": [charges[symbol] for symbol in species],
    }
    for name, values in entries.items():
        yield from _entry(name, values)
    yield from (" ", " No information on the potentials yet")


def real(value: Any) -> str:
    """In 22 columns. An exponent of three digits would not fit."""
    return f"{float(value) if abs(value) > 1e-90 else 0.0:22.14E}".replace("E", "D")


def _entry(name: str, values: Sequence[Any] | Any) -> Iterator[str]:
    flat = np.ravel(values)
    if flat.dtype.kind == "f":
        cells, indent, a_line = [real(value) for value in flat], "", 3
    else:
        cells, indent, a_line = [f"{value:5}" for value in flat], " " * 5, 9 if name == "symrel" else 12
    for start in range(0, len(cells), a_line):
        text = (indent + "".join(cells[start : start + a_line])) if np.ndim(values) or not indent else f"{values:10}"
        yield f" {'' if start else name:>9}{text}"
