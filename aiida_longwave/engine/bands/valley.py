"""The extremum of one band near a given k-point, by Newton steps on a k·p model.

With W the bands near the edge's energy E, and r all other states (Löwdin, J. Chem. Phys. 19, 1396):

    H(k + δ) = ε + δ·⟨W|∂H|W⟩ + δδ : ( ½⟨W|∂∂H|W⟩ + Σ_r ⟨W|∂H|r⟩⟨r|∂H|W⟩/(E − ε_r) )

The model's slope is exact, so its fixed point is the band's. It also leads away from crossings and saddle points, where
a gradient shows no way.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..kernels.basis import PlaneWaves
from ..kernels.hamiltonian import Hamiltonian, LocalPotential
from ..model import Model
from ..perturbations.wavevector import curvature_between, velocity
from ..runtime.context import Context
from ..solvers.blocks import column_dots, overlaps
from .eigenstates import solve_bands

VALENCE, CONDUCTION = EDGES = ("valence", "conduction")

_WINDOW, _MOST_BANDS = 0.05, 6  # Ha; the bands that the model keeps
_ROUGH_LEVEL = 0.008  # Ha; a roughly solved band that is this close to the edge may be degenerate with it
_MOST_KRYLOV_STEPS = 8  # for the states r beyond the known bands
_STIFFNESS = 0.004  # Ha bohr²; added to the model, so that noise moves nothing along a flat band
_LONGEST_STEP = 0.1  # 1/bohr
_FARTHEST = 0.19  # 1/bohr from the centre of the plane waves: the margin of the model's projectors
_LEVEL_ERROR = 1e-4  # that a coarse grid may bring
_MOST_STEPS = 14
_SINGLE_PRECISION_ABOVE = 1e-5
_STENCIL, _BALL = (np.array(sorted(product(range(-n, n + 1), repeat=3), key=np.linalg.norm)) / n for n in (1, 3))


class NearbyStates(NamedTuple):
    """The lowest bands of a k-point nearby."""

    states: Array
    miller: Array


class BandsAtK(NamedTuple):
    """The lowest bands at `waves.k`."""

    waves: PlaneWaves
    hamiltonian: Hamiltonian
    energies: Array
    states: Array
    converged: bool

    @property
    def guess(self) -> NearbyStates:
        return NearbyStates(self.states, self.waves.miller)


@dataclass
class Valley:
    """Follows the `edge` within the directions that `bound` projects on. `accuracy` is the states' residual norm."""

    context: Context
    potential: Array
    edge: str
    bound: Array
    accuracy: float
    partners: int = 0  # bands above the edge to converge as well
    applications: int = 0

    @property
    def model(self) -> Model:
        return self.context.model

    @property
    def band(self) -> int:
        return self.model.bands - (self.edge == VALENCE)

    @property
    def sign(self) -> int:
        """The edge is the minimum of the energy times this."""
        return -1 if self.edge == VALENCE else 1

    def centred_at(self, k: Array, guess: NearbyStates | None = None) -> BandsAtK:
        """In the plane waves of `k`, which the steps from there keep, so that the band is smooth."""
        model, self._centre = self.model, k
        basis = model.basis_at(k[None])
        dtype = np.complex64 if self.accuracy > _SINGLE_PRECISION_ABOVE else np.complex128
        box = self.context.coarsened(basis.box, min(self.accuracy, _LEVEL_ERROR))
        self._local = LocalPotential(box, model.sphere, self.potential, dtype)
        return self._solved(basis[0], guess and basis[0].carried(*guess))

    def descend(
        self, point: BandsAtK, to_beat: float = np.inf, is_known: Callable[[Array, float], bool] | None = None
    ) -> BandsAtK:
        """Gives up where the signed energy has no prospect of falling below `to_beat`.

        It also does where a full step leads to a k and a signed energy on a slope that `is_known`.
        """
        radius, least_gain = _LONGEST_STEP, 5 * self.accuracy**2
        noise = max(least_gain, 30 * float(np.finfo(point.states.dtype).eps))
        expansion = self._expansion(point)
        for _ in range(_MOST_STEPS):
            step, gain = self._best_step(expansion, radius)
            here, length = self.sign * point.energies[self.band], float(np.linalg.norm(step))
            if gain < least_gain or here - (4 if length > 0.9 * radius else 2) * gain > to_beat:
                break
            if is_known and length > 0.9 * radius and is_known(point.waves.k + step, here - gain):
                break
            if np.linalg.norm(point.waves.k + step - self._centre) > _FARTHEST:
                point = self.centred_at(point.waves.k + step, point.guess)
            elif self.sign * (moved := self._moved(point, step)).energies[self.band] < here + noise:
                point = moved
            else:
                radius = length / 3
                continue
            expansion = self._expansion(point)
        return point

    def _moved(self, point: BandsAtK, step: Array) -> BandsAtK:
        model, shift = self.model, point.waves.k + step - self._centre
        basis = model.basis_at(self._centre[None], shift, fixed=True)
        return self._solved(basis.pair(0)[1], point.states)

    def _solved(self, waves: PlaneWaves, guess: Array | None) -> BandsAtK:
        hamiltonian = Hamiltonian(waves, self._local, self.context.runtime.spread)
        bands = self.model.bands
        rough = bands - _MOST_BANDS * waves.components * (self.edge == VALENCE)
        pairs = solve_bands(hamiltonian, bands + self.partners, guess, self.accuracy, self.accuracy, rough=rough)
        self.applications += pairs.applications
        if self.edge == VALENCE and rough > 0 and pairs.values[self.band] - pairs.values[rough - 1] < _ROUGH_LEVEL:
            pairs = solve_bands(hamiltonian, bands, pairs.vectors, self.accuracy, self.accuracy)
            self.applications += pairs.applications
        return BandsAtK(waves, hamiltonian, pairs.values, pairs.vectors, pairs.converged)

    def _expansion(self, point: BandsAtK) -> tuple[int, Array]:
        """The edge's place in the window, and the model's matrices for 1, δ and δδ, of shape (13, W, W)."""
        levels = point.energies - point.energies[self.band]
        nearest = np.argsort(abs(levels), kind="stable")[: _MOST_BANDS * point.waves.components]
        window = np.union1d(nearest[abs(levels[nearest]) < _WINDOW], [self.band])
        states, size = np.ascontiguousarray(point.states[:, window]), len(window)
        projectors = point.waves.projectors(2, states.dtype.type)
        moved = np.hstack(list(velocity(projectors, states)))
        known = point.states.conj().T @ moved
        higher, couplings = self._higher_states(point, moved)
        rest = np.concatenate([np.delete(levels, window), higher])
        couplings = np.vstack([np.delete(known, window, axis=0), couplings])
        rest = np.copysign(np.maximum(abs(rest), _WINDOW / 2), rest)
        second = -(couplings.conj().T / rest) @ couplings
        second = second.reshape(3, size, 3, size).swapaxes(1, 2) + curvature_between(projectors, states) / 2
        first = known[window].reshape(size, 3, size).swapaxes(0, 1)
        matrices = np.concatenate([np.diag(levels[window])[None], first, second.reshape(9, size, size)])
        return int(np.searchsorted(window, self.band)), matrices

    def _higher_states(self, point: BandsAtK, sources: Array) -> tuple[Array, Array]:
        """Ritz states beyond the known bands that `sources` couple to: energies from the edge, and ⟨r|sources⟩.

        Their space grows until it solves (H − E) x = sources. What their sum lacks bends the model upwards: it would
        see a false valley in a flat valence band, and miss a true one in a conduction band.
        """
        hamiltonian, energy = point.hamiltonian, float(point.energies[self.band])
        kinetic = hamiltonian.kinetic[:, None]
        damping = 1 / np.hypot(kinetic, max(0.6 * float(kinetic[:, 0] @ abs(point.states[:, self.band]) ** 2), 0.3))
        space, images, residuals = point.states, sources[:, :0], sources
        energies, couplings = np.zeros(0), sources[:0]
        for _ in range(_MOST_KRYLOV_STEPS):
            residuals = residuals - space @ overlaps(space, residuals)
            block = damping * residuals
            if column_dots(residuals, block).max() < _STIFFNESS / 4:  # about what the sum still lacks
                break
            for _ in range(2):
                block = block - space @ overlaps(space, block)
                squares, rotation = np.linalg.eigh(overlaps(block, block))
                kept = squares > max(1e-4 * squares.max(initial=0), 1e-9)
                block = block @ (rotation[:, kept] / np.sqrt(squares[kept]))
            if not block.size:
                break
            space, images = np.hstack([space, block]), np.hstack([images, hamiltonian(block) - energy * block])
            self.applications += block.shape[1]
            bras = space[:, point.states.shape[1] :].conj().T
            energies, rotation = np.linalg.eigh(bras @ images)
            couplings = rotation.conj().T @ (bras @ sources)
            residuals = sources - images @ (rotation / np.maximum(energies, _WINDOW / 2) @ couplings)
        return energies, couplings

    def _best_step(self, expansion: tuple[int, Array], radius: float) -> tuple[Array, float]:
        """The model's extremum within `radius`, and its gain. A pattern search, since bands have kinks."""
        place, matrices = expansion

        def best_of(steps: Array) -> tuple[int, Array, float]:
            steps = steps @ self.bound
            steps *= radius / np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), radius)
            powers = np.hstack([np.ones((len(steps), 1)), steps, (steps[:, None] * steps[..., None]).reshape(-1, 9)])
            levels = np.linalg.eigvalsh(np.tensordot(powers, matrices, 1))[:, place]
            costs = self.sign * levels + _STIFFNESS * (steps**2).sum(axis=1)
            return int(best := costs.argmin()), steps[best], float(costs[best])

        (_, step, cost), spacing = best_of(radius * _BALL), radius / 4
        for _ in range(120):
            if spacing < self.accuracy / 4:
                break
            best, step, lower = best_of(step + spacing * _STENCIL)
            spacing /= 2 if best == 0 or cost - lower < self.accuracy**2 / 100 else 1
            cost = lower
        return step, -cost
