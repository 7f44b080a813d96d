"""What needs the whole zone: the density of states, and the softest mode."""

import math

import numpy as np

from ...engine.arrays import Array
from .interpolation import Phonons
from .long_range import shortest_basis
from .qmesh import QMesh
from .sound import artefact_radius

_SPACING = 0.035  # 1/bohr
_BINS = 600
_WIDTH_IN_BINS = 3


def dense_mesh(mesh: QMesh) -> QMesh:
    """An even multiple of the mesh: it holds the computed points, and the centres of the zone's faces."""
    spacing = (abs(np.linalg.det(mesh.crystal.reciprocal)) / len(mesh.points)) ** (1 / 3)
    return QMesh(mesh.crystal, 2 * math.ceil(spacing / _SPACING / 2) * mesh.counts)


def density_of_states(frequencies: Array, weights: Array) -> tuple[Array, Array, float]:
    """Frequencies, the states of a cell per unit of frequency at each, and the width σ of the Gaussian broadening."""
    lowest, highest = min(frequencies.min(), 0), frequencies.max()
    margin = 0.03 * (highest - lowest)
    counts, edges = np.histogram(
        frequencies,
        _BINS,
        (lowest - margin, highest + margin),
        weights=np.broadcast_to(weights[:, None], frequencies.shape),
    )
    gaussian = np.exp(-((np.arange(-5 * _WIDTH_IN_BINS, 5 * _WIDTH_IN_BINS + 1) / _WIDTH_IN_BINS) ** 2) / 2)
    step = edges[1] - edges[0]
    return edges[:-1] + step / 2, np.convolve(counts, gaussian / gaussian.sum(), "same") / step, _WIDTH_IN_BINS * step


def can_be_trusted(phonons: Phonons, qpoints: Array) -> Array:
    """Where a negative frequency is the crystal's own: at the computed points, and away from Γ."""
    basis = shortest_basis(phonons.crystal.reciprocal)
    reduced = qpoints @ phonons.crystal.reciprocal @ np.linalg.inv(basis)
    steps = qpoints * phonons.mesh.counts
    computed = abs(steps - np.rint(steps)).max(axis=1) < 1e-6
    return computed | (np.linalg.norm((reduced - np.rint(reduced)) @ basis, axis=1) > artefact_radius(phonons))
