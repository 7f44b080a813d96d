"""The share of one core's GEMM rate that a run reaches, by counting the arithmetic of its three main kernels.

python benchmarks/arithmetic.py real-rutile --pseudos FOLDER

A transform of n points counts as 5 n log₂n operations, on the lines that the plane waves reach. An operation in
double precision counts twice, since the core does half as many of them.
"""

import time
import timeit
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
from cases import CASES, parse_arguments

from aiida_longwave.engine.arrays import Array
from aiida_longwave.engine.bands.sternheimer import Sternheimer
from aiida_longwave.engine.execution.pipeline import run_stages
from aiida_longwave.engine.kernels.hamiltonian import Hamiltonian
from aiida_longwave.engine.kernels.interface import Grid, Kernels
from aiida_longwave.engine.plan import TENSORS, plan_stages
from aiida_longwave.engine.pseudo import read_pseudopotential
from aiida_longwave.engine.runtime.runtime import Runtime
from aiida_longwave.engine.settings import Resources, Settings

SECONDS: Counter[str] = Counter()
OPERATIONS: Counter[str] = Counter()
SPHERE_SECTION = 0.7  # of a face of the box


def gemm_rate() -> float:
    matrix = np.ones((2000, 2000), np.float32)
    with Runtime():
        return 2 * len(matrix) ** 3 / min(timeit.repeat(lambda: matrix @ matrix, number=1, repeat=10))


def count(owner: type, method: str, name: str, operations: Callable[..., float]) -> None:
    """`operations` gets the method's owner, its arguments and its result."""
    inner = getattr(owner, method)

    def counted(self: Any, *arguments: Any) -> Any:
        start, result = time.perf_counter(), inner(self, *arguments)
        SECONDS[name] += time.perf_counter() - start
        OPERATIONS[name] += operations(self, arguments, result)
        return result

    setattr(owner, method, counted)


def transform(kernels: Kernels, grid: Grid) -> float:
    (_, my, mz), (nx, ny, nz) = np.ptp(kernels.miller, axis=0) + 1, grid
    return 5 * nx * (SPHERE_SECTION * my * mz * np.log2(nx) + ny * mz * np.log2(ny) + ny * nz * np.log2(nz))


def application(hamiltonian: Hamiltonian, kets: int = 0) -> float:
    """Of H to one state, and of a preconditioner with some kets."""
    projections = len(hamiltonian.waves) * (8 * len(hamiltonian.kernels.couplings) + 16 * kets)
    return (
        (2 * transform(hamiltonian.kernels, hamiltonian.local.box.grid) + projections)
        * hamiltonian.kinetic.itemsize
        / 4
    )


def solver(equation: Sternheimer, _: Any, applications: int) -> float:
    return applications * application(
        equation._hamiltonian, equation._occupied.shape[1] + len(equation._empty.energies)
    )


def products(kernels: Kernels, arguments: tuple[Any, ...], result: Array) -> float:
    """One transform for each band, and one for each of its perturbations."""
    fields, bands = result if result.ndim == 4 else arguments[0], arguments[2].shape[1]
    return transform(kernels, fields.shape[1:]) * bands * (1 + len(fields)) * result.real.itemsize / 4


def main() -> None:
    options = parse_arguments(__doc__, list(CASES))
    count(Sternheimer, "improve", "Sternheimer equations", solver)
    count(Hamiltonian, "shifted", "H elsewhere", lambda owner, given, _: len(given[0]) * application(owner))
    for method in ("products", "overlaps"):
        count(Kernels, method, "first-order densities and potentials", products)
    for name in options.names:
        case, rate = CASES[name], gemm_rate()
        files = case.files(options.pseudos)
        pseudos = {symbol: read_pseudopotential(path.read_bytes(), path.name) for symbol, path in files.items()}
        settings, start = Settings(case.xc, case.ecut, case.mesh, case.shifts, case.grid), time.perf_counter()
        run_stages(case.crystal, pseudos, settings, plan_stages(TENSORS), Resources(threads=1))
        whole = time.perf_counter() - start
        print(f"{name}: {whole:.0f} s; SGEMM reaches {rate / 1e9:.0f} GFLOP/s")
        for kernel, seconds in SECONDS.items():
            print(
                f"  {kernel}: {seconds / whole:.0%} of the time, at {OPERATIONS[kernel] / seconds / rate:.0%} of that"
            )
        print(f"  these alone, over the whole run: {OPERATIONS.total() / whole / rate:.0%}")
        SECONDS.clear(), OPERATIONS.clear()


if __name__ == "__main__":
    main()
