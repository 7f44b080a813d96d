"""EPW reads our quadrupoles: those of cubic boron nitride, and of its sheet at three heights in the cell.

It needs ld1.x, pw.x, ph.x and epw.x of Quantum ESPRESSO on the PATH. The settings compare programs, not materials.
"""

import re
import shutil
import subprocess

import numpy as np
from scripting import FCC, boron_nitride, require, script

from aiida_longwave.engine.system.crystal import Crystal
from aiida_longwave.io.exports import export_result
from aiida_longwave.io.result_file import result_values

CUBIC = Crystal(6.8 * FCC, ("B", "N"), [[0, 0, 0], [0.25, 0.25, 0.25]])
QPOINTS = [(0.02, 0.01, 0), (0.06, 0.03, 0), (0.12, 0.06, 0)]
KPOINT = (0.1, 0.17, 0)
HEIGHT, LIFTS = 24.0, (0, 4, 12)  # bohr


def call(folder, program, name, text):
    """The program's output. A step that has ended well in this folder is not run again, except epw.x."""
    output = folder / f"{name}.out"
    if program == "epw.x" or not output.exists():
        (folder / f"{name}.in").write_text(text)
        done = subprocess.run([program], input=text, cwd=folder, capture_output=True, text=True)
        if done.returncode:
            raise SystemExit(f"{program} failed in {folder}:\n{done.stdout[-1500:]}{done.stderr[-500:]}")
        output.write_text(done.stdout)
    return output.read_text()


def rows(numbers):
    return "".join(" ".join(f"{x:.12f}" for x in row) + "\n" for row in numbers)


def soft_pseudopotentials(folder):
    for symbol, number, p in (("B", 5, 1), ("N", 7, 3)):
        text = (
            f"&input zed={number} rel=0 config='[He] 2s2 2p{p}' iswitch=3 dft='PZ' /\n"
            f"&inputp pseudotype=1 lloc=1 tm=.true. file_pseudopw='{symbol}.UPF' /\n"
            f"2\n2S 1 0 2 0 1.6 1.6\n2P 2 1 {p} 0 1.6 1.6\n"
        )
        call(folder, "ld1.x", symbol, text)
    return {symbol: folder / f"{symbol}.UPF" for symbol in "BN"}


def phonons(folder, crystal, mesh, ecut):
    """All that EPW needs of pw.x and ph.x, with one mesh for k and q."""
    (folder / "save").mkdir(parents=True, exist_ok=True)
    isolated, counts = "assume_isolated='2D'" if mesh[2] == 1 else "", " ".join(map(str, mesh))

    def pw(kind, kpoints):
        atoms = "".join(f"{s} {rows([x])}" for s, x in zip(crystal.symbols, crystal.reduced_positions, strict=True))
        text = (
            f"&control calculation='{kind}' prefix='bn' outdir='.' pseudo_dir='..' /\n"
            f"&system ibrav=0 nat=2 ntyp=2 ecutwfc={2 * ecut} {isolated} /\n&electrons conv_thr=1e-12 /\n"
            f"ATOMIC_SPECIES\nB 10.81 B.UPF\nN 14.007 N.UPF\nCELL_PARAMETERS bohr\n{rows(crystal.lattice)}"
            f"ATOMIC_POSITIONS crystal\n{atoms}K_POINTS {kpoints}\n"
        )
        call(folder, "pw.x", kind, text)

    pw("scf", f"automatic\n{counts} 0 0 0")
    grid = " ".join(f"nq{axis + 1}={count}" for axis, count in enumerate(mesh))
    text = (
        f"phonons\n&inputph prefix='bn' outdir='.' fildyn='dyn' fildvscf='dvscf' ldisp=.true. {grid} tr2_ph=1e-15 /\n"
    )
    call(folder, "ph.x", "ph", text)
    shutil.copytree(folder / "_ph0/bn.phsave", folder / "save/bn.phsave", dirs_exist_ok=True)
    for n in range(1, int((folder / "dyn0").read_text().split()[3]) + 1):
        shutil.copy(folder / f"dyn{n}", folder / f"save/bn.dyn_q{n}")
        (potential,) = (folder / "_ph0" / (f"bn.q_{n}" if n > 1 else "")).glob("bn.dvscf*")
        shutil.copy(potential, folder / f"save/bn.dvscf_q{n}")
    points = np.indices(mesh).reshape(3, -1).T / mesh
    pw("bands", f"crystal\n{len(points)}\n{rows(np.column_stack([points, np.ones(len(points))]))}")


