"""The action of symmetry on states: (g u)(±SK) = u(K) exp(∓iSK·t), with u conjugated under time reversal.

A state of two components has its spin turned too.
"""

import numpy as np

from ..arrays import Array
from ..system.generators import Generators
from ..system.sphere import Sphere
from ..system.symmetry import LittleGroup
from ..terms.spin import on_spin, spin_turn
from .basis import PlaneWaves


class StateMaps:
    """The operations of `group` as maps from states of `source` to states of `target`."""

    def __init__(self, group: LittleGroup, source: PlaneWaves, target: PlaneWaves) -> None:
        self._group, self._target = group, target
        if source is target and len(group) == 1:  # most k-points of a phonon
            self._places, self.possible = [np.arange(len(source))], True
            return
        lattice, sphere = source.crystal.lattice.T / (2 * np.pi), Sphere(source.crystal, source.miller)
        momenta = target.momenta.T[:: target.components]
        self._places = [
            sphere.find(np.rint(momenta @ (matrix @ lattice) - source.k @ lattice).astype(int))
            for matrix in group.momentum_maps
        ]
        # Rounding may keep a plane wave on the surface of the sphere and drop its image.
        self.possible = len(source) == len(target) and all(places.max() < len(source) for places in self._places)

    def __call__(self, operation: int, states: Array) -> Array:
        turned = states.reshape(len(self._target), -1).take(self._places[operation], axis=0).reshape(states.shape)
        if reverses_time := self._group.signs[operation] < 0:
            np.conjugate(turned, out=turned)
        if self._target.components > 1:
            turned = on_spin(spin_turn(self._group.rotations[operation], reverses_time), turned)
        if (translation := self._group.translations[operation]).any():
            phases = np.exp(-1j * (translation @ self._target.momenta)).astype(states.dtype)
            turned *= phases.reshape(-1, *(1,) * (states.ndim - 1))
        return turned


class PointSymmetry:
    """The operations, `kept` among those of a group, that leave one k-point where it is.

    The states at k are expanded in `start`, and the first-order states in `end`.
    """

    def __init__(self, group: LittleGroup, start: PlaneWaves, end: PlaneWaves) -> None:
        shifts = (group.momentum_maps @ start.k - start.k) @ start.crystal.lattice.T / (2 * np.pi)
        self.kept = np.flatnonzero(abs(shifts - np.rint(shifts)).max(axis=1) < 1e-7)
        little = group.subgroup(self.kept)
        self._start = StateMaps(little, start, start)
        self._end = self._start if end is start else StateMaps(little, end, end)
        if not (self._start.possible and self._end.possible):
            self.kept = self.kept[:1]
        self.reversed = group.signs[self.kept] < 0

    def all_responses(self, responses: Array, states: Array, representation: Array, generators: Generators) -> Array:
        """(plane waves, bands, perturbations), from the responses of `states` to the generators.

        `representation` is that of the kept operations, and `states` must hold every degenerate set whole.
        """
        (size, bands, number), dtype = responses.shape, responses.dtype
        if generators.whole:
            return responses * generators.duals.diagonal().astype(dtype)
        count, operations = len(generators.duals), len(self.kept)
        by_generator, total = np.ascontiguousarray(responses.swapaxes(1, 2)), None
        together = max(1, 2 * count // number)
        for first in range(0, operations, together):
            batch = range(first, min(first + together, operations))
            images = np.empty((len(batch), number, size, bands), dtype)
            for g, image in zip(batch, images, strict=True):
                mixing = self._start(g, states).conj().T @ states
                np.matmul(self._end(g, by_generator).swapaxes(0, 1), mixing, out=image)
            weights = np.vstack([self._weights(g, representation, generators) for g in batch]) / operations
            part = images.reshape(-1, size * bands).T @ weights.astype(dtype)
            total = part if total is None else np.add(total, part, out=total)
        return np.asarray(total).reshape(size, bands, count)

    def all_couplings(
        self, couplings: Array, occupied: Array, states: Array, representation: Array, generators: Generators
    ) -> Array:
        """The same for the components along `occupied`, of shape (occupied, bands, generators)."""
        if generators.whole:
            return couplings * generators.duals.diagonal().astype(couplings.dtype)
        total = np.zeros((*couplings.shape[:2], len(generators.duals)), complex)
        bras = occupied.conj().T
        for g, reversed in enumerate(self.reversed):
            left, right = bras @ self._end(g, occupied), self._start(g, states).conj().T @ states
            turned = left @ np.moveaxis(couplings.conj() if reversed else couplings, 2, 0) @ right
            total += np.moveaxis(turned, 0, 2) @ self._weights(g, representation, generators)
        return (total / len(self.kept)).astype(couplings.dtype)

    def _weights(self, g: int, representation: Array, generators: Generators) -> Array:
        """Of the image of each generator in each perturbation."""
        duals = generators.duals.T if self.reversed[g] else generators.duals.conj().T
        return duals @ np.linalg.inv(representation[g])
