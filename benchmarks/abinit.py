"""ABINIT's five chained runs for one case: their input, and the main tensors of their output."""

import shutil
from pathlib import Path
from typing import Any

import numpy as np
from cases import Case, mpirun

from aiida_longwave.engine.arrays import Array
from aiida_longwave.engine.pseudo import read_pseudopotential
from aiida_longwave.engine.pseudo.elements import SYMBOLS
from aiida_longwave.properties.units import ATOMIC_UNIT_IN

DATASETS: list[dict[str, Any]] = [
    {"kptopt": 1, "getwfk": 0, "tolvrs": 1e-18},  # ground state
    {"rfelfd": 2, "iscf": -3, "tolwfr": 1e-16},  # d/dk
    {"rf2_dkdk": 1, "iscf": -3, "tolwfr": 1e-16, "getddk": 2},  # d²/dk²
    {"rfelfd": 3, "rfphon": 1, "rfstrs": 3, "prepalw": 1, "tolvrs": 1e-8, "getddk": 2},  # response at q = 0
    {"optdriver": 10, "lw_flexo": 1, "getddk": 2, "getdkdk": 3, "get1wf": 4, "get1den": 4},  # long wave
]
COMMON = {"kptopt": 2, "getwfk": 1, "useylm": 1, "ixc": 7, "nstep": 200, "diemac": 6, "rfdir": [1, 1, 1]}
RAW_AND_QUIET = dict.fromkeys(["asr", "chneut", "chkprim", "chksymtnons", "prteig", "prtebands"], 0)


def command(case: Case, folder: Path, pseudo_folders: list[Path], ranks: int) -> list[Any]:
    """Writes the input, and returns the command."""
    if not (program := shutil.which("abinit")):
        raise SystemExit("abinit was not found: apt-get install abinit abinit-data")
    crystal, files = case.crystal, case.files(pseudo_folders)
    valence = {symbol: read_pseudopotential(path.read_bytes(), path.name).valence for symbol, path in files.items()}
    variables = {"ndtset": len(DATASETS), **COMMON, **RAW_AND_QUIET}
    for number, dataset in enumerate(DATASETS, 1):
        variables |= {f"{name}{number}": value for name, value in dataset.items()}
    variables |= {
        "acell": [1, 1, 1],
        "rprim": crystal.lattice,
        "natom": len(crystal),
        "ntypat": len(crystal.species),
        "znucl": [SYMBOLS.index(symbol) - SYMBOLS.index("H") + 1 for symbol in crystal.species],
        "typat": [crystal.species.index(symbol) + 1 for symbol in crystal.symbols],
        "xred": crystal.reduced_positions,
        "rfatpol": [1, len(crystal)],
        "nband": round(sum(valence[symbol] for symbol in crystal.symbols) / 2),
        "ecut": case.ecut,
        "ngfft": case.grid,
        "ngkpt": case.mesh,
        "nshiftk": len(case.shifts),
        "shiftk": case.shifts,
    }
    lines = [f"{name} {' '.join(map(str, np.ravel(value)))}" for name, value in variables.items()]
    for symbol, path in files.items():
        shutil.copyfile(path, folder / symbol)
    lines.append(f'pseudos "{", ".join(crystal.species)}"')
    (folder / "run.abi").write_text("\n".join(lines) + "\n")
    return [*mpirun(program, ranks), "run.abi"]


def tensors(folder: Path) -> dict[str, Array]:
    """In the index order and the units of the result file."""
    text = (folder / "run.abo").read_text()
    if "not enough SCF cycles" in text:
        raise SystemExit("ABINIT did not converge")
    return {
        "dielectric": _table(text, "Dielectric tensor, in cartesian")[:, -1, :, -1],
        "quadrupoles": _table(text, "Quadrupole tensor, in cartesian").transpose(1, 2, 3, 0),
        "flexoelectric_clamped": _table(text, "Clamped-ion flexoelectric tensor, in cartesian")
        * ATOMIC_UNIT_IN["nC/m"],
    }


def _table(text: str, title: str) -> Array:
    """Rows of four indices, a real and an imaginary part."""
    rows: list[list[str]] = []
    for words in filter(None, map(str.split, text.rpartition(title)[2].splitlines())):
        if len(words) == 6 and words[0].isdigit():
            rows.append(words)
        elif rows:
            break
    numbers = np.array(rows, dtype=float)
    indices = numbers[:, :4].astype(int) - 1
    table = np.zeros(indices.max(axis=0) + 1)
    table[tuple(indices.T)] = numbers[:, 4]
    return table
