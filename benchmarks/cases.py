"""The crystals of the benchmarks, and how to time one command."""

import argparse
import compileall
import json
import os
import subprocess
import sys
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import ase.spacegroup
import numpy as np

import aiida_longwave
from aiida_longwave.engine.system.crystal import Crystal
from aiida_longwave.properties.units import BOHR_IN_ANGSTROM

COMMAND = Path(sys.executable).with_name("aiida-longwave")
DEBIAN_PSEUDOS = Path("/usr/share/abinit/psp")
HALF = ((0.5, 0.5, 0.5),)
FCC_SHIFTS = (*HALF, (0.5, 0.0, 0.0), (0.0, 0.5, 0.0), (0.0, 0.0, 0.5))


@dataclass(frozen=True)
class Case:
    crystal: Crystal
    pseudos: dict[str, str]
    ecut: float | None = None  # None leaves all settings to the default protocol
    grid: tuple[int, ...] | None = None
    mesh: tuple[int, ...] = ()
    shifts: tuple[tuple[float, ...], ...] = HALF
    xc: str = "lda-pw92"
    properties: str | None = None
    spin_orbit: bool = False
    qmesh: tuple[int, ...] = ()  # for the phonons on it

    def files(self, folders: list[Path]) -> dict[str, Path]:
        found = {}
        for symbol, name in self.pseudos.items():
            paths = [folder / name for folder in (*folders, DEBIAN_PSEUDOS) if (folder / name).is_file()]
            if not paths:
                raise SystemExit(f"{name} was not found: install abinit-data, or give its folder with --pseudos")
            found[symbol] = paths[0].resolve()
        return found

    def command(self, folder: Path, pseudo_folders: list[Path], threads: int, program: Path = COMMAND) -> list[Any]:
        """Writes the structure, and returns the command that computes its tensors into result.json."""
        crystal = self.crystal
        counts = [crystal.symbols.count(symbol) for symbol in crystal.species]
        rows = ["benchmark", BOHR_IN_ANGSTROM, *crystal.lattice, crystal.species, counts, "Direct"]
        lines = (" ".join(map(str, np.atleast_1d(row))) for row in [*rows, *crystal.reduced_positions])
        (folder / "POSCAR").write_text("\n".join(lines) + "\n")
        words = [program, *(["phonons", "--qmesh", *self.qmesh] if self.qmesh else ["run"]), "POSCAR"]
        words += ["--threads", threads, "--json", "result.json"]
        words += ["--spin-orbit"] * self.spin_orbit + (["--properties", self.properties] if self.properties else [])
        if self.ecut is not None:
            words += ["--xc", self.xc, "--ecut", self.ecut, "--kmesh", *self.mesh]
            words += ["--fft-grid", *self.grid] if self.grid else []
            words += [word for shift in self.shifts for word in ("--kshift", *shift)]
        files = self.files(pseudo_folders)
        if self.ecut is None and program == COMMAND:  # for the table's hints, which version 0.1.0 does not read
            return [*words, "--pseudo-dir", next(iter(files.values())).parent]
        return [*words, *(word for symbol, path in files.items() for word in ("--pseudo", f"{symbol}={path}"))]


_ALP = Crystal(
    np.array([[0.25, 5.05, 5.2], [5.3, -0.15, 4.95], [4.9, 5.25, 0.3]]),
    ("Al", "P"),
    np.array([[0.01, -0.02, 0.015], [0.27, 0.235, 0.26]]),
)
_SI = Crystal(5.051 * (1 - np.eye(3)), ("Si", "Si"), np.array([[0, 0, 0], [0.25, 0.25, 0.25]]))
_SRTIO3 = Crystal(7.267 * np.eye(3), ("Sr", "Ti", "O", "O", "O"), np.vstack([[0] * 3, [0.5] * 3, (1 - np.eye(3)) / 2]))
# PseudoDojo v0.4, PBE without core corrections: ABINIT 9.6.2 has no long-wave step with them.
_DOJO = {"Sr": "Sr-sp.pbe-nocc.psp8", "Ti": "Ti-sp.pbe-nocc.psp8", "O": "O.pbe-nocc.psp8"}


