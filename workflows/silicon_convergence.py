"""The paper's Fig. 2: silicon converged to 2%, against its published values. Give --pseudo Si=14si.fhi."""

from scripting import SILICON, compare_silicon, script


def main(study):
    compare_silicon(study.run("convergence", SILICON, "silicon_convergence", tolerance=0.02, max_concurrent=1))


script(main)