def couplings(folder, mesh):
    """EPW's output, its frequencies [q, mode] and its |g| [q, band, band, mode], in meV."""
    (folder / "q.txt").write_text(f"{len(QPOINTS)} crystal\n" + rows([(*q, 1) for q in QPOINTS]))
    (folder / "k.txt").write_text("1 crystal\n" + rows([(*KPOINT, 1)]))
    grids = " ".join(f"n{kind}{axis + 1}={count}" for kind in "kq" for axis, count in enumerate(mesh))
    kind = "system_2d='quadrupole' proj(1)='N:sp2' proj(2)='N:pz'" if mesh[2] == 1 else "proj(1)='N:sp3'"
    text = (
        f"couplings\n&inputepw prefix='bn' outdir='.' dvscf_dir='save' elph=.true. epwwrite=.true. lpolar=.true.\n"
        f"wannierize=.true. nbndsub=4 num_iter=0 use_ws=.true. {kind} {grids}\n"
        "prtgkk=.true. filqf='q.txt' filkf='k.txt' fsthick=100 efermi_read=.true. fermi_energy=0 /\n"
    )
    for stale in ("restart.fmt", "selecq.fmt"):
        (folder / stale).unlink(missing_ok=True)
    output = call(folder, "epw.x", "epw", text)
    found = re.findall(r"^ +\d +\d +\d((?: +-?\d+\.\d+(?:E[-+]\d+)?){4,}) *$", output.split("|g|", 1)[1], re.MULTILINE)
    table = np.array([line.split() for line in found], dtype=float).reshape(len(QPOINTS), 4, 4, 6, -1)
    return output, table[:, 0, 0, :, 2], table[..., 3]


def main(study):
    require("ld1.x", "pw.x", "ph.x", "epw.x")
    study.folder.mkdir(parents=True, exist_ok=True)
    pseudos, ecut = soft_pseudopotentials(study.folder), study.choices.ecut

    def with_our_file(name, crystal, mesh, result, program):
        folder = study.folder / name
        phonons(folder, crystal, mesh, ecut)
        print(*export_result(result, program, folder / "quadrupole.fmt", onto=folder / "scf.in"), sep="\n")
        return couplings(folder, mesh)

    inverted = Crystal(CUBIC.lattice, CUBIC.symbols[::-1], CUBIC.reduced_positions)
    result = study.compute(inverted, "cubic", pseudos=pseudos, kmesh=(2, 2, 2), properties=["quadrupoles"])
    output = with_our_file("bulk", CUBIC, (2, 2, 2), result, "epw")[0]
    echo = re.findall(r"-?\d+\.\d+", output.split("Quadrupole tensor is correctly read")[1])[:36]
    read, ours = np.array(echo, dtype=float).reshape(2, 3, 6), -result_values(result)["quadrupoles"][::-1, 0, 1, 2]
    print(f"{re.search(r'EPW v[.0-9]+', output)[0]} has read Q(B), Q(N) = {read[:, 0, 3]}; ours are {ours.round(5)}.\n")
    study.failed = not np.allclose(read[:, 0, 3], ours, atol=1e-4)
    if study.toy:
        return

    sheet, found = boron_nitride(HEIGHT), []
    result = study.compute(sheet, "sheet", pseudos=pseudos, kmesh=(4, 4, 1), properties=["quadrupoles_2d"])
    for lift in LIFTS:
        lifted = Crystal(sheet.lattice, sheet.symbols, sheet.reduced_positions + [0, 0, lift / HEIGHT])
        _, frequencies, coupling = with_our_file(f"h{lift}", lifted, (4, 4, 1), result, "epw-2d")
        found.append((frequencies, np.linalg.norm(coupling, axis=(1, 2))))
    print("\nAgainst the sheet at z = 0: the largest change of a frequency, and of each mode's coupling")
    print(f"{'z (bohr)':>8}{'meV':>8}" + "".join(f"{mode:>8}" for mode in ("ZA", "TA", "LA", "ZO", "TO", "LO")))
    for lift, (frequencies, coupling) in zip(LIFTS[1:], found[1:], strict=True):
        moved, changes = abs(frequencies - found[0][0]).max(), abs(coupling / found[0][1] - 1).max(axis=0)
        print(f"{lift:8}{moved:8.3f}" + "".join(f"{change:8.1%}" for change in changes))
        study.failed |= bool(moved > 0.01)


script(main, toy={"ecut": 6.0}, ecut=15.0)
