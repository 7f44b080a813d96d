"""The rotatory power of both hands of alpha-quartz. Give --pseudo for Si and O."""

import numpy as np
from ase.spacegroup import crystal
from scripting import script

from aiida_longwave.engine.system.crystal import Crystal
from aiida_longwave.io.result_file import result_values
from aiida_longwave.io.structures import from_atoms

# P3_1 2 1 as relaxed in the LDA, from ABINIT's tutorial tlw_8; in Å.
SITES = [(0.46566, 0, 1 / 3), (0.41213, 0.27439, 0.21951)]
CELL = (4.85487, 4.85487, 5.35019, 90, 90, 120)


def main(study):
    first = from_atoms(crystal(["Si", "O"], SITES, spacegroup=152, cellpar=CELL), "quartz")
    mirrored = Crystal(first.lattice, first.symbols, first.reduced_positions * [1, 1, -1])
    along_c = []
    for label, hand in {"quartz_152": first, "quartz_154": mirrored}.items():
        result = study.run("dispersion", hand, label)
        along_c.append(result_values(result)["rotatory_power"][2, 2])
        print(f"{result['diagnostics']['space_group']}: {along_c[-1]:+.4f} deg/(mm eV^2) along c\n")
    print(f"The two hands sum to {np.sum(along_c):.1e}.")


script(
    main,
    {"ecut": 6.0, "kshifts": None},
    ecut=42,
    kmesh=(3, 3, 4),
    kshifts=[(0, 0, 0.5)],
    properties=["optical_activity", "rotatory_power"],
)
