"""H = K²/2 + V(r) + B D B† at one k-point, applied to blocks of states, one a column."""

import numpy as np

from ..arrays import Array
from ..solvers.blocks import Spread
from ..system.sphere import Sphere
from .basis import PlaneWaves
from .box import Box
from .bundles import bundled, copy_columns, groups
from .compiler import compiled
from .loops import BUNDLE_BYTES, Code, Integer, lanes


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
        self._local, self._projection = local, waves.projection(np.dtype(local.dtype))
        self._kinetic_of_waves = self.kinetic[:: waves.components].copy()

    def __call__(self, states: Array) -> Array:
        return self.shifted(np.zeros(states.shape[1]), states)

    def shifted(self, energies: Array, states: Array) -> Array:
        """(H − ε)|state⟩, with an energy for each."""
        waves, projection, dtype = self.waves, self._projection, np.dtype(self.dtype)
        functions = waves.functions(states.astype(dtype, copy=False))
        result, columns = np.empty(functions.shape, dtype), functions.shape[1]
        if not columns:
            return result.reshape(states.shape)
        parts = groups(columns, dtype)
        bundles = list(self.spread(lambda part: bundled(functions[:, part]), parts))
        amplitudes = np.hstack(list(self.spread(projection.amplitudes, bundles)))
        coupled = projection.matrix @ amplitudes[:, :columns].reshape(-1, states.shape[1])
        amplitudes[:, :columns] = coupled.reshape(-1, columns)
        shifts = np.zeros((len(parts) * lanes(dtype), 2), self.kinetic.dtype)
        shifts[:columns].reshape(waves.components, -1, 2)[:] = energies[:, None]

        def apply(group: int) -> None:
            part, images = parts[group], self._local.apply(waves, bundles[group])
            compiled(_add_kinetic, dtype)(len(waves), self._kinetic_of_waves, shifts[part], bundles[group], images)
            projection.add_expanded(images, np.ascontiguousarray(amplitudes[:, part]))
            copy_columns(result[:, part], images)

        list(self.spread(apply, range(len(parts))))
        return result.reshape(states.shape)

    def projector_states(self, waves: int | None = None) -> Array:
        """Each projector in each component, as a state; in the slowest `waves` plane waves."""
        return self._in_each_component(self._projection.kets(waves))

    def lowest_block(self, waves: int) -> Array:
        """The dense matrix between the slowest plane waves."""
        kets = self.projector_states(waves)
        matrix = self._in_each_component(self._local.matrix(self.waves.miller[:waves]))
        return matrix + kets @ self._projection.matrix @ kets.conj().T + np.diag(self.kinetic[: len(kets)])

    def _in_each_component(self, matrix: Array) -> Array:
        components = self.waves.components
        return matrix if components == 1 else np.kron(matrix, np.eye(components, dtype=self.kinetic.dtype))


def _add_kinetic(
    code: Code, waves: Integer, kinetic: Integer, shifts: Integer, states: Integer, images: Integer
) -> None:
    energies = code.load(shifts)

    def add(wave: Integer) -> None:
        diagonal, place = code.real(kinetic + wave * (code.number_bytes // 2)) - energies, wave * BUNDLE_BYTES
        code.store(images + place, code.load(images + place) + diagonal * code.load(states + place))

    code.repeat(waves, add)
