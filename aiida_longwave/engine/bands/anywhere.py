"""Occupied states at any k-point, in the potential of a finished ground state."""

from functools import partial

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
_STORED = "energies", "empty_energies", "states", "empty"


class StatesAnywhere:
    """Turns the ground state's own states where symmetry leads to a k-point, and solves for the others.

    Every rank must make one at the same time.
    """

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
        }
        self._borrowed = context.new_states()
        self._borrow()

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

    def _borrow(self) -> None:
        """A ground state that was not read from its file is spread over the ranks, and so are the k + q of each."""
        runtime, basis, stored = self._context.runtime, self._basis, self._ground.states
        mine = basis.points[[runtime.owns(index) for index in range(len(basis.points))]]
        labels = self._context.model.mesh.labels(np.vstack([mine, mine + (0 if basis.q is None else basis.q)]))
        needed = {self._origins[label][0] for label in labels.tolist() if label in self._origins}
        lacking = {index for index in needed if ("states", index) not in stored}

        def lend(index: int) -> Sums:
            lends = runtime.owns(index) and runtime.team.rank == 0
            return {name: stored[name, index] for name in _STORED if lends and (name, index) in stored}

        for index in sorted(set(runtime.total(lambda: {"lacking": list(lacking)})["lacking"])):
            lent = runtime.total(partial(lend, index))
            self._borrowed.update({(name, index): value for name, value in lent.items() if index in lacking})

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
        model = self._context.model
        stored = self._borrowed if ("states", index) in self._borrowed else self._ground.states
        maps = StateMaps(model.operations.subgroup(np.array([operation])), model.basis[index], waves)
        if not maps.possible:
            return None
        values, vectors = (
            np.hstack([stored[name, index] for name in names if (name, index) in stored])
            for names in (_STORED[:2], _STORED[2:])
        )
        return Eigenpairs(values, maps(0, vectors), True, 0)
