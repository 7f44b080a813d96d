"""Sums over the whole zone: the density of states, and the harmonic free energy."""

import math

import numpy as np

from ...engine.arrays import Array
from ..units import HARTREE_IN_EV, HARTREE_IN_INVERSE_CM
from .qmesh import QMesh

THERMAL = ("free_energy", "entropy", "heat_capacity")

_SPACING = {3: 0.035, 2: 0.01}  # 1/bohr, by the number of dimensions
_BINS = 600
_WIDTH_IN_BINS = 3
_AT_REST = 0.01  # cm⁻¹; below it a mode is a translation, or unstable
_GAS_CONSTANT, _FARADAY = 8.314462618, 96485.33212  # J/(K mol), C/mol


def dense_mesh(mesh: QMesh) -> QMesh:
    """An even multiple of the mesh: it holds the computed points, and the centres of the zone's faces."""
    steps = (mesh.crystal.reciprocal / mesh.counts[:, None])[mesh.periodic]
    spacing = np.linalg.det(steps @ steps.T) ** (0.5 / len(steps))
    factor = 2 * math.ceil(spacing / _SPACING[len(steps)] / 2)
    return QMesh(mesh.cell, np.where(mesh.periodic, factor * mesh.counts, 1).tolist())


def density_of_states(frequencies: Array, weights: Array) -> tuple[Array, Array, float]:
    """Frequencies, the states per unit of frequency at each, and the width σ of the Gaussian broadening.

    `weights` has the shape of `frequencies`.
    """
    lowest, highest = min(frequencies.min(), 0), frequencies.max()
    margin = 0.03 * (highest - lowest)
    counts, edges = np.histogram(frequencies, _BINS, (lowest - margin, highest + margin), weights=weights)
    gaussian = np.exp(-((np.arange(-5 * _WIDTH_IN_BINS, 5 * _WIDTH_IN_BINS + 1) / _WIDTH_IN_BINS) ** 2) / 2)
    step = edges[1] - edges[0]
    return edges[:-1] + step / 2, np.convolve(counts, gaussian / gaussian.sum(), "same") / step, _WIDTH_IN_BINS * step


def thermodynamics(frequencies: Array, weights: Array, temperatures: Array) -> dict[str, Array]:
    """Of a mole of cells: F in kJ/mol, and S and C_V in J/(K mol). `weights` has one entry a q-point.

    With x = ħω/kT, a mode has F = ħω/2 + kT ln(1 − e⁻ˣ), S/k = x/(eˣ − 1) − ln(1 − e⁻ˣ) and C/k = x² eˣ/(eˣ − 1)².
    """
    moving = frequencies > _AT_REST
    quanta = frequencies[moving] / HARTREE_IN_INVERSE_CM * HARTREE_IN_EV * _FARADAY  # J/mol
    shares, rows = np.broadcast_to(weights[:, None], moving.shape)[moving], []
    for thermal in _GAS_CONSTANT * temperatures:
        x = quanta / np.maximum(thermal, quanta / 700)
        logarithm, occupation = np.log(-np.expm1(-x)), 1 / np.expm1(x)
        terms = quanta / 2 + thermal * logarithm, x * occupation - logarithm, x**2 * occupation * (1 + occupation)
        rows.append([shares @ term for term in terms])
    columns = np.array(rows) * [1e-3, _GAS_CONSTANT, _GAS_CONSTANT]
    return dict(zip(THERMAL, columns.T, strict=True))
