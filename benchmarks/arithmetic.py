"""The share of one core's GEMM rate that a run reaches, by counting the arithmetic of its three main kernels.

python benchmarks/arithmetic.py real-rutile --pseudos FOLDER

An operation in double precision counts twice, since the core does half as many of them.
"""

import time
import timeit
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
from cases import CASES, parse_arguments

from aiida_longwave.engine.arrays import Array
from aiida_longwave.engine.execution.pipeline import run_stages
from aiida_longwave.engine.kernels.box import Box
from aiida_longwave.engine.kernels.hamiltonian import Hamiltonian, LocalPotential
from aiida_longwave.engine.kernels.products import Products
from aiida_longwave.engine.plan import TENSORS, plan_stages
from aiida_longwave.engine.pseudo import read_pseudopotential
from aiida_longwave.engine.runtime.runtime import Runtime
from aiida_longwave.engine.settings import Resources, Settings

SECONDS: Counter[str] = Counter()
OPERATIONS: Counter[str] = Counter()


def gemm_rate() -> float:
    matrix = np.ones((2000, 2000), np.float32)
    with Runtime():
        return 2 * len(matrix) ** 3 / min(timeit.repeat(lambda: matrix @ matrix, number=1, repeat=10))


def count(owner: type, method: str, name: str, operations: Callable[..., float]) -> None:
    """`operations` gets the method's arguments, of which the last is an array."""
    inner = getattr(owner, method)

    def counted(*arguments: Any) -> Any:
        start, result = time.perf_counter(), inner(*arguments)
        SECONDS[name] += time.perf_counter() - start
        OPERATIONS[name] += operations(*arguments) * arguments[-1].real.itemsize / 4
        return result

    setattr(owner, method, counted)


def transform(box: Box) -> float:
    (mx, my, mz), (nx, ny, nz) = box.extents, box.grid
    return 4 * mx * nz * (my * mz + my * ny + nx * ny)


def local(potential: LocalPotential, _: Any, states: Array) -> float:
    (mx, my, mz), (nx, ny, _) = potential.box.extents, potential.box.grid
    return 4 * nx * mz * (2 * mx * my + 2 * ny * my + ny * mz) * states.shape[1]


def separable(hamiltonian: Hamiltonian, _: Any, states: Array) -> float:
    return 16 * hamiltonian.waves.projectors(0, hamiltonian.dtype).table.shape[1] * states.size


def products(owner: Products, fields: Array) -> float:
    """One transform for each band, and one for each of its perturbations."""
    perturbations = fields.shape[2] if fields.ndim == 3 else len(fields)
    return transform(owner._box) * len(owner._lines) * (1 + perturbations)


def main() -> None:
    options = parse_arguments(__doc__, list(CASES))
    count(LocalPotential, "apply", "local potential", local)
    count(Hamiltonian, "apply_with", "projectors", separable)
    for method in ("potentials_on_states", "densities"):
        count(Products, method, "first-order densities and potentials", products)
    for name in options.names:
        case, rate = CASES[name], gemm_rate()
        files = case.files(options.pseudos)
        pseudos = {symbol: read_pseudopotential(path.read_bytes(), path.name) for symbol, path in files.items()}
        settings, start = Settings(case.xc, case.ecut, case.mesh, case.shifts, case.grid), time.perf_counter()
        run_stages(case.crystal, pseudos, settings, plan_stages(TENSORS), Resources(threads=1))
        whole = time.perf_counter() - start
        SECONDS["projectors"] -= SECONDS["local potential"]  # which H applies too
        print(f"{name}: {whole:.0f} s; SGEMM reaches {rate / 1e9:.0f} GFLOP/s")
        for kernel, seconds in SECONDS.items():
            print(
                f"  {kernel}: {seconds / whole:.0%} of the time, at {OPERATIONS[kernel] / seconds / rate:.0%} of that"
            )
        print(f"  these alone, over the whole run: {OPERATIONS.total() / whole / rate:.0%}")
        SECONDS.clear(), OPERATIONS.clear()


if __name__ == "__main__":
    main()
