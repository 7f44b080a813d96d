"""Which cutoff and mesh keep a protocol's promise for the crystal at hand, and the error that is left.

The two errors hardly depend on each other, and are measured apart:

- The cutoff's, from the change that a higher cutoff makes on the coarsest mesh.
- The mesh's, from the change since a coarser mesh. The sum rules that a mesh breaks fall at the same exponential rate
  as the error, so they say which share of that change is left, and which mesh will do.

Both changes are added to the engine's tensors at the best point, so that a derived result shows its own sensitivity.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..engine.arrays import Array
from .study import Point, scale_of

Tensors = Mapping[str, Array]

_CUTOFF_RATIO = 1 / 3  # of the errors of two successive cutoffs
_FLOOR = 1 / 8  # of the tolerance: the solvers, and the jumps as single plane waves enter the basis
_CUTOFF_SHARE, _LEAST_MESH_SHARE = 0.5, 0.3  # of the tolerance
_LARGEST_RATIO = 0.5  # of the errors of two successive meshes; it stands where the sum rules say nothing
_FORECAST_MARGIN = 1.1


class Error(NamedTuple):
    """Bounds on every element of one result, in its unit. `scale` is what the tolerance refers to."""

    cutoff: float
    mesh: float
    floor: float
    scale: float

    @property
    def total(self) -> float:
        return self.cutoff + self.mesh + self.floor


@dataclass(frozen=True)
class AccuracySearch:
    """Points are rungs of the cutoff and of the mesh. The last cutoff only serves to judge the one before it.

    `lengths` grow as the meshes' points along one axis. With one cutoff or without lengths, that setting is held.
    Only a point from the mesh `first_candidate` on can be the result: the ones before it are pilots.
    """

    tolerance: float
    cutoffs: int
    meshes: int
    lengths: Sequence[float]
    coarsest: int
    first_candidate: int
    evaluate: Callable[[Tensors], Tensors]  # the results, from the engine's tensors
    targets: Callable[[Tensors], Sequence[str]]  # those among the results that must meet the tolerance
    roughness: Callable[[Tensors], float]  # how far the engine's tensors break the sum rules; 0 if unknown

    @property
    def spare_pilot(self) -> Point | None:
        """It only foresees which mesh will do. Where it is left out, the first candidate comes next."""
        return (0, self.coarsest + 1) if self.lengths and self.first_candidate > self.coarsest + 1 else None

    def next_points(self, computed: Mapping[Point, Tensors]) -> list[Point]:
        """None when the search is over. Then `best` is the result."""
        base, last = self.coarsest, self.meshes - 1
        first = [(0, base), *[(1, base)] * (self.cutoffs > 1), *[(0, base + 1)] * bool(self.lengths)]
        spared = self.spare_pilot if (0, base) in computed else None
        if missing := [point for point in first if point not in computed and point != spared]:
            return missing
        cutoff, mesh = best = self.best(computed)
        names = self.targets(self.evaluate(computed[best]))
        while True:
            errors = [error for name, error in self.errors(computed, best, cutoff).items() if name in names]
            missed = [error for error in errors if error.total > self.tolerance * error.scale]
            too_low = any(error.cutoff > _CUTOFF_SHARE * self.tolerance * error.scale for error in missed)
            if not too_low or cutoff + 2 >= self.cutoffs:
                break
            cutoff += 1
            if (cutoff + 1, base) not in computed:
                return [(cutoff + 1, base)]
        wanted = self.first_candidate if self.lengths else last
        if self.lengths and mesh > base:
            wanted = max(wanted, self._mesh_for(computed, best, errors))
        return [] if (cutoff, wanted) in computed else [(cutoff, wanted)]

    def best(self, computed: Mapping[Point, Tensors]) -> Point:
        """The one on the densest mesh. On the coarsest, that is the lowest cutoff: the others only judge it."""
        mesh = max(rung for _, rung in computed)
        cutoffs = [rung for rung, other in computed if other == mesh]
        return min(cutoffs) if mesh < self.first_candidate else max(cutoffs), mesh

    def errors(self, computed: Mapping[Point, Tensors], point: Point, cutoff: int | None = None) -> dict[str, Error]:
        """Of each result at `point`, or of the same mesh at another `cutoff`."""
        cutoff, tensors = point[0] if cutoff is None else cutoff, computed[point]
        values = self.evaluate(tensors)

        def effect(first: Point, second: Point, factor: float) -> dict[str, float]:
            before, after = computed[first], computed[second]
            moved = self.evaluate({name: t + factor * (after[name] - before[name]) for name, t in tensors.items()})
            return {name: float(abs(moved[name] - value).max()) for name, value in values.items()}

        of_cutoff = of_mesh = dict.fromkeys(values, 0.0)
        if self.cutoffs > 1:
            top = max(rung for rung, mesh in computed if mesh == self.coarsest)
            tail = 1 / (1 - _CUTOFF_RATIO ** (top - cutoff))
            of_cutoff = effect((cutoff, self.coarsest), (top, self.coarsest), tail)
        if self.lengths and point[1] == self.coarsest:
            of_mesh = dict.fromkeys(values, np.inf)
        elif self.lengths:
            coarse, fine = self._mesh_pair(computed, point[1])
            ratio = self._ratio(computed, coarse, fine)
            # The tensors hold higher derivatives in k than the sum rules.
            growth = (self.lengths[fine[1]] / self.lengths[coarse[1]]) ** 1.5
            of_mesh = effect(coarse, fine, min(growth * ratio, 1.5) / (1 - ratio))
        scales = {name: scale_of(name, value) for name, value in values.items()}
        floors = {name: _FLOOR * self.tolerance * scale for name, scale in scales.items()}
        floors["total_energy"] = 1e-5  # it is variational, and its size means nothing
        return {name: Error(of_cutoff[name], of_mesh[name], floors[name], scales[name]) for name in values}

    def _mesh_for(self, computed: Mapping[Point, Tensors], point: Point, errors: Sequence[Error]) -> int:
        """The first mesh from that of `point` on which every error is foreseen to fit, or else the last."""
        coarse, fine = self._mesh_pair(computed, mesh := point[1])
        rate = -np.log(self._ratio(computed, coarse, fine)) / (self.lengths[mesh] - self.lengths[coarse[1]])

        def excess(error: Error) -> float:
            allowed = self.tolerance * error.scale
            return error.mesh / max(allowed - error.cutoff - error.floor, _LEAST_MESH_SHARE * allowed)

        if (worst := max(map(excess, errors), default=0.0)) <= 1:
            return mesh
        # A rate from coarse meshes is rough, so the length at most doubles before it is measured again.
        for rung in range(mesh + 1, self.meshes - 1):
            length, longer = (self.lengths[place] / self.lengths[mesh] for place in (rung, rung + 1))
            left = worst * np.exp(-rate * self.lengths[mesh] * (length - 1)) * length
            if _FORECAST_MARGIN * left <= 1 or longer > 2.01:
                return rung
        return self.meshes - 1

    @staticmethod
    def _mesh_pair(computed: Mapping[Point, Tensors], mesh: int) -> tuple[Point, Point]:
        """This mesh and the nearest coarser one, at one cutoff."""
        rung, cutoff = max((rung, cutoff) for cutoff, rung in computed if rung < mesh and (cutoff, mesh) in computed)
        return (cutoff, rung), (cutoff, mesh)

    def _ratio(self, computed: Mapping[Point, Tensors], coarse: Point, fine: Point) -> float:
        before, after = self.roughness(computed[coarse]), self.roughness(computed[fine])
        largest = _LARGEST_RATIO ** (fine[1] - coarse[1])
        return min(after / before, _LARGEST_RATIO) if before > 0 and after > 0 else largest
