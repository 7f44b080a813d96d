"""Fourier interpolation of the force constants, with their long range taken out and put back.

A mesh fixes a force constant only as a sum over the images of its atom in the supercell. The nearest images share it
(Wigner-Seitz weights), which gets the slopes at Γ wrong. Where those are known, the least change Σ δc² |d|^p that
makes them right is added. It sums to zero over each set of images, so the matrices on the mesh stay as they are.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from ...engine.arrays import Array
from ...engine.terms.multipoles import LongRange, lattice_points, shortest_basis
from .qmesh import QMesh, with_cell_phases

_SAME_DISTANCE = 1e-5  # bohr
_STEEPNESS = 20  # p
_STEP = 5e-4  # 1/bohr


class Slopes(NamedTuple):
    """Of a Φ(q) that is smooth at Γ: Φ(q) = Φ(0) − i first·q + …, and Σ_κκ′ Φ(q) = … + q·second·q + …"""

    first: Array  # [κ, α, κ′, β, γ]
    second: Array  # [α, β, γ, δ], symmetric in γδ

    @classmethod
    def of(cls, matrices: Callable[[Array], Array], axes: Array) -> "Slopes":
        """By differences of fourth order along the orthonormal `axes`. `matrices` gets Cartesian q, and never 0."""
        pairs = np.vstack([(axes[:, None] + sign * axes).reshape(-1, 3) for sign in (1, -1)])
        moved, curvatures = pairs.any(axis=1), np.zeros((len(pairs), 3, 3))
        even = [matrices(n * _STEP * pairs[moved]).real.sum(axis=(1, 3)) for n in (1, 2, 3)]
        curvatures[moved] = (-13 * even[0] + 16 * even[1] - 3 * even[2]) / (24 * _STEP**2)
        plus, minus = curvatures.reshape(2, len(axes), len(axes), 3, 3)
        odd = (matrices(2 * _STEP * axes) - 8 * matrices(_STEP * axes)).imag / (6 * _STEP)
        return cls(np.tensordot(odd, axes, (0, 0)), np.einsum("ijab,ig,jd->abgd", (plus - minus) / 4, axes, axes))

    def less(self, other: "Slopes") -> "Slopes":
        return Slopes(self.first - other.first, self.second - other.second)


class ForceConstants:
    """A short-ranged part in real space, and the multipoles' sum over G. `matrices` are at every point of the mesh.

    `slopes` are those that the matrices shall have without the macroscopic field.
    """

    def __init__(self, mesh: QMesh, matrices: Array, long_range: LongRange, slopes: Slopes | None = None) -> None:
        self._crystal, self._long_range = mesh.crystal, long_range
        smooth = with_cell_phases(mesh.crystal, mesh.points, matrices - long_range.matrices(mesh.points))
        by_cell = np.fft.fftn(smooth.reshape(*mesh.counts, *smooth.shape[1:]), axes=(0, 1, 2), norm="forward").real
        images = _Images(mesh)
        constants = by_cell[tuple((images.cells % mesh.counts).T)] * images.shares[:, :, None, :, None]
        if slopes is not None:
            rest = Slopes.of(lambda q: long_range.without_field(q @ np.linalg.inv(mesh.crystal.reciprocal)), mesh.axes)
            constants += images.least_change(slopes.less(rest).less(images.slopes(constants)))
        used = constants.any(axis=(1, 2, 3, 4))
        self.cells, self.constants = images.cells[used], constants[used]

    def at(self, qpoints: Array, directions: Array | None = None) -> Array:
        return self._short_range(qpoints) + self._long_range.matrices(qpoints, directions)

    def without_field(self, qpoints: Array) -> Array:
        """Near Γ, where it is smooth."""
        return self._short_range(qpoints) + self._long_range.without_field(qpoints)

    def _short_range(self, qpoints: Array) -> Array:
        smooth = np.tensordot(np.exp(2j * np.pi * qpoints @ self.cells.T), self.constants, 1)
        return with_cell_phases(self._crystal, -qpoints, smooth)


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


class _Images:
    """The atoms κ′ of the `cells` around each atom κ, as arrays [cell, κ, κ′]; in sets that the mesh confuses."""

    def __init__(self, mesh: QMesh) -> None:
        crystal, self._axes = mesh.crystal, mesh.axes
        vectors, counts = crystal.lattice[mesh.periodic], mesh.counts[mesh.periodic]
        between = (crystal.positions - crystal.positions[:, None]) @ mesh.axes.T @ mesh.axes
        longest = np.linalg.norm(shortest_basis(vectors), axis=1).max()
        farthest = np.linalg.norm(shortest_basis(counts[:, None] * vectors)) / 2  # no nearest image lies beyond
        points = lattice_points(vectors, farthest + 1.01 * longest + np.linalg.norm(between, axis=2).max())
        self.cells = np.rint(points @ np.linalg.inv(crystal.lattice)).astype(int)
        self._sets = np.ravel_multi_index(tuple(self.cells.T), tuple(mesh.counts), mode="wrap")
        self._offsets = points[:, None, None] + between
        distances = np.linalg.norm(self._offsets, axis=3)
        least = np.full((len(mesh.points), *between.shape[:2]), np.inf)
        np.minimum.at(least, self._sets, distances)
        nearest = distances < least[self._sets] + _SAME_DISTANCE
        self.shares = nearest / self._sum_of_set(1.0 * nearest)
        within = distances < least.max() + 1.001 * longest
        self._weights = within * np.maximum(distances / least.max(initial=longest), 0.01) ** -float(_STEEPNESS)

    def slopes(self, constants: Array) -> Slopes:
        d = self._offsets
        second = np.tensordot(constants[..., None] * d[:, :, None, :, None], d, ((0, 1, 3), (0, 1, 2)))
        return Slopes(-np.einsum("rkalb,rklg->kalbg", constants, d), -second / 2)

    def least_change(self, missing: Slopes) -> Array:
        """δc[cell, κ, α, κ′, β], with a Lagrange multiplier for each slope."""
        axes, d, weights = self._axes, self._offsets @ self._axes.T, self._weights[..., None]
        rows, columns = np.array(list(combinations_with_replacement(range(len(axes)), 2))).T
        terms = np.concatenate([-d, -d[..., rows] * d[..., columns] / 2], axis=3)
        terms -= self._sum_of_set(self.shares[..., None] * terms)  # first, or rounding spoils the largest weights
        terms -= self._sum_of_set(weights * terms) / self._sum_of_set(weights)
        overlaps = np.einsum("rkli,rklj->klij", weights * terms, terms)
        first = np.einsum("kalbg,ig->kliab", missing.first, axes).reshape(*d.shape[1:], 9)
        second = np.einsum("abgd,ig,id->iab", missing.second, axes[rows], axes[columns]).reshape(-1, 9)
        # The first slopes belong to one pair of atoms each, and are eliminated pair by pair.
        own, shared = slice(len(axes)), slice(len(axes), None)
        alone, coupled = (np.linalg.solve(overlaps[..., own, own], x) for x in (first, overlaps[..., own, shared]))
        common = np.linalg.solve(
            (overlaps[..., shared, shared] - overlaps[..., shared, own] @ coupled).sum(axis=(0, 1)),
            second - (overlaps[..., shared, own] @ alone).sum(axis=(0, 1)),
        )
        change = np.einsum("rkli,klix->rklx", terms[..., own], alone - coupled @ common) + terms[..., shared] @ common
        return (weights * change).reshape(*d.shape[:3], 3, 3).swapaxes(2, 3)

    def _sum_of_set(self, values: Array) -> Array:
        total = np.zeros((self._sets.max() + 1, *values.shape[1:]))
        np.add.at(total, self._sets, values)
        return total[self._sets]
