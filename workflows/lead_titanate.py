"""Tetragonal PbTiO3, relaxed: its quadrupoles, and Martin's rule. Give --pseudo for Pb, Ti and O."""

import numpy as np
from scripting import SHIFTED, compare, script

from aiida_longwave.engine.system.crystal import Crystal
from aiida_longwave.io.result_file import result_crystal, result_values

# The paper's cell; the heights are a first guess, with Ti above its oxygen plane.
START = Crystal(
    np.diag([7.275, 7.275, 1.046 * 7.275]),
    ("Pb", "Ti", "O", "O", "O"),
    [[0, 0, 0], [0.5, 0.5, 0.465], [0.5, 0, 0.4], [0, 0.5, 0.4], [0.5, 0.5, -0.09]],
)
PAPER_QUADRUPOLES = {
    "z,xx": (2.264, -3.545, 2.884, -4.186, 0.406),
    "x,xz": (-0.062, -3.799, 3.123, -1.115, -1.784),
    "z,zz": (1.240, -0.195, 2.027, 2.027, 6.653),
}


def main(study):
    result = study.run("martin", START, "lead_titanate", tolerance=0.006)  # 0.005 C/m² of the paper's e333
    crystal, values = result_crystal(result), result_values(result)
    a, c = crystal.lattice[0, 0], crystal.lattice[2, 2]
    compare(["a (bohr)", "c/a"], [a, c / a], [7.275, 1.046])
    print("Heights over Pb, in c:", (crystal.reduced_positions[:, 2] - crystal.reduced_positions[0, 2]).round(4), "\n")
    for label, published in PAPER_QUADRUPOLES.items():
        index = ["xyz".index(letter) for letter in label.replace(",", "")]
        names = [f"Q {label} {atom}" for atom in ("Pb", "Ti", "O1", "O2", "O3")]
        compare(names, values["quadrupoles"][:, *index], published)
    strain, martin = (
        values[f"piezoelectric_{route}"][[0, 2, 2], [0, 0, 2], [2, 0, 2]] for route in ("clamped", "martin")
    )
    compare(["e113 strain", "e311 strain", "e333 strain"], strain, [0.1547, 0.3617, -0.8345])
    compare(["e113 Martin", "e311 Martin", "e333 Martin"], martin, [0.1548, 0.3614, -0.8347])
    print(f"The two routes differ by at most {abs(strain - martin).max():.4f} C/m^2.")


script(main, {"ecut": 6.0, "properties": ["quadrupoles"]}, ecut=44, kmesh=(6, 6, 6), kshifts=SHIFTED, relax=True)
