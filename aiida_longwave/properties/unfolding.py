"""The charge that one displaced atomic plane induces, from phonon responses on a line of q-points.

With the macroscopic field kept, the plane's charge has the Fourier transform (−ik Z* − k² Q/2 + …)/ε, so that its
first two moments are Z*/ε and Q/ε. The q-points lie halfway between those of a supercell. That leaves out q = 0,
where the field of a polar crystal is undefined, and only alternates the sign of the plane's distant images.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import product
from math import lcm

import numpy as np

from ..engine.arrays import Array
from ..engine.errors import InputError
from ..engine.system.crystal import Crystal

SMALLEST_QUADRUPOLE = 1e-3  # e bohr
# A Gaussian of this width, in bohr, changes neither moment of a neutral charge, and removes the ringing of the cutoff.
SMOOTHING = 2.0
SAMPLES_PER_BOHR = 8


@dataclass(frozen=True)
class DisplacedPlane:
    """The plane of `atom` with the Miller indices `miller` (no common factor), moved along the unit `displacement`."""

    crystal: Crystal
    miller: Array
    atom: int
    displacement: Array

    @property
    def wavevector(self) -> Array:
        return self.miller @ self.crystal.reciprocal

    @property
    def spacing(self) -> float:
        return 2 * np.pi / float(np.linalg.norm(self.wavevector))

    @property
    def normal(self) -> Array:
        return self.wavevector / np.linalg.norm(self.wavevector)

    def qpoints(self, count: int) -> Array:
        """Reduced; with their time-reversed partners they unfold to 2 × count planes."""
        return np.outer(_fractions(count), self.miller)


@dataclass(frozen=True)
class UnfoldedCharge:
    """The electrons' charge per displaced atom and per bohr of its displacement, at distances `z` from the plane."""

    z: Array
    density: Array  # e/bohr²
    dipole: float
    second_moment: float
    tail: float  # how far the second moment still moves over the outer quarter of the supercell


def primitive_miller(crystal: Crystal, normal: Array) -> Array:
    """The indices in this cell of the lattice planes with a Cartesian normal."""
    indices = crystal.lattice @ normal
    if not np.any(indices):
        raise InputError("the Miller indices of a plane cannot all be zero")
    ratios = [Fraction(ratio).limit_denominator(200) for ratio in indices / abs(indices).max()]
    return np.array([int(ratio * lcm(*(ratio.denominator for ratio in ratios))) for ratio in ratios])


def choose_plane(crystal: Crystal, quadrupoles: Array, miller: Array | None = None) -> DisplacedPlane:
    """The atom and displacement with the largest quadrupole; of low-index planes, widely spaced ones need fewer q."""
    if miller is None:
        normals = np.array(list(product((1, 0, -1), repeat=3)))[:13] @ crystal.with_short_lattice().reciprocal
        candidates = np.array([primitive_miller(crystal, normal) for normal in normals])
    else:
        candidates = miller[None]
    vectors = candidates @ crystal.reciprocal
    lengths = np.linalg.norm(vectors, axis=1)
    projected = np.einsum("kbgd,ng,nd,n->nkb", quadrupoles, vectors, vectors, lengths**-2)
    sizes = np.linalg.norm(projected, axis=2)
    if sizes.max() < SMALLEST_QUADRUPOLE:
        where = "in this crystal" if miller is None else "along the normal of these planes"
        raise InputError(f"the quadrupole of every atom vanishes {where}, so that unfolding has nothing to check")
    merit = sizes / lengths[:, None]
    plane, atom = np.argwhere(merit > 0.999 * merit.max())[0]
    direction = projected[plane, atom] / sizes[plane, atom]
    if direction @ vectors[plane] < -1e-6:
        direction = -direction
    return DisplacedPlane(crystal, candidates[plane], int(atom), direction)


def unfold(plane: DisplacedPlane, responses: Sequence[tuple[Array, Array]]) -> UnfoldedCharge:
    """`responses` holds, for each of `plane.qpoints`, Miller indices (G, 3) and the electron number density (G,)."""
    crystal, length = plane.crystal, 2 * len(responses) * plane.spacing
    wavenumbers, charges = [], []
    for fraction, (miller, density) in zip(_fractions(len(responses)), responses, strict=True):
        on_line = ~np.cross(miller, plane.miller).any(axis=1)
        order = miller[on_line] @ plane.miller / (plane.miller @ plane.miller)
        to_atom = np.exp(2j * np.pi * miller[on_line] @ crystal.reduced_positions[plane.atom])
        wavenumbers.append((order + fraction) * 2 * np.pi / plane.spacing)
        charges.append(-crystal.volume * density[on_line] * to_atom)
    k, charge = np.concatenate(wavenumbers), np.concatenate(charges)

    half = int(SAMPLES_PER_BOHR * length / 2)
    step = length / (2 * half)
    outward = (np.arange(half) + 0.5) * step
    z = np.concatenate([-outward[::-1], outward])
    waves = np.exp(1j * np.outer(z, k)) * 2 / length  # the real part adds −q
    smooth = (waves @ (charge * np.exp(-((k * SMOOTHING) ** 2) / 2))).real
    running = np.cumsum(outward**2 * (smooth[half:] + smooth[:half][::-1])) * step
    tail = abs(running[3 * half // 4 :] - running[-1]).max()
    return UnfoldedCharge(z, (waves @ charge).real, float(z @ smooth * step), float(running[-1]), float(tail))


def _fractions(count: int) -> Array:
    return (np.arange(count) + 0.5) / (2 * count)
