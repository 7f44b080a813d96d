"""The full flexoelectric tensor of MgO, relaxed. Give --pseudo for Mg and O."""

from scripting import CUBIC_INDICES, FCC, SHIFTED, compare, script

from aiida_longwave.engine.system.crystal import Crystal
from aiida_longwave.io.result_file import result_crystal, result_values

ROCK_SALT = Crystal(7.87 * FCC, ("Mg", "O"), [[0, 0, 0], [0.5, 0.5, 0.5]])
MEASURED_AT_293_K = {"C11": 297.8, "C12": 97.0, "C44": 156.3}  # GPa; J. Phys. Earth 24, 263


def main(study):
    result = study.run("dispersion", ROCK_SALT, "magnesium_oxide")
    print(f"a = {2 * result_crystal(result).lattice[0, 1]:.4f} bohr\n")
    elastic = result_values(result)["elastic_relaxed"][CUBIC_INDICES]
    compare(MEASURED_AT_293_K, elastic, MEASURED_AT_293_K.values(), "measured")


script(main, {"ecut": 10.0}, ecut=40, kmesh=(4, 4, 4), kshifts=SHIFTED, relax=True)
