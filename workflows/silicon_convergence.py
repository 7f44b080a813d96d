"""The paper's Fig. 2: silicon converged to 2%, against its published values. Give --pseudo Si=14si.fhi."""

from scripting import SHIFTED, SILICON, compare_silicon, script


def main(study):
    scan = {"cutoffs": [3, 4], "kmeshes": [[1, 1, 1]]} if study.toy else None
    result = study.run("convergence", SILICON, "silicon_convergence", tolerance=0.02, scan=scan, max_concurrent=1)
    compare_silicon(result)


script(main, {"kshifts": SHIFTED})
