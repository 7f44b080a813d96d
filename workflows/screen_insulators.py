"""Screens 32 insulators of eight structure types, two metals and a broken file with the `fast` protocol.

    python workflows/screen_insulators.py FOLDER [further options of `aiida-longwave screen`]

It writes the structures into FOLDER/structures, and the table as FOLDER/insulators.csv and FOLDER/insulators.html.
With --toy in place of FOLDER it screens silicon and the broken file, in seconds, into the folder `toy`.
"""

import subprocess
import sys
import sysconfig
from pathlib import Path

from ase import Atoms
from ase.build import bulk

GROUP = "insulators"
TOY = "toy --ecut 3 --kmesh 1 1 1 --properties forces"

# Measured lattice constants in Å: a, or a and c. The wurtzites get the ideal internal parameter for their c/a.
CRYSTALS = [
    # S. M. Sze, Physics of Semiconductor Devices (1981), pp. 848-849, as tabulated by the University of Essex.
    ("diamond", {"C": 3.56683, "Si": 5.43095}),
    ("zincblende", {"BN": 3.6150, "BP": 4.5380, "AlP": 5.4510, "AlAs": 5.6605, "AlSb": 6.1355, "GaP": 5.4512}),
    ("zincblende", {"GaAs": 5.6533, "InP": 5.8686, "ZnS": 5.420, "ZnSe": 5.668, "CdS": 5.8320, "CdSe": 6.050}),
    ("zincblende", {"CdTe": 6.482}),
    ("wurtzite", {"GaN": (3.189, 5.185)}),
    ("rocksalt", {"PbS": 5.9362, "PbTe": 6.4620}),
    # S. O. Kasap's table of semiconductors (1997), from the web pages of his McGraw-Hill textbook.
    ("zincblende", {"BAs": 4.777, "SiC": 4.360}),
    ("wurtzite", {"AlN": (3.11, 4.98)}),
    ("fluorite", {"SiMg2": 6.34}),
    # R. W. G. Wyckoff, Crystal Structures 1 (1963), from the Crystallography Open Database:
    # entries 9008678, 9008651, 9008671, 9008789 and 9009005.
    ("rocksalt", {"NaCl": 5.64056, "KCl": 6.29294, "MgO": 4.2112}),
    ("cesiumchloride", {"CsCl": 4.123}),
    ("fluorite", {"CaF2": 5.46295}),
    # R. H. Mitchell, A. R. Chakhmouradian and P. M. Woodward, Phys. Chem. Miner. 27, 583 (2000); entry 9006864 there.
    ("perovskite", {"SrTiO3": 3.90528}),
    # N. W. Ashcroft and N. D. Mermin, Solid State Physics, as tabulated in ase.data. Al and Mg are the metals.
    ("fcc", {"Ne": 4.43, "Ar": 5.26, "Kr": 5.72, "Xe": 6.20, "Al": 4.05}),
    ("hcp", {"Mg": (3.21, 1.624 * 3.21)}),
]


def build(formula, kind, constants):
    a, c = constants if isinstance(constants, tuple) else (constants, None)
    if kind == "perovskite":
        sites = [(0, 0, 0), (0.5, 0.5, 0.5), (0.5, 0.5, 0), (0.5, 0, 0.5), (0, 0.5, 0.5)]
        return Atoms(formula, scaled_positions=sites, cell=[a, a, a], pbc=True)
    return bulk(formula, kind, a=a, c=c)


def write_structures(folder, toy):
    folder.mkdir(parents=True, exist_ok=True)
    for kind, crystals in [("diamond", {"Si": 5.43095})] if toy else CRYSTALS:
        for formula, constants in crystals.items():
            build(formula, kind, constants).write(folder / f"{formula}.vasp", direct=True)
    whole = (folder / "Si.vasp").read_text()
    (folder / "broken.vasp").write_text(whole[: len(whole) // 2])


def longwave(*words):
    if status := subprocess.run([Path(sysconfig.get_path("scripts")) / "aiida-longwave", *words]).returncode:
        sys.exit(status)


if __name__ == "__main__":
    toy = sys.argv[1:] == ["--toy"]
    folder, *options = TOY.split() if toy else sys.argv[1:] or ["--help"]
    if folder.startswith("-"):
        sys.exit(__doc__)
    folder = Path(folder)
    write_structures(folder / "structures", toy)
    longwave("screen", folder / "structures", "--group", GROUP, "--protocol", "fast", "--wait", *options)
    files = ["--csv", folder / f"{GROUP}.csv", "--html", folder / f"{GROUP}.html"]
    longwave("results", "--group", GROUP, "--sort", "abs(mu_L)", "--descending", *files)
