"""H = K²/2 + V(r) + B D B† at one k-point, applied to blocks of states, one a column."""

from functools import cached_property

import numpy as np

from ..arrays import Array
from ..solvers.blocks import Spread
from ..system.sphere import Sphere
from .basis import PlaneWaves
from .box import Box
from .bundles import by_lane, groups
from .programs import Program, Steps


class LocalPotential:
    """V(r), shared by all k-points."""

    def __init__(self, box: Box, sphere: Sphere, potential: Array, dtype: type) -> None:
        self.dtype, self.box, self._sphere, self._coefficients = dtype, box, sphere, potential
        self._values = (sphere.to_grid(potential, box.grid) / box.points).astype(np.finfo(dtype).dtype).ravel()

    def coarsened(self, box: Box) -> "LocalPotential":
        return LocalPotential(box, self._sphere, self._coefficients, self.dtype)

    def steps(self, waves: PlaneWaves) -> Steps:
        return waves.transform(self.box, np.dtype(self.dtype)).times_real_field(self._values)

    def matrix(self, miller: Array) -> Array:
        """V(G − G′) between a few plane waves."""
        places = self._sphere.find((miller[:, None] - miller).reshape(-1, 3))
        return np.append(self._coefficients, 0)[places].reshape(len(miller), -1).astype(self.dtype)


class Hamiltonian:
    def __init__(self, waves: PlaneWaves, local: LocalPotential, spread: Spread = map) -> None:
        self.waves, self.dtype, self.spread = waves, local.dtype, spread
        self.kinetic = waves.kinetic.astype(np.finfo(local.dtype).dtype)
        self.layout = waves.layout(np.dtype(local.dtype))
        self._local, self._separable = local, waves.separable_potential(self.layout.dtype)

    def __call__(self, states: Array) -> Array:
        return self.shifted(np.zeros(states.shape[1]), states)

    def shifted(self, energies: Array, states: Array) -> Array:
        """(H − ε)|state⟩, with an energy for each."""
        states, dtype = states.astype(self.dtype, copy=False), self.layout.dtype
        result, program, columns = np.empty(states.shape, dtype), self._on_columns, self.layout.columns

        def apply(task: tuple[slice, Array]) -> None:
            part, shifts = task
            program.run(**columns("u", states[:, part]), **columns("image", result[:, part]), shifts=shifts)

        list(
            self.spread(apply, list(zip(groups(states.shape[1], dtype), by_lane(-energies[None], dtype), strict=True)))
        )
        return result

    @cached_property
    def steps(self) -> Steps:
        """H + shift, from the scratch "states" to "images". A run gives the "shifts", from `by_lane`."""
        states, images = self.layout.room("states"), self.layout.room("images")
        kinetic = self.layout.diagonal(images, self.kinetic, "shifts", states, inverse=False)
        return [*self._local.steps(self.waves), kinetic, *self._separable.steps]

    @cached_property
    def _on_columns(self) -> Program:
        layout = self.layout
        gather, scatter = layout.gather(layout.room("states"), "u"), layout.scatter("image", layout.room("images"))
        return Program([*gather, *self.steps, *scatter])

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
