"""The voltage across (001) plates of MgO, NaI and SrTiO3. Give --pseudo for O, Sr and Ti.

The first two are checked by another route, which bends whole slabs as sheets and takes the rate at which their voltage
grows with their thickness. Results that are already in --output are not computed again.
"""

import numpy as np
from scripting import FCC, SHIFTED, script

from aiida_longwave.engine.system.crystal import Crystal
from aiida_longwave.io.result_file import read_result, result_crystal, result_values
from aiida_longwave.properties.relaxation import next_structure
from aiida_longwave.properties.slabs import terminations
from aiida_longwave.properties.units import BOHR_IN_ANGSTROM

AGREEMENT = 0.1  # V
SITES = [[0, 0, 0], [0.5, 0.5, 0.5], [0.5, 0, 0.5], [0, 0.5, 0.5], [0.5, 0.5, 0]]
PEROVSKITE = Crystal(7.285 * np.eye(3), ("Sr", "Ti", "O", "O", "O"), SITES)
# The crystal, its cutoff, and the k-mesh of its sheets.
CHECKED = {
    "MgO": (Crystal(7.8 * FCC, ("Mg", "O"), SITES[:2]), 38, (6, 6, 1)),
    "NaI": (Crystal(11.7 * FCC, ("Na", "I"), SITES[:2]), 16, (4, 4, 1)),
}


def kept_or_run(study, crystal, label, choices, **inputs):
    path = study.folder / f"{label}.json"
    return read_result(path) if path.exists() else study.run("surface", crystal, label, choices, **inputs)


def bent_sheet(study, start, label, choices):
    """The slab's own `flexovoltage_2d_total`, once its atoms are at rest."""
    if (study.folder / f"{label}.json").exists():
        return result_values(read_result(study.folder / f"{label}.json"))["flexovoltage_2d_total"][0, 0]
    slab, history, choices = start, [], choices | {"relax": False}
    while not study.toy:
        values = result_values(study.compute(slab, "step", **choices, properties=["forces"]))
        if abs(values["forces"]).max() < 1e-4:
            break
        history.append((values["forces"], values["stress"]))
        slab = next_structure(start, history, move_cell=False)
    result = study.compute(slab, label, **choices, properties=["flexovoltage_2d_total"])
    return result_values(result)["flexovoltage_2d_total"][0, 0]


def growth(study, name, cell, choices):
    """Of the sheets' voltage with their thickness, in V."""
    (termination,), layers = terminations(cell, np.array([0.0, 0, 1])), (1, 2) if study.toy else (3, 5)
    slabs = {count: termination.slab(count - len(termination.sites(0)) // len(cell)) for count in layers}
    thin, thick = (bent_sheet(study, slab, f"{name}_{count}_layers", choices) for count, slab in slabs.items())
    return (thick - thin) / ((layers[1] - layers[0]) * termination.period * BOHR_IN_ANGSTROM / 10)


def check(study, name, crystal, ecut, kmesh, **inputs):
    plate = kept_or_run(study, crystal, f"{name}_surface", {"ecut": ecut}, **inputs)
    rate = growth(study, name, result_crystal(plate), {"ecut": ecut, "kmesh": kmesh, "kshifts": [(0.5, 0.5, 0)]})
    (surface,) = plate["bending"]["surfaces"]
    print(f"{name} (001): {surface['phi']:.3f} V from stretched slabs, and {rate:.3f} V from bent sheets")
    study.failed |= abs(surface["phi"] - rate) > AGREEMENT


def main(study):
    if study.toy:
        check(study, "NaI", CHECKED["NaI"][0], 2, (1, 1, 1), force_tolerance=1.0, max_thicknesses=1)
        return
    for name in study.among([*CHECKED, "SrTiO3"]):
        if name in CHECKED:
            crystal, ecut, kmesh = CHECKED[name]
            check(study, name, crystal, study.choices.ecut or ecut, kmesh)
        else:
            choices = {"protocol": "fast", "ecut": study.choices.ecut or 38}
            slabs = {"slab_ecut": 28.0, "force_tolerance": 3e-4, "max_thicknesses": 3}
            kept_or_run(study, PEROVSKITE, "SrTiO3_surface", choices, **slabs)


script(
    main,
    xc="lda-pw92",
    kmesh=(6, 6, 6),
    kshifts=SHIFTED,
    relax=True,
    settings={"scf_tolerance": 2e-6, "response_tolerance": 5e-5},
)
