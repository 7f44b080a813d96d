"""Bands anywhere in one valley, from a small eigenproblem (E. Shirley, Phys. Rev. B 54, 16464 (1996)).

The periodic parts of a valley's states span few dimensions. The basis grows by the exact states of any k-point at which
its own have too large a residual, so that every state that it returns has been checked.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..bands.eigenstates import solve_bands
from ..errors import NotConverged
from ..kernels.basis import Basis, PlaneWaves
from ..kernels.hamiltonian import Hamiltonian, LocalPotential
from ..model import Model
from ..terms.separable import Projectors, Separable

# An acoustic coupling is a small difference of large terms, and feels the error of a state at first order.
_RESIDUAL, _ROUGH_RESIDUAL = 5e-4, 0.05


def wide_projectors(model: Model) -> Separable:
    """For plane waves that are held fixed while k crosses the zone."""
    reach = np.sqrt(2 * model.settings.ecut) + np.linalg.norm(model.crystal.reciprocal, axis=1).sum() / 2
    return Separable(model.crystal, model.pseudos, reach, model.components)


class EdgeBands(NamedTuple):
    """From the gap outwards. For holes the energies and velocities have their signs turned."""

    energies: Array
    velocities: Array
    states: Array
    projectors: Projectors


class SmallBasis:
    """Keeps the plane waves of `centre`, so that bands are smooth. `sign` is 1 for electrons and −1 for holes."""

    def __init__(self, model: Model, separable: Separable, potential: Array, centre: Array, sign: int) -> None:
        self._model, self._sign = model, sign
        ecut, back_end = model.settings.ecut, model.basis.back_end
        self._basis = Basis(model.crystal, separable, back_end, ecut, model.bands, centre[None])
        self.waves, self._local = self._basis[0], LocalPotential(self._basis.box, model.sphere, potential, complex)
        self._count = model.bands + 2 * model.components * (sign > 0)
        self._space = self._images = np.zeros((len(self.waves.kinetic), 0), complex)
        self._add(self._exact(self.waves, None, 0)[1])

    def __len__(self) -> int:
        return self._space.shape[1]

    def at(self, k: Array, ceiling: float | None = None) -> EdgeBands:
        """The bands below `ceiling`; without one, those that touch the edge's own."""
        model, shift = self._model, k - self.waves.k
        waves = PlaneWaves(self._basis, k, self.waves.miller)
        projectors = waves.projectors(1, complex)
        amplitudes = projectors.project(self._space, 0, 0)[0][0]
        matrix = np.tensordot(np.append(1, shift), self._matrices, 1)
        matrix += amplitudes.conj().T @ (projectors.couplings * amplitudes)
        energies, mixtures = (part[..., : self._count] for part in np.linalg.eigh(matrix))
        energies, states = energies + shift @ shift / 2, self._space @ mixtures
        residuals = self._images @ mixtures + projectors.expand(amplitudes @ mixtures, 0)
        residuals += (waves.kinetic[:, None] - energies) * states
        beyond = self._beyond(energies, ceiling)
        allowed = np.minimum(_RESIDUAL + 0.15 * np.sqrt(beyond), _ROUGH_RESIDUAL)
        if self._sign > 0 and not beyond[-1]:
            self._count += model.components
            self._add(self._exact(waves, None, model.bands)[1])
            return self.at(k, ceiling)
        if (failed := np.linalg.norm(residuals, axis=0) > allowed).any():
            energies, states = self._exact(waves, states, int((allowed < _ROUGH_RESIDUAL).argmax()))
            self._add(states[:, failed])
        kept = np.flatnonzero(self._beyond(energies, ceiling) == 0)[:: self._sign]
        states = np.ascontiguousarray(states[:, kept])
        velocities = (waves.momenta @ abs(states) ** 2).T
        if len(kept):
            value, gradient = projectors.project(states, 0, 1)[0]
            velocities += 2 * (projectors.couplings * value.conj() * gradient).real.sum(axis=1).T
        return EdgeBands(self._sign * energies[kept], self._sign * velocities, states, projectors)

    def _beyond(self, energies: Array, ceiling: float | None) -> Array:
        """How far each band is from being wanted."""
        model, signed = self._model, self._sign * energies
        if ceiling is None:
            ceiling = signed[model.bands - (self._sign < 0) + self._sign * (model.components - 1)] + 1e-4
        own = (np.arange(len(energies)) >= model.bands) == (self._sign > 0)
        return np.where(own, np.maximum(signed - ceiling, 0), 1.0)

    def _exact(self, waves: PlaneWaves, guess: Array | None, rough: int) -> tuple[Array, Array]:
        pairs = solve_bands(Hamiltonian(waves, self._local), self._count, guess, _RESIDUAL / 8, 0.1, rough=rough)
        if not pairs.converged:
            raise NotConverged("the states of a valley did not converge")
        return pairs.values[: self._count], pairs.vectors[:, : self._count]

    def _add(self, states: Array) -> None:
        for least in (1e-6, 0.5):
            states, sizes, _ = np.linalg.svd(states - self._space @ (self._space.conj().T @ states), False)
            states = np.ascontiguousarray(states[:, sizes > least])
        if not states.size:
            return
        projectors, kinetic = self.waves.projectors(0, complex), self.waves.kinetic[:, None]
        separable = projectors.expand(projectors.project(states, 0, 0)[0][0], 0)
        local = Hamiltonian(self.waves, self._local)(states) - separable - kinetic * states
        self._space, self._images = np.hstack([self._space, states]), np.hstack([self._images, local])
        kets = [self._images + kinetic * self._space, *(self.waves.momenta[..., None] * self._space)]
        self._matrices = self._space.conj().T @ np.array(kets)
