"""Displacements of atoms, modulated by exp(iq·R_lκ) with the atom's own position.

local and core:   −i (G + q)_β f_κ(|G + q|) exp(−iG·τ_κ)/Ω
separable:        −i [ (K + q)_β V_κ(k + q, k) − V_κ(k + q, k) K_β ]
"""

from collections.abc import Iterator

import numpy as np

from ..arrays import Array
from ..model import AtomicFields
from ..system.symmetry import LittleGroup
from ..terms.series import times_momentum
from .base import Fields, Orbitals, Perturbation


class Displacements(Perturbation):
    """Each of `moves` is an atom and the rows of directions in which it moves; by default all, along x, y and z."""

    axes = "ax"

    def __init__(self, atoms: AtomicFields, moves: list[tuple[int, Array]] | None = None) -> None:
        self.sphere, self._atoms = atoms.sphere, atoms
        self._moves = moves or [(atom, np.eye(3)) for atom in range(len(atoms.sphere.crystal))]
        units = np.eye(len(atoms.sphere.crystal))
        self._patterns = np.vstack([np.kron(units[atom], directions) for atom, directions in self._moves]).T
        self.count = self._patterns.shape[1]

    def representation(self, group: LittleGroup) -> Array:
        return np.linalg.pinv(self._patterns) @ self._images(group)

    def keeps_set(self, group: LittleGroup) -> Array:
        """Which operations turn these displacements into combinations of themselves."""
        return abs(self._patterns @ self.representation(group) - self._images(group)).max(axis=(1, 2)) < 1e-6

    def as_indices(self, tensor: Array) -> Array:
        return tensor.reshape(-1, 3, *tensor.shape[1:])

    def act(self, orbitals: Orbitals) -> Array:
        (value,), (weighted,) = orbitals.projectors.project(orbitals.states, 1, 0)
        end, states = orbitals.shifted_projectors, orbitals.states
        result, start = np.empty((self.count, states.shape[1], end.momenta.shape[1]), states.dtype).swapaxes(1, 2), 0
        for atom, moved in self._moves:
            directions, rows = moved.astype(states.dtype), end.atoms[atom]
            along, part = (directions @ end.momenta)[..., None], result[start : start + len(moved)]
            np.multiply(along, end.expand(-1j * value, 0, rows), out=part)
            part += end.expand(1j * np.tensordot(directions, weighted, 1), 0, rows)
            start += len(moved)
        return result

    def act_with_gradient(self, orbitals: Orbitals) -> Array:
        projectors, states = orbitals.projectors, orbitals.states
        (value,), (weighted,) = projectors.project(states, 1, 0)
        k = projectors.momenta[..., None].astype(states.dtype)
        result = np.empty((len(projectors.atoms), 3, 3, *states.shape[::-1]), states.dtype).swapaxes(3, 4)
        for rows, part in zip(projectors.atoms, result, strict=True):
            lower, upper = (projectors.expand(-1j * value, order, rows) for order in (0, 1))
            np.add(
                times_momentum(lower, upper, 1, k), projectors.expand(1j * weighted, 1, rows), out=part.swapaxes(0, 1)
            )
        return result.reshape(-1, 3, *states.shape)

    def fields(self) -> Iterator[Fields]:
        for atom, directions in self._moves:
            local, core = (directions @ f.atom(atom).displaced(0) for f in (self._atoms.local, self._atoms.core))
            yield from map(Fields, local, core)

    def field_gradients(self) -> Iterator[Fields]:
        for atom, _ in self._moves:
            local, core = (f.atom(atom).displaced(1) for f in (self._atoms.local, self._atoms.core))
            yield from (Fields(local[gamma, beta], core[gamma, beta]) for beta, gamma in np.ndindex(3, 3))

    def density_guess(self) -> Array:
        return np.vstack([moved @ self._atoms.valence.atom(atom).displaced(0) for atom, moved in self._moves])

    def _images(self, group: LittleGroup) -> Array:
        """The patterns after each operation. They gain a phase where q is not zero."""
        positions, moved_q = self.sphere.crystal.positions, group.momentum_maps @ group.q
        angles = (moved_q - group.q) @ positions.T - (moved_q * group.translations).sum(axis=1, keepdims=True)
        phases = np.ones(angles.shape) if self.sphere.real else np.exp(1j * angles)
        images = [
            np.kron(phase[:, None] * np.eye(len(positions))[:, permutation], rotation) @ self._patterns
            for phase, permutation, rotation in zip(phases, group.permutations, group.rotations, strict=True)
        ]
        return np.array(images)
