"""H = K²/2 + V(r) + B D B† at one k-point, applied to blocks of states, one a column."""

import numpy as np

from ..arrays import Array
from ..solvers.blocks import Spread
from ..system.sphere import Sphere
from .basis import Box, PlaneWaves


class LocalPotential:
    """V(r), shared by all k-points."""

    def __init__(self, box: Box, sphere: Sphere, potential: Array, dtype: type) -> None:
        self.dtype, self.box, self._sphere, self._coefficients = dtype, box, sphere, potential
        self.values = sphere.to_grid(potential, box.grid).astype(np.finfo(dtype).dtype, order="C")

    def coarsened(self, box: Box) -> "LocalPotential":
        return LocalPotential(box, self._sphere, self._coefficients, self.dtype)

    def matrix(self, miller: Array) -> Array:
        """V(G − G′) between a few plane waves."""
        return self._sphere.matrix(self._coefficients, miller).astype(self.dtype)


class Hamiltonian:
    def __init__(self, waves: PlaneWaves, local: LocalPotential, spread: Spread = map) -> None:
        self.waves, self.local, self.dtype, self.spread = waves, local, local.dtype, spread
        self.kernels = waves.kernels(local.dtype)
        self.kinetic = self.kernels.kinetic

    def __call__(self, states: Array) -> Array:
        return self.shifted(np.zeros(states.shape[1]), states)

    def shifted(self, energies: Array, states: Array) -> Array:
        """(H − ε)|state⟩, with an energy for each."""
        return self.kernels.hamiltonian(self.local.values, energies, states.astype(self.dtype, copy=False), self.spread)

    def projector_states(self, waves: int | None = None) -> Array:
        """Each projector in each component, as a state; in the slowest `waves` plane waves."""
        return self.in_each_component(self.kernels.projectors(waves))

    def lowest_block(self, waves: int) -> Array:
        """The dense matrix between the slowest plane waves."""
        kets = self.projector_states(waves)
        matrix = self.in_each_component(self.local.matrix(self.waves.miller[:waves]))
        return matrix + kets @ self.kernels.couplings @ kets.conj().T + np.diag(self.kinetic[: len(kets)])

    def in_each_component(self, matrix: Array) -> Array:
        components = self.waves.components
        return matrix if components == 1 else np.kron(matrix, np.eye(components, dtype=self.kinetic.dtype))
