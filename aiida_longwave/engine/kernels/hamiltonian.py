"""H = K²/2 + V(r) + B D B† at one k-point, applied to blocks of states, one a column."""

import numpy as np

from ..arrays import Array
from ..solvers.blocks import Spread
from ..system.sphere import Sphere
from .basis import PlaneWaves
from .box import Box
from .bundles import add_diagonal, bundled, by_lane, groups, unbundle


class LocalPotential:
    """V(r), shared by all k-points."""

    def __init__(self, box: Box, sphere: Sphere, potential: Array, dtype: type) -> None:
        self.dtype, self.box, self._sphere, self._coefficients = dtype, box, sphere, potential
        self._values = (sphere.to_grid(potential, box.grid) / box.points).astype(np.finfo(dtype).dtype).ravel()

    def coarsened(self, box: Box) -> "LocalPotential":
        return LocalPotential(box, self._sphere, self._coefficients, self.dtype)

    def apply(self, waves: PlaneWaves, bundles: Array) -> Array:
        return waves.transform(self.box, bundles.dtype).times_real_field(bundles, self._values)

    def matrix(self, miller: Array) -> Array:
        """V(G − G′) between a few plane waves."""
        places = self._sphere.find((miller[:, None] - miller).reshape(-1, 3))
        return np.append(self._coefficients, 0)[places].reshape(len(miller), -1).astype(self.dtype)


class Hamiltonian:
    def __init__(self, waves: PlaneWaves, local: LocalPotential, spread: Spread = map) -> None:
        self.waves, self.dtype, self.spread = waves, local.dtype, spread
        self.kinetic = waves.kinetic.astype(np.finfo(local.dtype).dtype)
        self._local, self._separable = local, waves.separable_potential(np.dtype(local.dtype))
        self._kinetic_of_waves = self.kinetic[:: waves.components].copy()

    def __call__(self, states: Array) -> Array:
        return self.shifted(np.zeros(states.shape[1]), states)

    def shifted(self, energies: Array, states: Array) -> Array:
        """(H − ε)|state⟩, with an energy for each."""
        states, dtype = states.astype(self.dtype, copy=False), np.dtype(self.dtype)
        result = np.empty(states.shape, dtype)

        def apply(part: slice) -> None:
            bundles = bundled(states[:, part], self.waves.components)
            unbundle(result[:, part], self.on_bundles(by_lane(-energies[part], dtype), bundles))

        list(self.spread(apply, groups(states.shape[1], dtype)))
        return result

    def on_bundles(self, shifts: Array, states: Array) -> Array:
        """(H + shift)|state⟩. The shifts come from `by_lane`."""
        images = self._local.apply(self.waves, states)
        add_diagonal(images, self._kinetic_of_waves, shifts, states)
        self._separable.add_applied(images, states)
        return images

    def projector_states(self, waves: int | None = None) -> Array:
        """Each projector in each component, as a state; in the slowest `waves` plane waves."""
        return self._in_each_component(self._separable.kets(waves))

    def lowest_block(self, waves: int) -> Array:
        """The dense matrix between the slowest plane waves."""
        kets = self.projector_states(waves)
        matrix = self._in_each_component(self._local.matrix(self.waves.miller[:waves]))
        return matrix + kets @ self._separable.matrix @ kets.conj().T + np.diag(self.kinetic[: len(kets)])

    def _in_each_component(self, matrix: Array) -> Array:
        components = self.waves.components
        return matrix if components == 1 else np.kron(matrix, np.eye(components, dtype=self.kinetic.dtype))
