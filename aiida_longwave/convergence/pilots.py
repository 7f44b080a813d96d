"""The search without AiiDA, and its pilots: short runs of all stages, side by side, that keep no states."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..engine.errors import InputError, NoGap, NotConverged
from ..engine.execution import executable
from ..engine.execution.job import Job
from ..engine.execution.memory import available_memory, estimate_memory
from ..engine.execution.pipeline import run_stages
from ..engine.plan import StageResult
from ..engine.pseudo.base import Pseudopotential
from ..engine.runtime.forks import run_forked
from ..engine.runtime.process import can_fork
from ..engine.runtime.ranks import World, mpi_world
from ..engine.runtime.runtime import Runtime, usable_cores
from ..engine.settings import Resources, Settings
from ..engine.system.crystal import Crystal
from .ladders import Ladders
from .search import Next, Runs, Search, Tensors, times

PILOT = "pilot"
Stages = dict[str, StageResult]


def announcement(step: Next) -> str:
    runs = ", ".join(f"{run['ecut']:g} Ha with the k-mesh {times(run['kmesh'])}" for run in step.runs.values())
    return f"{'trying' if step.pilots else 'computing'} {runs}" + f", since {step.reason}" * bool(step.reason)


def run_tensors(stages: Stages) -> Tensors:
    """Those of all stages, and the gap."""
    gap = {"gap": np.array(stages["ground_state"].diagnostics["gap"])} if stages else {}
    return gap | {name: tensor for stage in stages.values() for name, tensor in stage.tensors.items()}


class LocalRuns:
    """Runs of one crystal in this process. `finished` has the stages of each by its label."""

    def __init__(
        self,
        crystal: Crystal,
        pseudos: Mapping[str, Pseudopotential],
        stages: Mapping[str, Any],
        resources: Resources,
        progress: Callable[[str], None] | None,
    ) -> None:
        self.crystal, self.pseudos, self.stages, self.resources = crystal, pseudos, stages, resources
        self.progress = progress or (lambda line: None)
        self.finished: dict[str, Stages] = {}
        self.settings: dict[str, Settings] = {}

    @property
    def tensors(self) -> Runs:
        return {label: run_tensors(stages) for label, stages in self.finished.items()}

    def follow(self, search: Search, only_pilots: bool = False) -> None:
        """With `only_pilots`, it also stops while the next ones are still sure to fit into the time that is left."""
        end = time.monotonic() + (self.resources.seconds or math.inf) / 4
        while (step := search.next(self.tensors)) and (not only_pilots or (step.pilots and time.monotonic() < end)):
            self.progress(announcement(step))
            try:
                self.compute(search.settings, step.runs, step.pilots)
            except (NoGap, NotConverged):
                if not search.may_try_again(self.tensors, list(step.runs)):
                    raise
                self.finished |= {label: {} for label in step.runs}

    def compute(self, settings: Settings, changes: Mapping[str, Mapping[str, Any]], pilots: bool) -> None:
        """A pilot has too few k-points to use many cores well, so each gets its share of them if the memory allows."""
        runs = {label: Settings.from_dict({**settings.to_dict(), **own}) for label, own in changes.items()}
        piloted = {self.settings[label]: stages for label, stages in self.finished.items() if stages}
        self.settings |= runs
        self.finished |= {label: piloted[runs.pop(label)] for label in list(runs) if runs[label] in piloted}
        crystal, pseudos, stages, resources = self.crystal, self.pseudos, self.stages, self.resources
        cores, memory = resources.threads or usable_cores(), resources.memory_bytes or int(0.9 * available_memory())
        lanes = min(cores, len(runs)) if pilots and can_fork() and mpi_world() is None else 1
        needs = (estimate_memory(crystal, pseudos, run, stages, cores // lanes).in_memory for run in runs.values())
        if lanes <= 1 or lanes * max(needs) > memory:
            whole, progress = replace(resources, seconds=None), None if pilots else self.progress
            for label, run in runs.items():
                self.finished[label] = run_stages(crystal, pseudos, run, stages, whole, progress)
            return
        share = replace(resources, threads=cores // lanes, memory_bytes=memory // lanes, seconds=None)

        def one(label: str) -> dict[str, Stages]:
            return {label: run_stages(crystal, pseudos, runs[label], stages, share)}

        def lane(world: World, _: World) -> dict[str, Stages]:
            with Runtime(world) as runtime:
                return runtime.each(one, list(runs)[world.rank :: world.size])

        self.finished |= run_forked(lane, [1] * lanes)


def pilot_job(job: Job, progress: Callable[[str], None] | None) -> StageResult:
    """The options are the "stages", and the "runs" as changes of the settings by label.

    Given the "search" that asked for those, it runs all pilots until the search asks for the real run. A tensor is
    called `<label>__<name>`. A coarse mesh may close the gap, so that ends the pilots but is no failure of the job.
    """
    start, options, failure = time.perf_counter(), job.options, None
    try:
        pilots = LocalRuns(job.crystal, job.pseudos, dict(options["stages"]), job.resources, progress)
        changes, search = dict(sorted(options["runs"].items())), options.get("search")
        if search:
            ladders = Ladders.from_dict(search["ladders"])
            search = Search(ladders, job.settings, job.crystal, search["properties"], search["masses"])
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"wrong options for the pilots: {error!r}") from None
    try:
        pilots.follow(search, only_pilots=True) if search else pilots.compute(job.settings, changes, pilots=True)
    except (NoGap, NotConverged) as error:
        failure = {"kind": error.kind, "message": str(error)}
    stages = [stage for run in pilots.finished.values() for stage in run.values()]
    counts = {
        name: sum(stage.diagnostics[name] for stage in stages) for name in ("iterations", "hamiltonian_applications")
    }
    tensors = {
        f"{label}__{name}": tensor
        for label, found in pilots.tensors.items()
        for name, tensor in (found or {"failed": np.array(True)}).items()
    }
    return StageResult(tensors, counts | {"seconds": time.perf_counter() - start, "failure": failure})


def by_run(pilot_tensors: Tensors) -> Runs:
    """The tensors of a pilot job, by the label of their run."""
    runs: dict[str, dict[str, Any]] = {}
    for key, tensor in pilot_tensors.items():
        label, name = key.split("__")
        runs.setdefault(label, {}).update({} if name == "failed" else {name: tensor})
    return runs


def main(arguments: list[str] | None = None) -> int:
    """`aiida-longwave-engine`: the engine's stages, and the pilots."""
    return executable.main(arguments, {PILOT: pilot_job})
