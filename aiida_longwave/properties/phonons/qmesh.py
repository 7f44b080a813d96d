"""A mesh of wavevectors centred on Γ, and the symmetry that fills it from its irreducible points."""

from collections.abc import Sequence
from functools import cached_property, reduce
from itertools import product

import numpy as np

from ...engine.arrays import Array
from ...engine.errors import InputError
from ...engine.system.crystal import Crystal
from ...engine.system.symmetry import LittleGroup, SpaceGroup
from ...engine.system.vacuum import Vacuum
from ...engine.terms.multipoles import shortest_basis

_ON_THE_MESH = 1e-6


class QMesh:
    """`points` are n/counts, in the order of `numpy.indices`, and reduced in `crystal`.

    That is the `cell` itself, unless it holds a sheet. Then it is the upright cell, and all points lie in the plane.
    """

    def __init__(self, cell: Crystal, counts: Sequence[int]) -> None:
        self.cell, self.counts, self.sheet = cell, np.array(counts, dtype=int), Vacuum.of(cell).sheet
        self.crystal = crystal = self.sheet.upright if self.sheet else cell
        self.periodic, self.axes = np.full(3, True), np.eye(3)  # lattice vectors; orthonormal directions
        if self.sheet:
            self.periodic = abs(crystal.lattice @ self.sheet.normal) < self.sheet.height / 2
            self.axes = np.linalg.qr(crystal.lattice[self.periodic].T)[0].T
            if (self.counts[~self.periodic] != 1).any():
                flat = " ".join(map(str, np.where(self.periodic, self.counts, 1)))
                raise InputError(f"the q-mesh of a sheet has one point along its normal, as {flat} has")
        self.points = np.indices(tuple(self.counts)).reshape(3, -1).T / self.counts
        self.group = LittleGroup.of(SpaceGroup.of(crystal), crystal.lattice, np.zeros(3))
        # q @ turn is the image of a reduced q.
        self._turns = np.rint(crystal.reciprocal @ self.group.momentum_maps.mT @ np.linalg.inv(crystal.reciprocal))

    def from_cell(self, qpoints: Array) -> Array:
        if not self.sheet:
            return qpoints
        return qpoints @ self.cell.reciprocal @ self.sheet.plane @ np.linalg.inv(self.crystal.reciprocal)

    def to_cell(self, points: Array) -> Array:
        """For a sheet the point nearest to Γ: at any other, slanting images are out of phase."""
        if not self.sheet:
            return points
        return (self.shortest(points) @ np.linalg.inv(self.cell.reciprocal)).round(14) + 0.0

    def shortest(self, points: Array, steps: Array | int = 1) -> Array:
        """The shortest Cartesian q + G of each point; or the same for the finer lattice with these `steps` in a G."""
        basis = shortest_basis((self.crystal.reciprocal.T / steps).T[self.periodic])
        q = points @ self.crystal.reciprocal
        around = np.array(list(product((0, -1, 1), repeat=len(basis))))
        images = q[:, None] - (np.rint(q @ np.linalg.pinv(basis))[:, None] + around) @ basis
        return images[np.arange(len(q)), np.linalg.norm(images, axis=2).round(9).argmin(axis=1)]

    def holds(self, points: Array) -> Array:
        return self._indices(points) >= 0

    @property
    def is_primitive(self) -> bool:
        pure_translations = abs(self.group.rotations - np.eye(3)).max(axis=(1, 2)) < 1e-3
        return bool((pure_translations & (self.group.signs > 0)).sum() == 1)

    @property
    def is_symmetric(self) -> bool:
        return bool(self.holds(np.diag(1 / self.counts) @ self._turns).all())

    def irreducible(self) -> tuple[Array, Array]:
        """One point of each star, Γ first, and the share of the mesh that each stands for."""
        first, sizes = np.unique(self._first_of_star, return_counts=True)
        points = self.points[first]
        return points - (points > 0.5), sizes / len(self.points)

    def unfold(self, qpoints: Array, matrices: Array) -> Array:
        """The dynamical matrix at every point, from `matrices` at `qpoints`."""
        total = np.zeros((len(self.points), *matrices.shape[1:]), dtype=complex)
        visits, group = np.zeros(len(self.points)), self.group
        for turn, rotation, permutation, sign in zip(
            self._turns, group.rotations, group.permutations, group.signs, strict=True
        ):
            indices = self._indices(qpoints @ turn)
            kept, source = indices >= 0, np.argsort(permutation)
            turned = np.einsum("ac,qkcld,bd->qkalb", rotation, matrices[kept], rotation, optimize=True)
            turned = (turned if sign > 0 else turned.conj())[:, source][:, :, :, source]
            np.add.at(total, indices[kept], with_cell_phases(self.crystal, qpoints[kept] @ turn, turned))
            np.add.at(visits, indices[kept], 1)
        if not visits.all():
            raise InputError(
                f"the dynamical matrices do not fill the q-mesh: {self.points[visits.argmin()]} is missing"
            )
        return with_cell_phases(self.crystal, -self.points, total / visits[:, None, None, None, None])

    @cached_property
    def _first_of_star(self) -> Array:
        first = np.arange(len(self.points))
        for turn in np.unique(self._turns, axis=0):
            images = self._indices(self.points @ turn)
            first = np.where(images >= 0, np.minimum(first, images), first)
        return first

    def _indices(self, qpoints: Array) -> Array:
        """−1 for a point off the mesh."""
        steps = qpoints * self.counts
        whole = np.rint(steps).astype(int)
        indices = np.ravel_multi_index(tuple(np.moveaxis(whole, -1, 0)), tuple(self.counts), mode="wrap")
        return np.where(reduce(np.maximum, np.moveaxis(abs(steps - whole), -1, 0)) < _ON_THE_MESH, indices, -1)


def with_cell_phases(crystal: Crystal, qpoints: Array, matrices: Array) -> Array:
    """From displacements exp(iq·(R + τ_κ)) to exp(iq·R), which makes Φ periodic in q. With −q it goes back."""
    phases = np.exp(2j * np.pi * qpoints @ crystal.reduced_positions.T)
    return matrices * phases[:, :, None, None, None] * phases.conj()[:, None, None, :, None]
