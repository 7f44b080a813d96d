"""Phonons at the differences of the fine mesh. Each star of q is solved once, when it is first asked for."""

from collections.abc import Mapping

import numpy as np

from ..arrays import Array
from ..terms.multipoles import LongRange, Multipoles
from .fine_mesh import FineMesh, in_first_zone

_LEAST_FREQUENCY = 1e-7  # Ha
_USUAL_COUPLING = 0.04  # Ha; atoms × |g|²/ω, for a deformation potential of 5 eV or an optical one of 5 eV/Å


class Modes:
    """`lattice` has the `masses`, and the `force_constants` of short range towards the atoms of the `cells`."""

    def __init__(self, mesh: FineMesh, lattice: Mapping[str, Array], multipoles: Multipoles) -> None:
        self._mesh, self._lattice, self._long_range = mesh, lattice, LongRange(mesh.crystal, multipoles)
        self._short, size = mesh.crystal.with_short_lattice(), 3 * len(mesh.crystal)
        self._entries = np.zeros(mesh.size, np.int32)  # by label: row × operations + operation; row 0 is unused
        self._points, self._moves = np.zeros((1, 3), int), np.zeros((1, size, size), np.complex64)
        self._frequencies, self._guesses = np.ones((1, size)), np.ones((1, size))

    def estimates(self, points: Array) -> tuple[Array, Array]:
        """ω, and a rough |g|², as [q, mode]."""
        rows = self._find(points)[0]
        return self._frequencies[rows], self._guesses[rows]

    def couplings(self, points: Array, by_atom: Array) -> Array:
        """g[q, mode], from the couplings [q, κ, β] to each atom's displacement."""
        mesh, (rows, operations) = self._mesh, self._find(points)
        umklapp = (points - (self._points[rows, None] @ mesh.turns[operations])[:, 0]) @ mesh.steps
        by_atom = by_atom * np.exp(-1j * umklapp @ mesh.crystal.positions.T)[..., None]
        # The couplings are turned back, which is less work than turning the modes.
        back = np.take_along_axis(by_atom, mesh.group.permutations[operations][..., None], 1)
        back = (back @ mesh.group.rotations[operations]).reshape(len(points), 1, -1)
        return (np.where(mesh.group.signs[operations, None, None] > 0, back, back.conj()) @ self._moves[rows])[:, 0]

    def solve(self, q: Array) -> tuple[Array, Array]:
        """ω[q, mode], and the zero-point motion e/√(2Mω) as [q, 3κ + β, mode], at Cartesian wavevectors."""
        crystal, lattice = self._mesh.crystal, self._lattice
        phases, roots = np.exp(1j * q @ crystal.positions.T), np.sqrt(lattice["masses"]).repeat(3)
        matrices = np.tensordot(np.exp(1j * q @ (lattice["cells"] @ crystal.lattice).T), lattice["force_constants"], 1)
        matrices *= phases.conj()[:, :, None, None, None] * phases[:, None, None, :, None]
        matrices += self._long_range.matrices(q @ np.linalg.inv(crystal.reciprocal))
        squares, vectors = np.linalg.eigh(matrices.reshape(len(q), len(roots), -1) / np.outer(roots, roots))
        frequencies = np.maximum(np.sqrt(abs(squares)), _LEAST_FREQUENCY)
        return frequencies, vectors / (roots[:, None] * np.sqrt(2 * frequencies)[:, None])

    def _find(self, points: Array) -> tuple[Array, Array]:
        mesh, labels = self._mesh, self._mesh.labels(points)
        if (missing := self._entries[labels] == 0).any():
            leaders = mesh.points(np.unique(mesh.stars(points[missing]).min(axis=0)))
            self._add(in_first_zone(self._short, leaders @ mesh.steps))
        return np.divmod(self._entries[labels], len(mesh.turns))

    def _add(self, q: Array) -> None:
        mesh, multipoles, points = self._mesh, self._long_range.multipoles, self._mesh.nearest(q)
        for g, labels in enumerate(mesh.stars(points)):
            self._entries[labels] = (len(self._points) + np.arange(len(q))) * len(mesh.turns) + g
        frequencies, moves = self.solve(q)
        coulomb = 4 * np.pi / (mesh.crystal.volume * multipoles.screening(q) + 1e-30)
        polar = coulomb[:, None] * (np.add(*multipoles.charges(q))[:, None] @ moves)[:, 0]
        guesses = abs(polar) ** 2 + _USUAL_COUPLING / len(mesh.crystal) * frequencies
        self._points, self._moves = (
            np.vstack([self._points, points]),
            np.vstack([self._moves, moves], dtype=np.complex64),
        )
        self._frequencies = np.vstack([self._frequencies, frequencies])
        self._guesses = np.vstack([self._guesses, guesses])
