"""The clamped-ion flexoelectric tensor of cubic SrTiO3, with its convergence. Give --pseudo for Sr, Ti and O."""

import numpy as np
from scripting import CUBIC, SHIFTED, compare, script

from aiida_longwave.engine.system.crystal import Crystal
from aiida_longwave.io.assembly import scalars

PEROVSKITE = Crystal(
    7.267 * np.eye(3),
    ("Sr", "Ti", "O", "O", "O"),
    [[0, 0, 0], [0.5, 0.5, 0.5], [0.5, 0, 0.5], [0, 0.5, 0.5], [0.5, 0.5, 0]],
)


def main(study):
    ecut, count = study.choices.ecut, study.choices.kmesh[0]
    scan = {"cutoffs": [ecut, ecut + 6, ecut + 12], "kmeshes": [[count + step] * 3 for step in (0, 2)]}
    scan = {"cutoffs": [ecut, ecut + 1], "kmeshes": [[1, 1, 1]]} if study.toy else scan
    found = scalars(
        study.run("convergence", PEROVSKITE, "strontium_titanate", tolerance=0.02, scan=scan, max_concurrent=1)
    )
    compare(CUBIC, [found[key] for key in CUBIC], [-0.8848, -0.8262, -0.0823])


script(main, {"ecut": 6.0}, ecut=32, kmesh=(6, 6, 6), kshifts=SHIFTED, properties=["flexoelectric_clamped"])
