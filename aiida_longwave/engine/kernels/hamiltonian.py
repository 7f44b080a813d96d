"""H = K²/2 + V(r) + B D B† at one k-point, applied to blocks of states, one a column."""

import numpy as np

from ..arrays import Array
from ..solvers.blocks import Spread, blocks, scale_rows
from ..system.sphere import Sphere
from .basis import PlaneWaves
from .box import CACHE_BYTES, Box, Packing

LARGEST_TABLE = 256 << 20  # bytes


class LocalPotential:
    """V(r), shared by all k-points.

    Along the last axis, transforming out, multiplying and transforming back is one small matrix for each line of the
    grid. A table of those matrices halves the work.
    """

    def __init__(self, box: Box, sphere: Sphere, potential: Array, dtype: type, table: bool = True) -> None:
        self._wants_table = table
        self.dtype, self.box, self._sphere, self._coefficients = dtype, box, sphere, potential
        values = sphere.to_grid(potential, box.grid).astype(np.finfo(dtype).dtype)
        (nx, ny, nz), (_, my, mz) = box.grid, box.extents
        self._values, self._table = values.ravel(), None
        if table and nx * ny * mz * mz * values.itemsize <= LARGEST_TABLE:
            (*_, out), (*_, back) = box.waves(values.dtype)
            products = (back.T[:, :, None] * out[:, None]).reshape(nz, -1)
            self._table = (values.reshape(-1, nz) @ products).reshape(nx, ny, mz, mz)
        self.block = 8 * max(2, 2 * CACHE_BYTES // (16 * nx * my * mz * values.itemsize))

    def coarsened(self, box: Box) -> "LocalPotential":
        return LocalPotential(box, self._sphere, self._coefficients, self.dtype, self._wants_table)

    def apply(self, packing: Packing, states: Array) -> Array:
        if self._table is None:
            lines = self.box.to_lines(packing.pack(states))
            for line in lines[:, None]:
                line[:] = self.box.from_grid(self.box.to_grid(line) * self._values)
            return packing.unpack(self.box.from_lines(lines))
        (x, y, _), (x_back, y_back, _) = self.box.waves(self._values.dtype)
        (nx, ny, _), (mx, my, mz), width = self.box.grid, self.box.extents, 2 * states.shape[1]
        slabs = (x @ packing.pack(states).view(x.dtype).reshape(mx, -1)).reshape(nx, my, mz * width)
        for part in blocks(nx, CACHE_BYTES // (ny * mz * width * x.itemsize)):
            lines = self._table[part] @ (y @ slabs[part]).reshape(-1, ny, mz, width)
            np.matmul(y_back, lines.reshape(-1, ny, mz * width), out=slabs[part])
        return packing.unpack((x_back @ slabs.reshape(nx, -1)).reshape(-1, width).view(states.dtype))

    def matrix(self, miller: Array) -> Array:
        """V(G − G′) between a few plane waves."""
        places = self._sphere.find((miller[:, None] - miller).reshape(-1, 3))
        return np.append(self._coefficients, 0)[places].reshape(len(miller), -1).astype(self.dtype)


class Hamiltonian:
    def __init__(self, waves: PlaneWaves, local: LocalPotential, spread: Spread = map) -> None:
        self.waves, self.dtype, self.spread = waves, local.dtype, spread
        self.kinetic = waves.kinetic.astype(np.finfo(local.dtype).dtype)
        self._local, self._packing = local, waves.packing
        projectors = waves.projectors(0, local.dtype)
        self._kets, self._bras, self._couplings = projectors.table[0].T, projectors.table[0].conj(), projectors.matrix
        self.projector_count = len(self._bras)

    def __call__(self, states: Array) -> Array:
        return self.apply_with(self.kinetic[:, None], states)

    def apply_with(self, diagonal: Array, states: Array) -> Array:
        """H with `diagonal` in place of the kinetic energy, which makes a shift of energy free."""
        functions = self.waves.functions(states)
        amplitudes = self._bras @ functions
        coupled = self._couplings @ amplitudes.reshape(len(self._couplings), states.shape[1])
        result = self._kets @ coupled.reshape(amplitudes.shape)
        result += self.waves.functions(scale_rows(diagonal, states))

        def add_local(part: slice) -> None:
            result[:, part] += self._local.apply(self._packing, functions[:, part])

        list(self.spread(add_local, blocks(functions.shape[1], self._local.block)))
        return result.reshape(states.shape)

    def projector_states(self, waves: int | None = None) -> Array:
        """Each projector in each component, as a state; in the slowest `waves` plane waves."""
        return self._in_each_component(self._kets[:waves])

    def lowest_block(self, waves: int) -> Array:
        """The dense matrix between the slowest plane waves."""
        kets = self.projector_states(waves)
        matrix = self._in_each_component(self._local.matrix(self.waves.miller[:waves]))
        return matrix + kets @ self._couplings @ kets.conj().T + np.diag(self.kinetic[: len(kets)])

    def _in_each_component(self, matrix: Array) -> Array:
        return np.kron(matrix, np.eye(self.waves.components, dtype=self.kinetic.dtype))
