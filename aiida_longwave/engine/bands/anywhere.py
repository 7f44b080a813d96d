"""Occupied states at any k-point, in the potential of a finished ground state."""

import numpy as np

from ..errors import NotConverged
from ..kernels.basis import Basis, PlaneWaves
from ..kernels.hamiltonian import Hamiltonian, LocalPotential
from ..kernels.state_symmetry import StateMaps
from ..runtime.context import Context
from ..runtime.runtime import Sums
from ..solvers.davidson import Eigenpairs
from .eigenstates import solve_bands


class StatesAnywhere:
    """Turns the ground state's own states where symmetry leads to a k-point, and solves for the others."""

    def __init__(self, context: Context, basis: Basis) -> None:
        self._context, self._basis, model = context, basis, context.model
        self._accuracy = model.settings.response_tolerance / 10
        self._ground = context.parents["ground_state"]
        self._local = LocalPotential(basis.box, model.sphere, self._ground.arrays["potential"], np.complex128)
        self._origins = {
            int(label): (index, operation)
            for operation, matrix in enumerate(model.operations.momentum_maps)
            for index, label in enumerate(model.mesh.labels(model.mesh.points, matrix))
            if ("states", index) in self._ground.states
        }

    def prepare(self, index: int) -> Sums:
        """Leaves "states", "energies" and "shifted_states" for one point of the basis, and the "empty" at k + q."""
        saved, (start, end) = self._context.data.states, self._basis.pair(index)
        if ("shifted_states", index) in saved:
            return {"applications": 0}
        bands, (at_start, at_end) = self._context.model.bands, map(self._at, (start, end))
        saved["states", index], saved["energies", index] = at_start.vectors[:, :bands].copy(), at_start.values[:bands]
        if len(at_end.values) > bands:
            saved["empty", index], saved["empty_energies", index] = (
                at_end.vectors[:, bands:].copy(),
                at_end.values[bands:],
            )
        saved["shifted_states", index] = at_end.vectors[:, :bands].copy()
        return {"applications": at_start.applications + at_end.applications}

    def _at(self, waves: PlaneWaves) -> Eigenpairs:
        model = self._context.model
        origin = self._origins.get(int(model.mesh.labels(waves.k)))
        if origin is not None and (turned := self._turned(waves, *origin)) is not None:
            return turned
        hamiltonian = Hamiltonian(waves, self._local, self._context.runtime.spread)
        pairs = solve_bands(hamiltonian, model.bands, None, self._accuracy, 0.03)
        if not pairs.converged:
            raise NotConverged("the states at k + q did not converge")
        return pairs

    def _turned(self, waves: PlaneWaves, index: int, operation: int) -> Eigenpairs | None:
        """None if the plane waves differ. A ground state of an earlier release has no empty states."""
        model, stored = self._context.model, self._ground.states
        maps = StateMaps(model.operations.subgroup(np.array([operation])), model.basis[index], waves)
        if not maps.possible:
            return None
        values, vectors = (
            np.hstack([stored[name, index] for name in names if (name, index) in stored])
            for names in [("energies", "empty_energies"), ("states", "empty")]
        )
        return Eigenpairs(values, maps(0, vectors), True, 0)
