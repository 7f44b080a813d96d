"""All tensors of silicon at the settings of Royo and Stengel, Phys. Rev. X 9, 021050. Give --pseudo Si=14si.fhi."""

from scripting import SHIFTED, SILICON, compare_silicon, script


def main(study):
    compare_silicon(study.run("dispersion", SILICON, "silicon"))


script(main, ecut=20, kmesh=(12, 12, 12), kshifts=SHIFTED)
