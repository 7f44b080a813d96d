"""He, Ar and Kr in a box of 14 bohr, where mu_L = mu_T has a closed form and mu_S vanishes. In pC/m."""

import numpy as np
from scripting import CUBIC, CUBIC_INDICES, SHIFTED, compare, script

from aiida_longwave.engine.system.crystal import Crystal
from aiida_longwave.io.result_file import result_values
from aiida_longwave.properties.sum_rules import isolated_atom_flexoelectric
from aiida_longwave.properties.units import ATOMIC_UNIT_IN

PAPER = {"He": (-0.479, -0.479, 0), "Ar": (-4.821, -4.823, 0), "Kr": (-6.471, -6.477, 0)}
CUTOFFS = {"He": 80, "Ar": 40, "Kr": 40}  # helium's potential is the hardest
ARGON_TERMS = {
    "T_elst": (-6.472, -1.885, -1.885),
    "T1": (3.512, -2.286, 2.907),
    "T2": (-0.257, -0.257, 0),
    "T3": (1.909, 0, 0.954),
    "T4": (-9.367, -0.395, -4.903),
    "T5": (5.854, 0, 2.926),
}


def main(study):
    for symbol, published in PAPER.items():
        atom = Crystal((8 if study.toy else 14) * np.eye(3), (symbol,), [[0, 0, 0]])
        ecut = {"ecut": study.choices.ecut or CUTOFFS[symbol]}
        result = study.compute(atom, symbol, **ecut) if study.toy else study.run("dispersion", atom, symbol, ecut)
        values = result_values(result)
        longitudinal, transverse, shear = 1000 * values["flexoelectric_clamped"][CUBIC_INDICES]
        compare(CUBIC, (longitudinal, transverse, shear), published)
        moment = result["diagnostics"]["charge_second_moment"]
        analytic = isolated_atom_flexoelectric(values["dielectric"][0, 0], moment, atom.volume)
        compare(CUBIC[:2], (longitudinal, transverse), [1000 * ATOMIC_UNIT_IN["nC/m"] * analytic] * 2, "analytic")
        print(f"mu_L/mu_T = {longitudinal / transverse:.5f}, mu_S/mu_L = {shear / longitudinal:.5f}\n")
        if symbol == "Ar":
            for (name, row), term in zip(ARGON_TERMS.items(), values["flexoelectric_terms"], strict=True):
                compare([f"{name} {key}" for key in CUBIC], 1000 * term[CUBIC_INDICES], row)


script(main, toy={"ecut": 6.0}, xc="lda-pw92", kmesh=(2, 2, 2), kshifts=SHIFTED, properties=["flexoelectric_clamped"])
