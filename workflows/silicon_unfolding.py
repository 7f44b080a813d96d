"""The paper's Fig. 1: the quadrupole from the charge around a displaced (111) plane. Give --pseudo Si=14si.fhi."""

from math import sqrt

from scripting import SHIFTED, SILICON, compare, script


def main(study):
    length = 10.0 if study.toy else None  # of the supercell, in bohr
    result = study.run(
        "unfolding", SILICON, "silicon_unfolding", tolerance=0.003, supercell_length=length, max_concurrent=1
    )
    _, *routes = result["check"]["components"][0]
    compare(["Q real space", "Q long wave"], [abs(value) * sqrt(3) / 2 for value in routes], [13.367, 13.368])


script(main, ecut=16, kmesh=(10, 10, 10), kshifts=SHIFTED)
