"""H = K²/2 + V(r) + B D B† at one k-point, applied to blocks of states, one a column."""

from functools import partial

import numpy as np

from ..arrays import Array
from ..solvers.blocks import Spread
from ..system.sphere import Sphere
from .basis import PlaneWaves
from .box import Box
from .bundles import by_lane, groups
from .programs import Steps


class LocalPotential:
    """V(r), shared by all k-points. Its `values` hold the factor that a transform leaves out."""

    def __init__(self, box: Box, sphere: Sphere, potential: Array, dtype: type) -> None:
        self.dtype, self.box, self._sphere, self._coefficients = dtype, box, sphere, potential
        self.values = (sphere.to_grid(potential, box.grid) / box.points).astype(np.finfo(dtype).dtype).ravel()

    def coarsened(self, box: Box) -> "LocalPotential":
        return LocalPotential(box, self._sphere, self._coefficients, self.dtype)

    def matrix(self, miller: Array) -> Array:
        """V(G − G′) between a few plane waves."""
        places = self._sphere.find((miller[:, None] - miller).reshape(-1, 3))
        return np.append(self._coefficients, 0)[places].reshape(len(miller), -1).astype(self.dtype)


class Hamiltonian:
    def __init__(self, waves: PlaneWaves, local: LocalPotential, spread: Spread = map) -> None:
        self.waves, self.dtype, self.spread = waves, local.dtype, spread
        self.kinetic = waves.kinetic.astype(np.finfo(local.dtype).dtype)
        self.layout, self.potential = waves.layout(np.dtype(local.dtype)), local.values
        self._local, self._separable = local, waves.separable_potential(self.layout.dtype)

    def __call__(self, states: Array) -> Array:
        return self.shifted(np.zeros(states.shape[1]), states)

    def shifted(self, energies: Array, states: Array) -> Array:
        """(H − ε)|state⟩, with an energy for each."""
        states, dtype = states.astype(self.dtype, copy=False), self.layout.dtype
        result, columns = np.empty(states.shape, dtype), self.layout.columns
        run = partial(self.waves.hamiltonian(self._local.box, dtype).on_columns.run, potential=self.potential)

        def apply(task: tuple[slice, Array]) -> None:
            part, shifts = task
            run(**columns("u", states[:, part]), **columns("image", result[:, part]), shifts=shifts)

        tasks = list(zip(groups(states.shape[1], dtype), by_lane(-energies[None], dtype), strict=True))
        list(self.spread(apply, tasks))
        return result

    @property
    def steps(self) -> Steps:
        """For another program, whose runs must give the `potential` and the shifts."""
        return self.waves.hamiltonian(self._local.box, self.layout.dtype).steps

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
