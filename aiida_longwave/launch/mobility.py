"""The mobility without AiiDA. `longwave.mobility` takes the same steps as jobs."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from ..convergence.mobility import LATTICE, Done, MobilityChoices, MobilityStep
from ..engine.arrays import Array
from ..engine.execution.pipeline import Pipeline, launch
from ..engine.model import Model
from ..engine.runtime.storage import StageData
from ..engine.settings import Resources, Settings
from ..io.mobility import lattice_arrays, step_after, with_mobility
from ..io.plan import Plan
from ..io.result_file import Result, result_crystal

_AT_GAMMA = ("ground_state", "k_response", "response", "long_wave")


def add_mobility(
    result: Result, plan: Plan, choices: MobilityChoices, progress: Callable[[str], None] | None = None
) -> Result:
    """`result` is that of the run at Γ, whose stages are run once more for their potentials."""
    settings = Settings.from_dict({key: x for key, x in result["settings"].items() if key != "pseudopotentials"})
    model = Model(result_crystal(result), plan.pseudos, settings)
    resources = Resources(threads=plan.choices.threads, kernels=plan.choices.kernels)
    step_after(result, choices, {})  # refuses an unstable crystal
    stages: dict[str, dict] = {name: {} for name in (*_AT_GAMMA, "phonon")}
    return with_mobility(result, choices, launch(partial(_search, result, choices), model, stages, resources, progress))


def _search(result: Result, choices: MobilityChoices, pipeline: Pipeline) -> Done:
    at_gamma, left, done = dict[str, StageData](), dict[str, StageData](), dict[str, dict[str, Array]]()
    for name in _AT_GAMMA:
        data = StageData(states=pipeline.new_states())
        long_wave, at_gamma[name] = pipeline.run(name, at_gamma, data).tensors, data
    for name in _AT_GAMMA[1:]:
        at_gamma[name].states.clear()
    while isinstance(step := step_after(result, choices, done), MobilityStep):
        pipeline.runtime.report(step.announcement)
        for job in step.jobs:
            data = StageData(states=pipeline.new_states())
            if job.stage == LATTICE:
                phonons = {name: done[parent.key] for name, parent in job.parents.items()}
                tensors = lattice_arrays(result, long_wave, phonons, **job.options)
            else:
                parents = at_gamma | {name: left[parent.key] for name, parent in job.parents.items()}
                tensors = replace(pipeline, stages={job.stage: job.options}).run(job.stage, parents, data).tensors
            done[job.key] = pipeline.runtime.agree(tensors)
            left[job.key] = data if job.stage == "valleys" else StageData(done[job.key])
    return done
