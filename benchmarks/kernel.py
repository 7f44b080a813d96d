"""Microseconds to apply a local potential to one state: the engine's compiled transform, and FFTW on pruned axes.

pip install pyfftw; python benchmarks/kernel.py
"""

import timeit
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pyfftw
from cases import CASES

from aiida_longwave.engine.kernels.hamiltonian import LocalPotential
from aiida_longwave.engine.kernels.loops import lanes
from aiida_longwave.engine.kernels.programs import Program
from aiida_longwave.engine.model import Model
from aiida_longwave.engine.pseudo import builtin_content, read_pseudopotential
from aiida_longwave.engine.runtime.runtime import Runtime
from aiida_longwave.engine.settings import Settings

FFTW_BLOCK = 4


def with_engine(model: Model) -> tuple[Callable[[], object], int]:
    local = LocalPotential(model.basis.box, model.sphere, model.atoms.local.total().values, np.complex64)
    waves = model.basis[0]
    layout = waves.layout(np.dtype(np.complex64))
    states, images = np.ones((2, len(waves), lanes(layout.dtype)), layout.dtype)
    gather, scatter = layout.gather(layout.room("states"), "u"), layout.scatter("image", layout.room("images"))
    program = Program([*gather, *waves.transform(local.box, layout.dtype).times_potential, *scatter])
    columns = layout.columns("u", states) | layout.columns("image", images)
    return lambda: program.run(**columns, potential=local.values), states.shape[1]


def with_fftw(model: Model) -> tuple[Callable[[], object], int]:
    """In place, with the block innermost, and only on the lines that the box of plane waves reaches."""
    cube, (_, my, mz) = pyfftw.zeros_aligned((*model.grid, FFTW_BLOCK), np.complex64), model.basis.box.extents
    views = [cube[:, :my, :mz], cube[:, :, :mz], cube]
    out, back = (
        [pyfftw.FFTW(view, view, axes=(axis,), direction=direction) for axis, view in enumerate(views)]
        for direction in ("FFTW_BACKWARD", "FFTW_FORWARD")
    )
    values, potential = cube.view(np.float32), np.ones((*model.grid, 2 * FFTW_BLOCK), np.float32)

    def apply() -> None:
        cube.fill(0)
        for plan in out:
            plan.execute()
        np.multiply(values, potential, out=values)
        for plan in reversed(back):
            plan.execute()

    return apply, FFTW_BLOCK


def main() -> None:
    pseudos = {"Si": read_pseudopotential(builtin_content("Si", "lda-pw92"), "Si")}
    settings = Settings("lda-pw92", 1, (1, 1, 1), ((0.2, 0.3, 0.4),))
    print("| Grid | Plane waves | Here | FFTW |\n| --- | --- | --- | --- |")
    with Runtime():
        for ecut in (12, 20, 52, 145, 320):
            model = Model(CASES["speed-si"].crystal, pseudos, replace(settings, ecut=ecut))
            kernels = with_engine(model), with_fftw(model)
            times = [min(timeit.repeat(kernel, number=1, repeat=10)) / block * 1e6 for kernel, block in kernels]
            print(f"| {model.grid[0]}³ | {len(model.basis[0])} | {times[0]:.0f} | {times[1]:.0f} |", flush=True)


if __name__ == "__main__":
    main()
