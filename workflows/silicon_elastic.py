"""The elastic sum rule of silicon on a dense mesh, to 1%, with a pseudopotential with or without a core correction."""

from scripting import SHIFTED, SILICON, script


def main(study):
    study.run("elastic", SILICON, "silicon_elastic", tolerance=0.01)


script(main, ecut=20, kmesh=(12, 12, 12), kshifts=SHIFTED)
