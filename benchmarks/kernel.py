"""The processor time of the plain kernels over that of the compiled ones: for H alone, and for whole runs.

python benchmarks/kernel.py
"""

import time
import timeit
from dataclasses import replace
from functools import partial

import numpy as np
from cases import CASES

from aiida_longwave.engine.execution.pipeline import run_stages
from aiida_longwave.engine.kernels.hamiltonian import Hamiltonian
from aiida_longwave.engine.model import Model
from aiida_longwave.engine.plan import TENSORS, plan_stages
from aiida_longwave.engine.pseudo import builtin_content, read_pseudopotential
from aiida_longwave.engine.runtime.process import own_process
from aiida_longwave.engine.runtime.runtime import Runtime
from aiida_longwave.engine.settings import KERNELS, Resources, Settings

SILICON = CASES["speed-si"].crystal, {"Si": read_pseudopotential(builtin_content("Si", "lda-pw92"), "Si")}
SETTINGS = Settings("lda-pw92", 12, (4, 4, 4), ((0.5, 0.5, 0.5),))
STATES = 8


def application(model: Model, kernels: str) -> float:
    """Microseconds a state, in single precision."""
    model.kernels = kernels
    basis = model.basis_at(np.array([[0.1, 0.2, 0.3]]))
    local = model.local_potential(model.atoms.local.total().values, basis.box, np.complex64)
    apply = partial(Hamiltonian(basis[0], local), np.ones((len(basis[0]), STATES), np.complex64))
    return min(timeit.repeat(apply, timer=time.process_time, number=1, repeat=5)) / STATES * 1e6


def whole_run(kernels: str) -> float:
    start = time.process_time()
    run_stages(*SILICON, SETTINGS, plan_stages(TENSORS), Resources(threads=1, kernels=kernels))
    return time.process_time() - start


def main() -> None:
    own_process()
    print("| Grid | Compiled | Plain | Ratio |\n| --- | --- | --- | --- |")
    with Runtime():
        for ecut in (12, 52, 145):
            model = Model(*SILICON, replace(SETTINGS, ecut=ecut, kmesh=(1, 1, 1)))
            compiled, plain = (application(model, kernels) for kernels in KERNELS)
            print(f"| {model.grid[0]}³ | {compiled:.0f} µs | {plain:.0f} µs | {plain / compiled:.1f} |", flush=True)
    _, compiled, plain = map(whole_run, ("compiled", *KERNELS))  # the first fills the cache of loops
    print(f"all tensors of Si: {compiled:.1f} s compiled, {plain:.1f} s plain, ratio {plain / compiled:.1f}")


if __name__ == "__main__":
    main()
