"""Runs stages: one at a time for a job, or all in this process."""

import inspect
import os
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from ..errors import InputError, OutOfMemory, TooLarge, naming_limits
from ..kernels.choice import choose_kernels, why_not_compiled
from ..model import Model
from ..plan import StageResult
from ..pseudo.base import Pseudopotential
from ..runtime.context import Context
from ..runtime.forks import run_apart, run_forked
from ..runtime.process import FORKS_SURVIVE, can_fork
from ..runtime.ranks import World, mpi_world
from ..runtime.runtime import Runtime, usable_cores
from ..runtime.storage import StageData, States, scratch_states
from ..settings import Resources, Settings
from ..stages.ground_state import ground_state
from ..stages.k_response import k_response
from ..stages.long_wave import long_wave
from ..stages.phonon import phonon
from ..stages.response import response
from ..stages.scattering import scattering
from ..stages.valleys import valleys
from ..system.crystal import Crystal
from .memory import available_memory, estimate_for
from .sharing import layout_for, useful_ranks

# name: (the function, the parents that it always needs)
STAGES: dict[str, tuple[Callable[..., StageResult], tuple[str, ...]]] = {
    "ground_state": (ground_state, ()),
    "k_response": (k_response, ("ground_state",)),
    "response": (response, ("ground_state",)),
    "long_wave": (long_wave, ("ground_state", "k_response", "response")),
    "phonon": (phonon, ("ground_state",)),
    "valleys": (valleys, ("ground_state",)),
    "scattering": (scattering, ("ground_state", "response", "valleys", "lattice")),
}

T = TypeVar("T")
Stages = Mapping[str, Mapping[str, Any]]


@dataclass(frozen=True)
class Pipeline:
    """Runs stages on one rank. When `streamed`, their wavefunctions go through a file in `scratch`."""

    model: Model
    stages: Stages
    runtime: Runtime
    streamed: bool
    scratch: Path | None

    def new_states(self) -> States:
        return scratch_states(self.runtime, self.scratch) if self.streamed else {}

    def run(self, name: str, parents: Mapping[str, StageData], data: StageData) -> StageResult:
        (function, needed), start = STAGES[name], time.perf_counter()
        if missing := [parent for parent in needed if parent not in parents]:
            raise InputError(f"the stage {name} needs the parents {', '.join(missing)}")
        context = Context(self.model, self.runtime, parents, data, self.new_states)
        try:
            inspect.signature(function).bind(context, **self.stages[name])
        except TypeError as error:
            raise InputError(f"wrong options for the stage {name}: {error}") from None
        try:
            result = function(context, **self.stages[name])
        except MemoryError:
            raise OutOfMemory(f"the stage {name} ran out of memory") from None
        result.diagnostics.update(seconds=time.perf_counter() - start, streamed=self.streamed)
        result.diagnostics.update(ranks=self.runtime.ranks, threads=self.runtime.threads, kernels=self.model.kernels)
        return result


@naming_limits()
def launch(
    work: Callable[[Pipeline], T],
    model: Model,
    stages: Stages,
    resources: Resources,
    progress: Callable[[str], None] | None = None,
    scratch: Path | None = None,
) -> T:
    """Calls `work` on every rank, once it is settled how `stages` share the cores and whether they fit in memory."""
    if unknown := set(stages) - set(STAGES):
        raise InputError(f"unknown stages: {', '.join(sorted(unknown))}")
    mpi = mpi_world()
    ranks_here = mpi.allgather(os.uname().nodename).count(os.uname().nodename) if mpi else 1
    cores = resources.threads or max(1, min(usable_cores(), (os.cpu_count() or 1) // ranks_here))
    allowed = resources.memory_bytes or int(0.9 * available_memory() / ranks_here)
    allowed = mpi.allreduce(allowed, op=min) if mpi else allowed
    most_forks = min(cores, useful_ranks(model, stages)) if can_fork() and not mpi else 1
    for forks in range(most_forks, 0, -1):
        estimate = estimate_for(model, stages, mpi.size if mpi else forks)
        if forks * estimate.least <= allowed:
            break
    else:
        raise TooLarge(
            f"this calculation needs about {estimate.least / 1e9:.3g} GB of memory even with its wavefunctions on "
            f"disk, and may use {allowed / 1e9:.3g} GB; lower the cutoff, or take a smaller cell"
        )
    streamed = forks * estimate.in_memory > allowed
    model.kernels = choose_kernels(resources.kernels)
    if model.kernels == "plain" and not resources.kernels and progress and is_root_rank():
        progress(f"Note: the plain kernels run, which are several times slower, since {why_not_compiled()}.")
    model.basis = model.basis_at(model.mesh.points)
    model.basis.keep = not streamed
    layout = layout_for(model, stages, mpi.size if mpi else forks)

    def on_rank(world: World, team: World) -> T:
        with Runtime(world, team, layout, cores // forks, resources.seconds, progress) as runtime:
            return work(Pipeline(model, stages, runtime, streamed, scratch))

    if mpi is None:
        return run_forked(on_rank, layout.team_sizes)
    team = mpi.Split(layout.team_of(mpi.rank), mpi.rank)
    try:
        return on_rank(mpi, team)
    finally:
        team.Free()


def run_stages(
    crystal: Crystal,
    pseudos: Mapping[str, Pseudopotential],
    settings: Settings,
    stages: Stages,
    resources: Resources | None = None,
    progress: Callable[[str], None] | None = None,
) -> dict[str, StageResult]:
    """`stages` gives each stage's options, in the order of running, as `plan.plan_stages` does."""

    def work(pipeline: Pipeline) -> dict[str, StageResult]:
        results: dict[str, StageResult] = {}
        finished: dict[str, StageData] = {}
        for name in stages:
            data = StageData(states=pipeline.new_states())
            results[name], finished[name] = pipeline.run(name, finished, data), data
        return results

    model, resources = Model(crystal, pseudos, settings), resources or Resources()
    forks = min(resources.threads or usable_cores(), useful_ranks(model, stages))
    if forks > 1 and FORKS_SURVIVE and not can_fork() and mpi_world() is None:
        return run_apart(run_stages, (crystal, dict(pseudos), settings, stages, resources), progress)
    return launch(work, model, stages, resources, progress)


def is_root_rank() -> bool:
    """Under MPI every rank gets the results, and only this one should print or write them."""
    world = mpi_world()
    return world is None or world.rank == 0
