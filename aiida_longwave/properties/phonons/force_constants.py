"""Fourier interpolation of the force constants, with their long range taken out and put back."""

import numpy as np

from ...engine.arrays import Array
from .long_range import LongRange, Multipoles, shortest_basis
from .qmesh import QMesh, with_cell_phases

_SAME_DISTANCE = 1e-5  # bohr


class ForceConstants:
    """A short-ranged part in real space, and the multipoles' sum over G. `matrices` are at every point of the mesh."""

    def __init__(self, mesh: QMesh, matrices: Array, multipoles: Multipoles) -> None:
        self._crystal = crystal = mesh.crystal
        self._long_range = LongRange(crystal, multipoles)
        smooth = with_cell_phases(crystal, mesh.points, matrices - self._long_range.matrices(mesh.points))
        by_cell = np.fft.fftn(smooth.reshape(*mesh.counts, *smooth.shape[1:]), axes=(0, 1, 2), norm="forward").real
        self.cells, weights = _wigner_seitz_weights(mesh)
        self._constants = by_cell[tuple((self.cells % mesh.counts).T)] * weights[:, :, None, :, None]

    def at(self, qpoints: Array, directions: Array | None = None) -> Array:
        smooth = np.tensordot(np.exp(2j * np.pi * qpoints @ self.cells.T), self._constants, 1)
        return with_cell_phases(self._crystal, -qpoints, smooth) + self._long_range.matrices(qpoints, directions)


def with_acoustic_sum_rule(matrices: Array) -> Array:
    """Each atom's force on itself takes up the excess, which the grid of exchange and correlation puts there.

    That can mend only the symmetric part. What is left in a crystal of low symmetry is projected out at Γ.
    """
    atoms = matrices.shape[1]
    corrected = matrices - np.einsum("kl,kab->kalb", np.eye(atoms), matrices[0].real.sum(axis=2))
    corrected = (corrected + corrected.transpose(0, 3, 4, 1, 2).conj()) / 2
    corrected[0] -= corrected[0].mean(axis=0, keepdims=True)
    corrected[0] -= corrected[0].mean(axis=2, keepdims=True)
    return corrected


def _wigner_seitz_weights(mesh: QMesh) -> tuple[Array, Array]:
    """Cells R, and weights[R, κ, κ′]: the images of κ′ in the supercell that are nearest to κ share its constant."""
    crystal, atoms = mesh.crystal, len(mesh.crystal)
    supercell = shortest_basis(mesh.counts[:, None] * crystal.lattice)
    images = (np.indices((5, 5, 5)).reshape(3, -1).T - 2) @ supercell
    origins = (mesh.points * mesh.counts) @ crystal.lattice
    cells, pairs, shares = [], [], []
    for first, second in np.ndindex(atoms, atoms):
        between = crystal.positions[second] - crystal.positions[first]
        offsets = origins + between
        offsets = (offsets - np.rint(offsets @ np.linalg.inv(supercell)) @ supercell)[:, None] + images
        distances = np.linalg.norm(offsets, axis=2)
        nearest = distances < distances.min(axis=1, keepdims=True) + _SAME_DISTANCE
        cells.append(np.rint((offsets[nearest] - between) @ np.linalg.inv(crystal.lattice)).astype(int))
        shares.append((nearest / nearest.sum(axis=1, keepdims=True))[nearest])
        pairs.append(np.full(nearest.sum(), first * atoms + second))
    distinct, rows = np.unique(np.vstack(cells), axis=0, return_inverse=True)
    weights = np.zeros((len(distinct), atoms * atoms))
    weights[rows.ravel(), np.concatenate(pairs)] = np.concatenate(shares)
    return distinct, weights.reshape(-1, atoms, atoms)
