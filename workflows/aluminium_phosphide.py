"""Martin's rule to 0.5% for AlP on a dense mesh. Give --pseudo files with core corrections, LDA or PBE."""

from scripting import FCC, SHIFTED, script

from aiida_longwave.engine.system.crystal import Crystal

ZINCBLENDE = Crystal(10.3 * FCC, ("Al", "P"), [[0, 0, 0], [0.25, 0.25, 0.25]])


def main(study):
    study.run("martin", ZINCBLENDE, "aluminium_phosphide", tolerance=0.005)


script(main, ecut=16, kmesh=(6, 6, 6), kshifts=SHIFTED)