def _crystal(group: int, cell: list[float], sites: dict[str, list[tuple[float, ...]]], setting: int = 1) -> Crystal:
    """From the lengths (Å) and angles of the cell, and one atom of each orbit."""
    symbols, positions = zip(*((symbol, site) for symbol in sites for site in sites[symbol]), strict=True)
    atoms = ase.spacegroup.crystal(symbols, positions, spacegroup=group, setting=setting, cellpar=cell)
    return Crystal(atoms.cell[:] / BOHR_IN_ANGSTROM, tuple(atoms.symbols), atoms.get_scaled_positions())


def _dojo(crystal: Crystal, mesh: tuple[int, ...], grid: tuple[int, ...] | None = None) -> Case:
    """At the cutoff that PseudoDojo's PBEsol table recommends for oxygen."""
    names = {"Ti": "Ti-sp", "Ca": "Ca-sp", "Mg": "Mg-sp", "Sr": "Sr-sp"}
    files = {symbol: f"{names.get(symbol, symbol)}.psp8" for symbol in crystal.species}
    return Case(crystal, files, 42, grid, mesh, xc="pbesol")


_SITE = (1 / 3, 2 / 3)
_ALN = _crystal(186, [3.111562, 3.111562, 4.9795576, 90, 90, 120], {"Al": [(*_SITE, 0)], "N": [(*_SITE, 0.382)]})
_RUTILE = _crystal(136, [4.58683, 4.58683, 2.9383067, 90, 90, 90], {"Ti": [(0, 0, 0)], "O": [(0.304477, 0.304477, 0)]})
_ALUMINA = _crystal(
    167, [5.1333223] * 3 + [55.348197] * 3, {"Al": [(0.351979,) * 3], "O": [(0.555705, 0.944295, 0.25)]}, setting=2
)
_MOS2 = _crystal(187, [3.1850888, 3.1850888, 14.816962, 90, 90, 120], {"Mo": [(0, 0, 0)], "S": [(*_SITE, 0.10555806)]})
_CATIO3 = _crystal(
    62,
    [5.44, 7.64, 5.38, 90, 90, 90],
    {"Ca": [(0.036, 0.25, 0.993)], "Ti": [(0.5, 0, 0)], "O": [(0.484, 0.25, 0.071), (0.289, 0.037, 0.711)]},
)
_MGO = Crystal(3.98 * (1 - np.eye(3)), ("Mg", "O"), np.array([[0, 0, 0], [0.5, 0.5, 0.5]]))
_LIF = Crystal(3.781 * (1 - np.eye(3)), ("Li", "F"), _MGO.reduced_positions)

