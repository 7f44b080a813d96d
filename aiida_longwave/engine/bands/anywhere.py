"""Occupied states at any k-point, in the potential of a finished ground state."""

import numpy as np

from ..errors import NotConverged
from ..kernels.basis import Basis, PlaneWaves
from ..kernels.hamiltonian import Hamiltonian, LocalPotential
from ..kernels.state_symmetry import StateMaps
from ..runtime.context import Context
from ..runtime.runtime import Sums
from ..solvers.davidson import Eigenpairs
from .eigenstates import SAMPLE_ACCURACY
from .refinement import newton_step, solve_in_team

_EMPTY_ACCURACY = 0.03
_MOST_STEPS = 12


class StatesAnywhere:
    """Turns the ground state's own states where symmetry leads to a k-point, and solves for the others."""

    def __init__(self, context: Context, basis: Basis) -> None:
        self._context, self._basis, model = context, basis, context.model
        self._ground = context.parents["ground_state"]
        self._local = LocalPotential(basis.box, model.sphere, self._ground.arrays["potential"], np.complex128)
        coarse = context.coarsened(basis.box, SAMPLE_ACCURACY / 10)
        self._rough = LocalPotential(coarse, model.sphere, self._ground.arrays["potential"], np.complex64)
        self._origins = {
            int(label): (index, operation)
            for operation, matrix in enumerate(model.operations.momentum_maps)
            for index, label in enumerate(model.mesh.labels(model.mesh.points, matrix))
            if ("states", index) in self._ground.states
        }

    def prepare(self, index: int) -> Sums:
        """Leaves "states", "energies" and "shifted_states" for one point of the basis, and the "empty" at k + q."""
        saved, (start, end) = self._context.data.states, self._basis.pair(index)
        if all(self._context.runtime.team.exchange(("shifted_states", index) in saved)):
            return {"applications": 0}
        bands, (first, second) = self._context.model.bands, map(self._at, (start, end))
        saved["states", index], saved["energies", index] = first.vectors[:, :bands].copy(), first.values[:bands]
        if len(second.values) > bands:
            saved["empty", index] = second.vectors[:, bands:].copy()
            saved["empty_energies", index] = second.values[bands:]
        saved["shifted_states", index] = second.vectors[:, :bands].copy()
        return {"applications": first.applications + second.applications}

    def _at(self, waves: PlaneWaves) -> Eigenpairs:
        origin = self._origins.get(int(self._context.model.mesh.labels(waves.k)))
        return (origin and self._turned(waves, *origin)) or self._solved(waves)

    def _solved(self, waves: PlaneWaves) -> Eigenpairs:
        """Roughly at first, and then by Newton steps, which need double precision only for their residuals."""
        model, runtime = self._context.model, self._context.runtime
        exact, rough = (Hamiltonian(waves, local, runtime.spread) for local in (self._local, self._rough))
        team, accuracy = runtime.team, model.settings.response_tolerance / 10
        pairs = solve_in_team(team, rough, model.bands, None, SAMPLE_ACCURACY, _EMPTY_ACCURACY)
        applications = pairs.applications
        for _ in range(_MOST_STEPS):
            step = newton_step(team, exact, rough, model.bands, pairs.vectors, accuracy)
            pairs = step or solve_in_team(team, exact, model.bands, pairs.vectors, accuracy, _EMPTY_ACCURACY)
            applications += pairs.applications
            if pairs.converged:
                return pairs._replace(applications=applications)
        raise NotConverged("the states at k + q did not converge")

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
