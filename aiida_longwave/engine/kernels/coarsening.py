"""The coarsest grid that will do for a given accuracy.

At a converged cutoff, states and potentials have little weight in the fastest waves, so what folds back on a coarse
grid is tiny: at 1.3 times the box, a few parts in a million. It is measured for the potential at hand.
"""

import numpy as np

from ..arrays import Array
from .basis import Box, PlaneWaves, fft_size, is_fft_size
from .hamiltonian import Hamiltonian, LocalPotential

FINENESSES = (1.0, 1.1, 1.2, 1.3, 1.45, 1.6, 1.8)
_DENSITY_FINENESS = 1.5


def folding_errors(waves: PlaneWaves, states: Array, local: LocalPotential) -> Array:
    """For each of FINENESSES, the relative error that folding brings to a state as rough as a displacement's."""
    random = np.random.default_rng(0)
    mixtures = states @ random.standard_normal((states.shape[1], 2))
    probes = mixtures * (waves.momenta.T @ random.standard_normal((3, 2)))
    stiffness = np.sqrt(1 + waves.kinetic)[:, None]

    def image(potential: LocalPotential) -> Array:
        return Hamiltonian(waves, potential)(probes) / stiffness

    # The sphere at this k-point may be narrower than the box, which must not make the grid look finer than it is.
    widths, exact = np.ptp(waves.miller, axis=0) + 1, image(local)
    grids = [tuple(_size_near(fineness * m, m) for m in widths.tolist()) for fineness in FINENESSES]
    errors = [np.linalg.norm(image(local.coarsened(Box(waves.box.extents, grid))) - exact) for grid in grids]
    return np.maximum.accumulate(errors[::-1])[::-1] / np.linalg.norm(probes * stiffness)


def _size_near(wanted: float, least: int) -> int:
    """Not above `wanted` if there is such a size."""
    return next((size for size in range(round(wanted), least, -1) if is_fft_size(size)), fft_size(least))


def coarse_box(exact: Box, fineness: float) -> Box:
    """With a grid of about `fineness` times as many points a side as the box has."""
    return Box(exact.extents, tuple(fft_size(round(fineness * m)) for m in exact.extents))


def box_for_densities(box: Box) -> Box:
    """At least as fine as `box`.

    The waves that a grid cuts from a first-order density ring through the whole cell, and the xc kernel is huge where
    there are few electrons. On a grid that is good for H, that can spoil the forces on a hard atom by several percent.
    """
    return Box(box.extents, tuple(map(max, box.grid, coarse_box(box, _DENSITY_FINENESS).grid)))


def coarsest_box(exact: Box, errors: Array, accuracy: float) -> Box:
    """Between two of FINENESSES the error is taken to fall in a straight line: in a small box it drops at once."""
    if errors[-1] > accuracy:
        return exact
    return coarse_box(exact, float(np.interp(-accuracy, -errors, FINENESSES)))
