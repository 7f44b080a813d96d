"""The mixer of densities, and the estimate of screening that guides it.

A potential is taken to change each state by Q f(r)|u⟩, with one function f for all bands, and f follows from Rayleigh
and Ritz's principle (J. G. Kirkwood, Phys. Z. 33, 57 (1932)). Between long waves K = q + G that gives

    χ₀ = −(2s/Ω) S F⁻¹ S,      S = Σ_m ⟨u_m|exp(−iG·r) Q exp(iG′·r)|u_m⟩,      F = ½ K·K′ Σ_m ⟨u_m|exp(i(G′ − G)·r)|u_m⟩

It needs only the occupied states, and knows of bonds, tight shells and vacuum. A few k-points stand for all.
The estimate decides how many iterations are needed, and moves a result only within the tolerance.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import NotConverged
from ..kernels.basis import Basis
from ..runtime.context import Context
from ..runtime.runtime import Sums
from ..solvers.anderson import Anderson
from ..solvers.blocks import Operator
from ..system.field_symmetry import Stars
from ..system.sphere import Sphere
from ..system.symmetry import LittleGroup

_LONG_WAVES = 3.6  # 1/bohr; shorter waves are screened as in a uniform gas
_MOST_LONG_WAVES = 500
_MEAN_GAP = 0.5  # Ha, of that gas
_SOFT_CUTOFF = 15.0  # Ha; the states are cut there
_POINTS_A_SAMPLE, _MOST_SAMPLES = 8, 4  # of the k-mesh
_GOLDEN_SECTION = 0.618034
_UNDERESTIMATE = 1.25  # the principle gives a lower bound
_VACUUM = 1e-3  # of the mean density; it keeps F regular where there are no electrons
_WHOLE_STEP = 0.8  # the `mixing` that trusts the estimate fully
_SMALL_WAVEVECTOR = 0.03  # 1/bohr; S vanishes as its square, and is then lost in single precision


class Occupied(NamedTuple):
    """`states` gives those at k and at k + q, for a point of `basis` that this rank owns."""

    basis: Basis
    weights: Array
    states: Callable[[int], tuple[Array, Array]]


def density_mixer(
    context: Context,
    occupied: Occupied,
    sphere: Sphere,
    group: LittleGroup,
    stars: Stars,
    representation: Array,
    depth: int,
    complete: Operator = np.asarray,
) -> Anderson:
    """For sets of densities on the wedge. Long waves weigh more, as in the Hartree energy."""
    model, lengths = context.model, np.where(sphere.dropped, 1e3, sphere.lengths)
    plasma = 4 * np.pi * model.occupation * model.bands / model.crystal.volume
    uniform = 1 / (1 + plasma / (_MEAN_GAP**2 + lengths[stars.leaders] ** 4 / 4))

    reach = min(_LONG_WAVES, np.sort(sphere.lengths)[min(_MOST_LONG_WAVES, len(sphere) // 15)]) + 1e-6
    near = np.flatnonzero(sphere.lengths < reach)
    long_waves = Sphere(sphere.crystal, sphere.miller[near], sphere.q)
    long_stars, rows = Stars(long_waves, group), np.flatnonzero(sphere.lengths[stars.leaders] < reach)
    polarization = _polarization(context, occupied, long_waves, lengths[near])
    if sphere.real:  # the mean with −k keeps a real density real
        opposite = long_waves.find(-long_waves.miller)
        polarization = (polarization + polarization[np.ix_(opposite, opposite)].conj()) / 2
    inverse = np.linalg.inv(np.eye(len(near)) + polarization) * lengths[near, None] / lengths[near]

    def correction(residual: Array) -> Array:
        steps = residual * uniform.astype(residual.real.dtype)
        screened = long_stars.expand(residual[:, rows], representation) @ inverse.T
        steps[:, rows] = long_stars.reduce(screened, representation)  # the samples lack the crystal's symmetry
        return min(model.settings.mixing / _WHOLE_STEP, 1) * steps

    metric = np.sqrt(stars.sizes * (1 + 5.5 / lengths[stars.leaders] ** 2))
    return Anderson(metric, correction, depth, sphere.real, complete)


def _polarization(context: Context, occupied: Occupied, waves: Sphere, lengths: Array) -> Array:
    """−4πχ₀/|K||K′|, from k-points that are drawn evenly by their weights."""
    model, dtype = context.model, np.complex64 if lengths.min() > _SMALL_WAVEVECTOR else np.complex128
    count = min(max(len(occupied.weights) // _POINTS_A_SAMPLE, 1), _MOST_SAMPLES)
    samples = np.searchsorted(occupied.weights.cumsum(), (0.51 + _GOLDEN_SECTION * np.arange(count)) % 1)
    parts = [_sums_over_bands(context, occupied, index, waves, dtype) for index in samples.tolist()]
    overlaps, within_occupied = np.mean(parts, axis=0)
    spread = ((overlaps - within_occupied) / lengths / lengths[:, None]).astype(dtype)
    directions = waves.vectors / lengths
    stiffness = (directions.T @ directions) * overlaps / 2 + _VACUUM * model.bands * np.eye(len(waves))
    strength = _UNDERESTIMATE * 8 * np.pi * model.occupation / float(model.crystal.volume)
    return strength * spread @ np.linalg.solve(stiffness.astype(dtype), spread)


def _sums_over_bands(context: Context, occupied: Occupied, index: int, waves: Sphere, dtype: type) -> Array:
    """Σ_m ⟨u_m|exp(−iG·r) X exp(iG′·r)|u_m⟩ at one k-point, for X = 1 and for X = 1 − Q."""
    model, runtime, (start, end) = context.model, context.runtime, occupied.basis.pair(index)
    # S is smooth in a small q only if both sets of states have the same waves, which they lack near the cutoff.
    cutoff, nearest = min(_SOFT_CUTOFF, 0.85 * model.settings.ecut), waves.miller[waves.lengths.argmin()]
    count = max((start.kinetic < cutoff).sum(), model.bands + start.components) // start.components
    slow = Sphere(model.crystal, start.miller[:count])

    def softened() -> Sums:
        if not runtime.owns(index) or runtime.team.rank:
            return {}
        at_start, at_end = occupied.states(index)
        both = at_start, start.carried(at_end, end.miller - nearest)
        return {"states": [np.linalg.qr(each[: count * start.components].astype(dtype)).Q for each in both]}

    kets, bras = runtime.total(softened)["states"]
    bras, padded = bras.conj().T.copy(), np.pad(kets, ((0, len(start.kinetic) + start.components - len(kets)), (0, 0)))

    def pairs(miller: Array) -> Array:
        """⟨u_n|exp(iG·r)|u_m⟩."""
        moved = padded.reshape(len(start) + 1, -1).take(slow.find(slow.miller - miller), axis=0)
        return (bras @ moved.reshape(-1, model.bands)).ravel()

    elements = runtime.gather(pairs, waves.miller - nearest)
    density = start.kernels(dtype).density(start.box.grid, padded[: -start.components], runtime.spread)
    overlaps = model.sphere.matrix(model.sphere.from_grid(density), waves.miller)
    return np.array([overlaps, elements.conj() @ elements.T], dtype)


def not_converged(label: str, iterations: int, residual: float, tolerance: float) -> NotConverged:
    return NotConverged(
        f"the {label} did not converge in {iterations} iterations: its residual is {residual:.1e}, "
        f"and the tolerance {tolerance:.1e}"
    )
