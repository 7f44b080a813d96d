"""ABINIT's mobility of electrons in AlP with its own quadrupoles, with none, and with ours added to its DDB.

Ours are computed for the inverted crystal, with its atoms in the other order. It needs abinit, mrgddb and mrgdv on the
PATH, and two HGH files of Debian's abinit-data, or --pseudo. The settings compare programs, not materials.
"""

import re
import subprocess
from pathlib import Path

import numpy as np
from scripting import FCC, require, script

from aiida_longwave.engine.system.crystal import Crystal
from aiida_longwave.io.exports import export_result

PSEUDOS = {"Al": Path("/usr/share/abinit/psp/13al.3.hgh"), "P": Path("/usr/share/abinit/psp/15p.5.hgh")}
INVERTED = Crystal(10.3 * FCC, ("P", "Al"), [[0, 0, 0], [0.25, 0.25, 0.25]])
SHIFTS = [(0.5, 0.5, 0.5), (0.5, 0, 0), (0, 0.5, 0), (0, 0, 0.5)]
QPOINTS = ["0.5 0 0", "0.5 0.5 0"]  # with Γ, those of a 2×2×2 mesh
FINE, WINDOW = 12, 0.5  # eV


def call(folder, name, command, text=None):
    """A step that has ended well in this folder is not run again."""
    if not (folder / f"{name}.log").exists():
        done = subprocess.run(command, input=text, cwd=folder, capture_output=True, text=True)
        if done.returncode:
            raise SystemExit(f"{command[0]} failed in {folder}:\n{done.stdout[-1500:]}{done.stderr[-500:]}")
        (folder / f"{name}.log").write_text(done.stdout)


def main(study):
    pseudos, choices = PSEUDOS | study.choices.pseudos, study.choices
    require("abinit", "mrgddb", "mrgdv", *map(Path, pseudos.values()))
    version = subprocess.run(["abinit", "--version"], capture_output=True, text=True).stdout.strip()
    folder = study.folder / f"abinit-{version}-{choices.ecut:g}Ha-{'x'.join(map(str, choices.kmesh))}"
    folder.mkdir(parents=True, exist_ok=True)
    is_old = version.startswith("9.")
    crystal = f"""
        acell 3*10.3 rprim 0 .5 .5 .5 0 .5 .5 .5 0 natom 2 ntypat 2 typat 1 2 znucl 13 15 xred 3*0 3*.25
        pseudos "{Path(pseudos["Al"]).resolve()}, {Path(pseudos["P"]).resolve()}"
        ixc 7 ecut {choices.ecut} nstep 100 prtebands 0 prteig 0
    """

    def abinit(name, text):
        (folder / f"{name}.abi").write_text(text + crystal)
        if not (folder / f"{name}.log").exists():
            (folder / f"{name}.abo").unlink(missing_ok=True)
        call(folder, name, ["abinit", f"{name}.abi"])
        return (folder / f"{name}.abo").read_text()

    def merge(name, datasets):
        files = [f"linearo_DS{n}_DDB" for n in datasets]
        call(folder, name, ["mrgddb", "--nostrict"], "\n".join([name, "AlP", str(len(files)), *files, ""]))

    result = study.compute(INVERTED, "inverted", pseudos=pseudos)
    mesh = f"ngkpt {' '.join(map(str, choices.kmesh))} nshiftk {len(choices.kshifts)}"
    mesh += f" shiftk {' '.join(map(str, np.ravel(choices.kshifts)))}"
    if study.toy:  # only that ABINIT's own file takes our block
        abinit("ground", f"{mesh} nband 4 toldfe 1e-3")
        print(*export_result(result, "ddb", folder / "ours", onto=folder / "groundo_DDB"), sep="\n")
        return
    phonons = "".join(
        f"nqpt{n} 1 qpt{n} {q} kptopt{n} 3 rfphon{n} 1 tolvrs{n} 1e-9\n" for n, q in enumerate(QPOINTS, 6)
    )
    abinit(
        "linear",
        f"""ndtset 7 {mesh} nband 4 useylm 1 getwfk 1 kptopt 2 rfdir 1 1 1 rfatpol 1 2
        getwfk1 0 kptopt1 1 tolvrs1 1e-16
        rfelfd2 2 iscf2 -3 tolwfr2 1e-16
        rf2_dkdk3 {1 if is_old else 3} iscf3 -3 getddk3 2 tolwfr3 1e-16
        rfphon4 1 rfelfd4 3 prepalw4 {1 if is_old else 2} getddk4 2 tolvrs4 1e-9
        optdriver5 10 lw_qdrpl5 1 get1wf5 4 get1den5 4 getddk5 2 getdkdk5 3
        {phonons}""",
    )
    merge("none", (4, 6, 7))
    merge("ABINIT", (4, 6, 7, 5))
    print(*export_result(result, "ddb", folder / "ours", onto=folder / "none"), sep="\n")
    potentials = sorted(file.name for file in folder.glob("linearo_DS[467]_POT[1-6]"))
    call(folder, "DVDB", ["mrgdv"], "\n".join(["DVDB", str(len(potentials)), *potentials, ""]))

    fine = f"ngkpt 3*{FINE} nshiftk 1 shiftk 3*0 nband 8"
    abinit("states", f'{fine} iscf -2 nbdbuf 2 tolwfr 1e-14 getden_filepath "linearo_DS1_DEN"')
    print(f"\nABINIT {version}: mobility at 300 K in cm²/(V s)\n{'quadrupoles':12}{'SERTA':>10}{'MRTA':>10}")
    found = {}
    for name in ("none", "ABINIT", "ours"):
        (folder / "with-ours.log").unlink(missing_ok=True)
        output = abinit(
            f"with-{name}",
            f"""{fine} optdriver 7 eph_task -4 ddb_ngqpt 3*2 eph_ngqpt_fine 3*{FINE} prtphdos 0
            occopt 3 tmesh 300 1 1 eph_doping -1e15 sigma_erange 0 {WINDOW} eV
            getwfk_filepath "stateso_WFK" getdvdb_filepath "DVDB" getddb_filepath "{name}"
            """,
        )
        rows = [re.search(rf"{kind} mobility tensor: xx\s+Temp.*\n(.*)", output)[1] for kind in ("SERTA", "MRTA")]
        found[name] = np.array([row.split()[3] for row in rows], dtype=float)
        print(f"{name:12}{found[name][0]:10.2f}{found[name][1]:10.2f}")
    study.failed = any(abs(found["ours"] - found["ABINIT"]) > 0.05 * abs(found["none"] - found["ABINIT"]))


script(main, toy={"kshifts": SHIFTS[:1]}, xc="lda-pw92", ecut=8.0, kmesh=(2, 2, 2), kshifts=SHIFTS)
