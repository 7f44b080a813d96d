"""The speeds of sound by two routes: from the interpolated phonons, and from the elastic tensor."""

from collections.abc import Mapping

import numpy as np

from ...engine.arrays import Array
from ..units import ATOMIC_UNIT_IN
from .interpolation import Phonons, signed_root

_DIRECTIONS = [(1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 1, 0), (1, 0, 1), (0, 1, 1), (1, 1, 1)]
_SMALL_Q = 2e-4  # 1/bohr


def distinct_directions(phonons: Phonons) -> Array:
    """Of the Cartesian axes and their diagonals, those that symmetry does not turn into each other."""
    kept: list[Array] = []
    for direction in np.array(_DIRECTIONS):
        images = phonons.mesh.group.momentum_maps @ direction
        if not any(abs(images - other).max(axis=1).min() < 1e-3 for other in kept):
            kept.append(direction)
    return np.array(kept)


def speeds_from_phonons(phonons: Phonons, directions: Array) -> Array:
    """[direction, branch] in m/s, ascending, and negative where unstable: the slopes of the acoustic branches."""
    return signed_root(np.linalg.eigvalsh(_acoustic_matrices(phonons, directions).real)) * ATOMIC_UNIT_IN["m/s"]


def speeds_from_elasticity(phonons: Phonons, values: Mapping[str, Array], directions: Array) -> Array:
    """The same from Christoffel's equation, with `values` in their public units; of `phonons` only the density is used.

    ρv² u_α = [n_γ n_δ C_αγβδ + δ_αβ n·σ·n + 4π (n·e·n)_α (n·e·n)_β/(n·ε⁰·n)] u_β, with relaxed ions throughout.
    """
    n = _unit(directions)
    stiffness = np.einsum("ng,agbd,nd->nab", n, values["elastic_relaxed"] / ATOMIC_UNIT_IN["GPa"], n)
    stiffness += np.einsum("ng,gd,nd,ab->nab", n, values["stress"], n, np.eye(3))
    charge = np.einsum("ng,gad,nd->na", n, values["piezoelectric_relaxed"] / ATOMIC_UNIT_IN["C/m^2"], n)
    screening = np.einsum("ng,gd,nd->n", n, values["dielectric_static"], n)
    stiffness += 4 * np.pi * np.einsum("na,nb,n->nab", charge, charge, 1 / screening)
    density = phonons.masses.sum() / phonons.crystal.volume
    return signed_root(np.linalg.eigvalsh(stiffness) / density) * ATOMIC_UNIT_IN["m/s"]


def artefact_radius(phonons: Phonons) -> float:
    """The |q| in 1/bohr within which the interpolation alone may make a sound wave look unstable.

    No net force acts on a strained cell, so ω² has no term linear in q. Force constants that are cut off at the
    supercell miss that rule where the point group lets them, as in wurtzite, and then ω² = v²q² ± λq.
    """
    matrices = _acoustic_matrices(phonons, np.array(_DIRECTIONS))
    slowest = np.linalg.eigvalsh(matrices.real).min()
    linear = _SMALL_Q * np.linalg.norm(matrices.imag, 2, axis=(1, 2)).max()
    return float(2 * linear / slowest) if slowest > 0 else 0.0


def _acoustic_matrices(phonons: Phonons, directions: Array) -> Array:
    """Φ/(M q²) for a rigid translation that the atoms follow freely. Its real part is even in q."""
    atoms = len(phonons.crystal)
    qpoints = _SMALL_Q * _unit(directions) @ np.linalg.inv(phonons.crystal.reciprocal)
    basis = np.kron(np.linalg.svd(np.ones((1, atoms)))[2], np.eye(3))  # the translations come first
    matrices = basis @ phonons.dynamical_matrices(qpoints).reshape(-1, 3 * atoms, 3 * atoms) @ basis.T
    relaxation = matrices[:, :3, 3:] @ np.linalg.pinv(matrices[:, 3:, 3:], hermitian=True) @ matrices[:, 3:, :3]
    return (matrices[:, :3, :3] - relaxation) / (phonons.masses.mean() * _SMALL_Q**2)


def _unit(directions: Array) -> Array:
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)
