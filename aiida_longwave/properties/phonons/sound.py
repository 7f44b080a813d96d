"""The acoustic branches near Γ: the speeds of sound by two routes, and the bending stiffness of a sheet."""

import numpy as np

from ...engine.arrays import Array
from ..units import ATOMIC_UNIT_IN
from .interpolation import Phonons, signed_root
from .long_waves import LongWaves
from .qmesh import QMesh

_DIRECTIONS = [(1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 1, 0), (1, 0, 1), (0, 1, 1), (1, 1, 1)]
_SMALL_Q, _BENDING_Q = 2e-4, 3e-3  # 1/bohr


def distinct_directions(mesh: QMesh) -> Array:
    """The Cartesian axes and their diagonals, or a sheet's own, but none that symmetry turns into another."""
    kept: list[Array] = []
    for direction in np.array([(1, 0), (0, 1), (1, 1)]) @ mesh.axes if mesh.sheet else np.array(_DIRECTIONS):
        images = mesh.group.momentum_maps @ direction
        if not any(abs(images - other).max(axis=1).min() < 1e-3 for other in kept):
            kept.append(direction)
    return np.array(kept)


def speeds_from_phonons(phonons: Phonons, directions: Array) -> Array:
    """[direction, branch] in m/s, ascending, and negative where unstable: the slopes of the acoustic branches."""
    near, far = (_acoustic_matrices(phonons, directions, length).real for length in (_SMALL_Q, 2 * _SMALL_Q))
    squares = np.linalg.eigvalsh((4 * near - far) / 3) / phonons.masses.sum()
    return signed_root(squares) * ATOMIC_UNIT_IN["m/s"]


def speeds_from_elasticity(long_waves: LongWaves, directions: Array) -> Array:
    """The same from Christoffel's equation, with relaxed ions. The field of a long wave in a sheet vanishes.

    ρv² u_α = [n_γ n_δ C_αγβδ + δ_αβ n·σ·n + 4π (n·e·n)_α (n·e·n)_β/(n·ε⁰·n)] u_β
    """
    n, values, sheet = _unit(directions), long_waves.values, long_waves.sheet
    stiffness = np.einsum("ng,gd,nd,ab->nab", n, long_waves.stress, n, np.eye(3))
    if sheet:
        elastic = values["elastic_2d_relaxed"] / ATOMIC_UNIT_IN["N/m"] / sheet.height
    else:
        elastic = values["elastic_relaxed"] / ATOMIC_UNIT_IN["GPa"]
        charge = np.einsum("ng,gad,nd->na", n, values["piezoelectric_relaxed"] / ATOMIC_UNIT_IN["C/m^2"], n)
        screening = np.einsum("ng,gd,nd->n", n, values["dielectric_static"], n)
        stiffness += 4 * np.pi * np.einsum("na,nb,n->nab", charge, charge, 1 / screening)
    stiffness += np.einsum("ng,agbd,nd->nab", n, elastic, n)
    density = long_waves.masses.sum() / long_waves.cell.volume
    return signed_root(np.linalg.eigvalsh(stiffness) / density) * ATOMIC_UNIT_IN["m/s"]


def bending_stiffness(phonons: Phonons, directions: Array) -> Array:
    """D in eV, for each direction in a sheet: the flexural branch has ρω² = σq² + Dq⁴."""
    sheet, lengths = phonons.mesh.sheet, _BENDING_Q * np.arange(1, 4)  # the third takes out the term in q⁶
    assert sheet is not None
    compliances = np.linalg.inv([_acoustic_matrices(phonons, directions, length) for length in lengths])
    slopes = np.polynomial.polynomial.polyfit(lengths**2, 1 / (compliances @ sheet.normal @ sheet.normal).real, 2)[1]
    return slopes * sheet.height / sheet.crystal.volume * ATOMIC_UNIT_IN["eV"]


def artefact_radius(phonons: Phonons) -> float:
    """The |q| in 1/bohr within which an interpolation without constraints may make a sound wave look unstable.

    No net force acts on a strained cell, so ω² has no term linear in q. Force constants that are cut off at the
    supercell miss that rule where the point group lets them, as in wurtzite, and then ω² = v²q² ± λq. In a sheet they
    also give the flexural branch a false tension.
    """
    mesh = phonons.mesh
    if phonons.constrained:
        return 0.0
    if mesh.sheet:
        return float((np.linalg.norm(mesh.crystal.reciprocal, axis=1) / mesh.counts)[mesh.periodic].max())
    matrices = _acoustic_matrices(phonons, np.array(_DIRECTIONS), _SMALL_Q)
    slowest = np.linalg.eigvalsh(matrices.real).min()
    linear = _SMALL_Q * np.linalg.norm(matrices.imag, 2, axis=(1, 2)).max()
    return float(2 * linear / slowest) if slowest > 0 else 0.0


def _acoustic_matrices(phonons: Phonons, directions: Array, length: float) -> Array:
    """Σ_κκ′ Φ/q² for a rigid translation that the atoms follow freely. Its real part is even in q."""
    atoms, constants = len(phonons.crystal), phonons.force_constants
    qpoints = length * _unit(directions) @ np.linalg.inv(phonons.mesh.crystal.reciprocal)
    at = constants.without_field if phonons.mesh.sheet else constants.at  # a sheet's field adds only higher powers of q
    basis = np.kron(np.linalg.svd(np.ones((1, atoms)))[2], np.eye(3))  # the translations come first
    matrices = basis @ at(qpoints).reshape(-1, 3 * atoms, 3 * atoms) @ basis.T
    relaxation = matrices[:, :3, 3:] @ np.linalg.pinv(matrices[:, 3:, 3:], hermitian=True) @ matrices[:, 3:, :3]
    return (matrices[:, :3, :3] - relaxation) * atoms / length**2


def _unit(directions: Array) -> Array:
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)
