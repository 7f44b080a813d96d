"""Pilots: several short runs of all stages in one job, each with its own cutoff and mesh. They keep no states."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from ..errors import InputError, NoGap, NotConverged
from ..plan import StageResult
from ..pseudo.base import Pseudopotential
from ..runtime.forks import CAN_FORK, run_forked
from ..runtime.ranks import World, mpi_world
from ..runtime.runtime import Runtime, usable_cores
from ..settings import Resources, Settings
from ..system.crystal import Crystal
from .memory import available_memory, estimate_memory
from .pipeline import run_stages

Stages = dict[str, StageResult]

PILOT = "pilot"
_NEARLY_NEUTRAL = 0.05  # e an atom, in the sum of the Born charges; a mesh that leaves less is close to converged


def run_pilots(
    crystal: Crystal,
    pseudos: Mapping[str, Pseudopotential],
    settings: Settings,
    options: Mapping[str, Any],
    resources: Resources,
    progress: Callable[[str], None] | None = None,
) -> StageResult:
    """`options` has the "runs", as changes of the settings by label, and the "stages", as pairs of name and options.

    A tensor is called `<label>__<name>`. A coarse mesh may close the gap, so that ends the pilots but is no failure.
    The run that "spare" names is left out if the first one is close to converged in its mesh.
    """
    try:
        changes: Sequence[tuple[str, Any]] = sorted(options["runs"].items())
        stages = dict(options["stages"])
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"wrong options for the pilots: {error!r}") from None
    runs = {label: Settings.from_dict(settings.to_dict() | own) for label, own in changes}
    found: dict[str, Stages] = {}

    def run(labels: list[str]) -> None:
        for number, label in enumerate(labels, len(found) + 1):
            mesh = "×".join(map(str, runs[label].kmesh))
            if progress:
                progress(f"pilot: run {number} of {len(runs)}, {runs[label].ecut:g} Ha, k-mesh {mesh}")
        found.update(_side_by_side(crystal, pseudos, {label: runs[label] for label in labels}, stages, resources))

    result = StageResult({}, {"iterations": 0, "hamiltonian_applications": 0, "seconds": 0.0, "failure": None})
    start, spare = time.perf_counter(), options.get("spare")
    try:
        run([label for label in runs if label != spare])
        if spare in runs and not (found and _nearly_neutral(next(iter(found.values())), len(crystal))):
            run([spare])
    except (NoGap, NotConverged) as error:
        result.diagnostics["failure"] = {"kind": error.kind, "message": str(error)}
    for label, finished in found.items():
        for stage in finished.values():
            result.tensors.update({f"{label}__{name}": tensor for name, tensor in stage.tensors.items()})
            for name in ("iterations", "hamiltonian_applications"):
                result.diagnostics[name] += stage.diagnostics[name]
    result.diagnostics["seconds"] = time.perf_counter() - start
    return result


def _nearly_neutral(stages: Stages, atoms: int) -> bool:
    return "k_response" in stages and abs(stages["k_response"].tensors["excess_charge"]).max() < _NEARLY_NEUTRAL * atoms


def _side_by_side(
    crystal: Crystal,
    pseudos: Mapping[str, Pseudopotential],
    runs: Mapping[str, Settings],
    stages: Mapping[str, Any],
    resources: Resources,
) -> dict[str, Stages]:
    """A pilot has too few k-points to use many cores well, so each gets its share of them if the memory allows."""
    cores, memory = resources.threads or usable_cores(), resources.memory_bytes or int(0.9 * available_memory())
    lanes = min(cores, len(runs)) if CAN_FORK and mpi_world() is None else 1
    if lanes > 1 and any(
        lanes * estimate_memory(crystal, pseudos, settings, stages, cores // lanes).in_memory > memory
        for settings in runs.values()
    ):
        lanes = 1
    share = replace(resources, seconds=None)
    if lanes > 1:
        share = replace(share, threads=cores // lanes, memory_bytes=memory // lanes)

    def run(label: str) -> dict[str, Stages]:
        return {label: run_stages(crystal, pseudos, runs[label], stages, share)}

    def lane(world: World, _: World) -> dict[str, Stages]:
        with Runtime(world) as runtime:
            return runtime.each(run, list(runs)[world.rank :: world.size])

    return run_forked(lane, [1] * max(lanes, 1))
