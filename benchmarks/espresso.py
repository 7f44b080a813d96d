"""Quantum ESPRESSO's pw.x and ph.x for one case: their inputs, and the tensors of their output."""

import re
import shlex
import shutil
from pathlib import Path
from typing import Any

import numpy as np
from ase.data import atomic_masses, atomic_numbers
from cases import Case, mpirun

from aiida_longwave.engine.arrays import Array

PROPERTIES = "dielectric,born_charges,force_constants"  # all that ph.x gives
_NUMBER = r"-?\d+\.\d+(?:E[-+]\d+)?"


def command(case: Case, folder: Path, pseudo_folders: list[Path], ranks: int) -> list[Any]:
    """Writes the inputs, and returns the command, with one pool of k-points on each rank."""
    programs = {name: shutil.which(f"{name}.x") for name in ("pw", "ph")}
    if not all(programs.values()):
        raise SystemExit("pw.x and ph.x were not found: apt-get install quantum-espresso")
    crystal, (shift,) = case.crystal, case.shifts
    system = {"ibrav": 0, "nat": len(crystal), "ntyp": len(crystal.species), "ecutwfc": 2 * case.ecut}
    system |= {f"nr{axis}": count for axis, count in enumerate(case.grid or (), 1)}
    rows = [
        "&control pseudo_dir='.', outdir='out' /",
        f"&system {', '.join(f'{name}={value}' for name, value in system.items())} /",
        "&electrons conv_thr=1e-12 /",
        "ATOMIC_SPECIES",
        *([symbol, atomic_masses[atomic_numbers[symbol]], f"{symbol}.upf"] for symbol in crystal.species),
        "CELL_PARAMETERS bohr",
        *crystal.lattice,
        "ATOMIC_POSITIONS crystal",
        *([symbol, *site] for symbol, site in zip(crystal.symbols, crystal.reduced_positions, strict=True)),
        "K_POINTS automatic",
        [*case.mesh, *(round(2 * half) for half in shift)],
    ]
    (folder / "pw.in").write_text("".join(" ".join(map(str, np.atleast_1d(row))) + "\n" for row in rows))
    points = ", ldisp=.true., nq1={}, nq2={}, nq3={} /".format(*case.qmesh) if case.qmesh else " /\n0 0 0"
    (folder / "ph.in").write_text(f"case\n&inputph outdir='out', epsil=.true., tr2_ph=1e-14, fildyn='dyn'{points}\n")
    for symbol, path in case.files(pseudo_folders).items():
        shutil.copyfile(path, folder / f"{symbol}.upf")
    steps = [[*mpirun(str(path), ranks), "-nk", ranks, "-in", f"{name}.in"] for name, path in programs.items()]
    return ["sh", "-c", " && ".join(shlex.join(map(str, step)) for step in steps)]


def tensors(folder: Path) -> dict[str, Array]:
    """In the index order and the units of the result file."""
    text = (folder / "dyn").read_text()

    def matrices(title: str) -> Array:
        section = re.split("Effective Charges|Diagonalizing", text.partition(title)[2])[0]
        return np.array(re.findall(_NUMBER, section), float).reshape(-1, 3, 3)

    return {"dielectric": matrices("Dielectric Tensor")[0], "born_charges": matrices("Charges E-U").swapaxes(1, 2)}


def phonons(case: Case, folder: Path) -> tuple[Array, Array]:
    """The reduced points of the q-mesh but Γ, and their frequencies in cm⁻¹."""
    texts = [path.read_text().partition("Diagonalizing")[2] for path in folder.glob("dyn[2-9]")]
    cartesian = np.array([re.findall(_NUMBER, text)[:3] for text in texts], float)  # in 2π over the first vector
    frequencies = np.array([re.findall(rf"({_NUMBER}) \[cm-1\]", text) for text in texts], float)
    return cartesian @ case.crystal.lattice.T / np.linalg.norm(case.crystal.lattice[0]), frequencies