CASES = {
    "speed-alp": Case(_ALP, {"Al": "13al.3.hgh", "P": "15p.5.hgh"}, 12, (24,) * 3, (4,) * 3),
    "speed-si": Case(_SI, {"Si": "14si.fhi"}, 12, (24,) * 3, (4,) * 3, FCC_SHIFTS),
    "srtio3": Case(_SRTIO3, _DOJO, 22, (32,) * 3, (2,) * 3),
    "real-aln": Case(
        _ALN, {"Al": "Al.pbesol.upf", "N": "N.pbesol.upf"}, 42, (36, 36, 60), (4, 4, 3), ((0, 0, 0.5),), "pbesol"
    ),
    "phonon-aln": Case(
        Crystal(4.135 * (1 - np.eye(3)), ("Al", "N"), _SI.reduced_positions),
        {"Al": "Al.pbesol.upf", "N": "N.pbesol.upf"},
        *(42, (36,) * 3, (6,) * 3, ((0, 0, 0),), "pbesol"),
        qmesh=(3, 3, 3),
    ),
    "real-rutile": _dojo(_RUTILE, (4, 4, 6), (54, 54, 36)),
    "real-alumina": _dojo(_ALUMINA, (2, 2, 2), (60, 60, 60)),
    "mos2-sheet": Case(
        _MOS2,
        {"Mo": "Mo.sg15.upf", "S": "S.sg15.upf"},
        *(35, (36, 36, 160), (12, 12, 1), ((0, 0, 0),), "pbe", "quadrupoles"),
    ),
    "default-mgo": Case(_MGO, {"Mg": "Mg-sp.psp8", "O": "O.psp8"}),
    "default-lif": Case(_LIF, {"Li": "Li-s.psp8", "F": "F.psp8"}),
}
PAPER_SILICON = replace(CASES["speed-si"], ecut=20, grid=(30,) * 3, mesh=(12,) * 3, shifts=HALF)
# From 2 to 20 atoms, on meshes of about the same density.
SIZES = {
    "MgO": _dojo(_MGO, (4, 4, 4)),
    "SrTiO3": _dojo(_SRTIO3, (2, 2, 2)),
    "TiO2": _dojo(_RUTILE, (2, 2, 2)),
    "Al2O3": _dojo(_ALUMINA, (2, 2, 2)),
    "CaTiO3": _dojo(_CATIO3, (2, 2, 2)),
}
_CELLS = np.array(list(np.ndindex(2, 2, 2)))
_DISPLACED = ((_SRTIO3.reduced_positions[:, None] + _CELLS) / 2).reshape(-1, 3) + np.outer(
    np.arange(40) == 8, [0, 0, 0.01]
)
FORTY_ATOMS = replace(
    _dojo(Crystal(2 * _SRTIO3.lattice, tuple(s for s in _SRTIO3.symbols for _ in _CELLS), _DISPLACED), (1, 1, 1)),
    properties="quadrupoles",
)
_ALSB = Crystal(5.76 * (1 - np.eye(3)), ("Al", "Sb"), _SI.reduced_positions)
SPIN_ORBIT = {
    f"AlSb from {kind}": Case(_ALSB, {"Al": f"Al.lda-fr.{kind}", "Sb": f"Sb-d.lda-fr.{kind}"}, 30, None, (4, 4, 4))
    for kind in ("upf", "psp8")
}


class Timing(NamedTuple):
    seconds: float
    cpu_seconds: float
    megabytes: float  # peak resident memory of the largest process


def timed(command: list[Any], folder: Path, repeats: int = 1, environment: dict[str, str] | None = None) -> Timing:
    """The run with the median wall time, from the start of the process to its end."""
    timings = []
    for _ in range(repeats):
        with (folder / "log").open("w") as log:
            start, words = time.perf_counter(), [str(word) for word in command]
            process = subprocess.Popen(words, cwd=folder, stdout=log, stderr=log, env=os.environ | (environment or {}))
            _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise SystemExit(f"{' '.join(words)} failed:\n{(folder / 'log').read_text()[-2000:]}")
        timings.append(Timing(time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024))
    return sorted(timings)[len(timings) // 2]


def mpirun(program: str, ranks: int) -> list[Any]:
    """The launcher beside a program belongs to its MPI; the one on PATH may be mpi4py's."""
    return [Path(program).with_name("mpirun"), "--allow-run-as-root", "--oversubscribe", "-n", ranks, program]


def result_in(folder: Path) -> dict[str, Any]:
    return json.loads((folder / "result.json").read_text())


def parse_arguments(description: str | None, choices: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"some of {', '.join(choices)}; default: all")
    parser.add_argument("--pseudos", type=Path, action="append", default=[], help="a folder of pseudopotentials")
    parser.add_argument("--repeats", type=int, default=3, help="runs of aiida-longwave; the median counts")
    parser.add_argument("--release", type=Path, help="the aiida-longwave command of an earlier release, to time too")
    options = parser.parse_args()
    if unknown := set(options.names) - set(choices):
        parser.error(f"unknown: {', '.join(sorted(unknown))}")
    options.names = options.names or choices
    compileall.compile_dir(Path(aiida_longwave.__file__).parent, quiet=1)  # as an installed package is
    return options
