"""A run that chooses its own cutoff and mesh: what it computes next, and what that adds to its result.

The same decisions serve a run in this process and a WorkChain. Points are known by labels such as `point_0_2`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..engine.settings import Settings
from ..engine.system.crystal import Crystal
from ..engine.system.vacuum import Vacuum
from ..io.result_file import Result
from ..properties.catalogue import evaluate_properties, promised_results
from ..properties.marks import concerns, is_unstable
from ..properties.masses import atomic_masses
from ..properties.sum_rules import residuals
from ..reports.studies import percent
from .ladders import AccuracyPlan, points_of
from .search import AccuracySearch, Error, Tensors
from .study import Point

_COARSEST_AFTER_A_FAILURE = 2
_ELASTIC_FLOOR = 0.05  # of the tolerance: what the cutoff leaves in that sum rule, and no mesh removes


class Step(NamedTuple):
    """The changes of the settings, by label: several for one pilot job, or one for a run of the stages."""

    runs: dict[str, dict[str, Any]]
    pilots: bool
    spare: str | None = None  # the label of a pilot that the job may leave out

    def pilot_options(self, stages: Sequence[Any]) -> dict[str, Any]:
        """`stages` are pairs of a name and its options."""
        return {"runs": self.runs, "stages": stages, "spare": self.spare}

    @property
    def announcement(self) -> str:
        (changes,) = self.runs.values()
        return f"computing {changes['ecut']:g} Ha with the k-mesh {'×'.join(map(str, changes['kmesh']))}"


@dataclass(frozen=True)
class Chooser:
    """`second_try` is for a crystal whose coarsest mesh had no gap or did not converge."""

    plan: AccuracyPlan
    settings: Settings
    crystal: Crystal
    properties: Sequence[str] | None
    masses: Mapping[str, float]
    second_try: bool = False

    @property
    def chosen(self) -> list[str]:
        """The settings that it chooses: ecut, kmesh, both or none."""
        return [name for name in ("ecut", "kmesh") if self.plan.frees(name, self.settings)]

    def next_step(self, computed: Mapping[str, Tensors]) -> Step | None:
        """None once `best` is the result."""
        search = self._search
        points = search.next_points(_by_point(computed))
        if not points:
            return None
        pilots = [point for point in points if self.plan.pilot_job and point[1] < search.first_candidate]
        runs = {label_of(point): self.plan.changes_at(point, self.settings) for point in pilots or points[:1]}
        spare = search.spare_pilot
        return Step(runs, bool(pilots), label_of(spare) if spare in pilots else None)

    def best(self, computed: Mapping[str, Tensors]) -> str:
        return label_of(self._search.best(_by_point(computed)))

    def fewest_runs(self) -> list[dict[str, Any]]:
        """The changes of the settings in a run that needs no more than its first candidate, which comes last."""
        last = (0, self._search.first_candidate)
        points = [*(point for point in self._search.next_points({}) if point != last), last]
        return [self.plan.changes_at(point, self.settings) for point in points]

    def may_try_again(self, step: Step) -> bool:
        """Whether a denser mesh may mend a step that found no gap or did not converge."""
        return not self.second_try and all(point_of(label)[1] < self._search.first_candidate for label in step.runs)

    def annotate(self, result: Result, computed: Mapping[str, Tensors]) -> None:
        """Adds the uncertainties, the record of the choice, and a warning where the promise is missed."""
        search, points, plan = self._search, _by_point(computed), self.plan
        errors = search.errors(points, search.best(points))
        targets = search.targets(search.evaluate(points[search.best(points)]))
        missed = {name: errors[name] for name in targets if errors[name].total > plan.tolerance * errors[name].scale}
        if len(self.chosen) == 2:  # an error bar that left one of them out would mislead
            for name, entry in result["results"].items():
                error = errors[name]
                entry |= {"uncertainty": error.total, "converged": error.total <= plan.tolerance * error.scale}
        result["accuracy"] = {
            "protocol": plan.protocol,
            "tolerance": plan.tolerance,
            "chosen": self.chosen,
            "met": not missed,
            "targets": list(targets),
            "relative_errors": {
                name: {
                    "cutoff": errors[name].cutoff / errors[name].scale,
                    "kmesh": errors[name].mesh / errors[name].scale,
                }
                for name in targets
            },
            "runs": [plan.changes_at(point, self.settings) for point in sorted(points, key=lambda p: p[::-1])],
        }
        if missed:
            result["diagnostics"]["quality"].append("unconverged")
            result["warnings"].append(self._warning(missed))

    def _warning(self, missed: Mapping[str, Error]) -> str:
        plan, densest = self.plan, self.plan.meshes[-1]
        causes = [
            f"{name} ±{percent(error.total / error.scale)} (the {'cutoff' if error.cutoff > error.mesh else 'k-mesh'})"
            for name, error in missed.items()
        ]
        return (
            f"NOT CONVERGED to the {percent(plan.tolerance)} of `{plan.protocol}` within its limits of "
            f"{plan.cutoffs[-2]:g} Ha and {points_of(densest)} k-points: {', '.join(causes)}. A small gap or a soft "
            "phonon makes a tensor slow to converge; `aiida-longwave converge` can go further."
        )

    @cached_property
    def _search(self) -> AccuracySearch:
        plan, crystal, sheet = self.plan, self.crystal, Vacuum.of(self.crystal).sheet
        masses = atomic_masses(crystal.symbols, self.masses)
        weights = np.array([masses[symbol] for symbol in crystal.symbols])

        def targets(values: Tensors) -> list[str]:
            """Tensors that divide by an unstable phonon describe nothing, so no time is spent on them."""
            names = [name for name in values if name in promised_results(self.properties, sheet is not None)]
            spared = is_unstable(values) and [n for n in names if concerns("unstable", [n]) and "phonon" not in n]
            return [name for name in names if name not in (spared or ())]

        def roughness(tensors: Tensors) -> float:
            found = residuals(tensors, crystal.volume)
            elastic = max(found.get("elastic", 0) ** 2 - (_ELASTIC_FLOOR * plan.tolerance) ** 2, 0)
            return float(np.sqrt((found.get("charge_neutrality", 0) / len(crystal)) ** 2 + elastic))

        lengths, meshes, coarsest = [], 2 + self.second_try, int(self.second_try)
        first_candidate = meshes - 1
        if plan.frees("kmesh", self.settings):
            lengths, meshes = [points_of(mesh) ** (1 / (2 if sheet else 3)) for mesh in plan.meshes], len(plan.meshes)
            coarsest = _COARSEST_AFTER_A_FAILURE * self.second_try
            first_candidate = coarsest + (2 if plan.pilot_job and not self.second_try else 1)
        return AccuracySearch(
            plan.tolerance,
            len(plan.cutoffs) if plan.frees("ecut", self.settings) else 1,
            meshes,
            lengths,
            coarsest,
            first_candidate,
            lambda tensors: evaluate_properties(tensors, crystal.volume, weights, sheet),
            targets,
            roughness,
        )


def label_of(point: Point) -> str:
    return f"point_{point[0]}_{point[1]}"


def point_of(label: str) -> Point:
    _, cutoff, mesh = label.split("_")
    return int(cutoff), int(mesh)


def by_run(pilot_tensors: Tensors) -> dict[str, dict[str, Any]]:
    """The tensors of a pilot job, by the label of their run."""
    runs: dict[str, dict[str, Any]] = {}
    for key, tensor in pilot_tensors.items():
        label, name = key.split("__")
        runs.setdefault(label, {})[name] = tensor
    return runs


def _by_point(computed: Mapping[str, Tensors]) -> dict[Point, Tensors]:
    return {point_of(label): tensors for label, tensors in computed.items()}
