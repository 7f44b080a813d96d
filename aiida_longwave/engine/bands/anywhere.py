"""Occupied states at any k-point, in the potential of a finished ground state."""

import numpy as np

from ..arrays import Array
from ..errors import NotConverged
from ..kernels.basis import Basis, PlaneWaves
from ..kernels.hamiltonian import Hamiltonian, LocalPotential
from ..kernels.state_symmetry import StateMaps
from ..runtime.context import Context
from ..runtime.runtime import Sums
from .eigenstates import solve_bands


class StatesAnywhere:
    """Turns the ground state's own states where symmetry leads to a k-point, and solves for the others."""

    def __init__(self, context: Context, basis: Basis) -> None:
        self._context, self._basis, model = context, basis, context.model
        self._ground = context.parents["ground_state"]
        self._local = LocalPotential(basis.box, model.sphere, self._ground.arrays["potential"], np.complex128)
        self._origins = {
            int(label): (index, operation)
            for operation, matrix in enumerate(model.operations.momentum_maps)
            for index, label in enumerate(model.mesh.labels(model.mesh.points, matrix))
            if ("states", index) in self._ground.states
        }

    def prepare(self, index: int) -> Sums:
        """Leaves "states", "energies" and "shifted_states" for one point of the basis."""
        saved, (start, end) = self._context.data.states, self._basis.pair(index)
        if ("shifted_states", index) in saved:
            return {"applications": 0}
        saved["states", index], saved["energies", index], first = self._at(start)
        saved["shifted_states", index], _, second = self._at(end)
        return {"applications": first + second}

    def _at(self, waves: PlaneWaves) -> tuple[Array, Array, int]:
        model = self._context.model
        origin = self._origins.get(int(model.mesh.labels(waves.k)))
        if origin is not None and (turned := self._turned(waves, *origin)) is not None:
            return turned, self._ground.states["energies", origin[0]], 0
        hamiltonian = Hamiltonian(waves, self._local, self._context.runtime.spread)
        pairs = solve_bands(hamiltonian, model.bands, None, model.settings.response_tolerance / 10, 0.03)
        if not pairs.converged:
            raise NotConverged("the states at k + q did not converge")
        return np.ascontiguousarray(pairs.vectors[:, : model.bands]), pairs.values[: model.bands], pairs.applications

    def _turned(self, waves: PlaneWaves, index: int, operation: int) -> Array | None:
        """None if the plane waves differ."""
        model = self._context.model
        maps = StateMaps(model.operations.subgroup(np.array([operation])), model.basis[index], waves)
        return maps(0, self._ground.states["states", index]) if maps.possible else None
