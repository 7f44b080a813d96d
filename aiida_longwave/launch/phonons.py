"""The phonons of a run without AiiDA. `longwave.phonons` takes the same steps as jobs."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ..convergence.qmesh import Computed, NextQpoints, PhononChoices, QPoint
from ..engine.arrays import Array
from ..engine.execution.pipeline import Pipeline, launch
from ..engine.model import Model
from ..engine.runtime.storage import StageData
from ..engine.settings import Resources, Settings
from ..io.choices import Choices
from ..io.phonons import properties_for, step_after, with_phonons
from ..io.plan import Plan, make_plan
from ..io.result_file import Result, result_crystal

Progress = Callable[[str], None]


def choices_at_gamma(structure: Any, choices: Choices, phonons: PhononChoices) -> Choices:
    """With what the phonons need of the run at Γ. Bad input is refused here, before anything is computed."""
    cell = make_plan(structure, choices).structure.computed
    phonons.meshes(cell)
    return replace(choices, properties=properties_for(cell, choices.properties, phonons.stability_only))


def add_phonons(result: Result, plan: Plan, choices: PhononChoices, progress: Progress | None = None) -> Result:
    """`result` is that of the run at Γ. Of its `plan` only the pseudopotentials and the resources are used."""
    computed: dict[tuple[float, QPoint], Array] = {}

    def following(found: Computed) -> NextQpoints | None:
        return step if isinstance(step := step_after(result, choices, {**computed, **found}), NextQpoints) else None

    while step := following({}):
        computed |= compute_step(result, plan, step, progress, following)
    return with_phonons(result, choices, computed)


def compute_step(
    result: Result,
    plan: Plan,
    step: NextQpoints,
    progress: Progress | None = None,
    following: Callable[[Computed], NextQpoints | None] = lambda _: None,
) -> Computed:
    """And the `following` ones at its cutoff. The ground state is made again, which costs less than one q-point."""

    def matrices(pipeline: Pipeline) -> Computed:
        parents, found = {"ground_state": StageData(states=pipeline.new_states())}, {}
        pipeline.run("ground_state", {}, parents["ground_state"])
        current: NextQpoints | None = step
        while current and current.ecut == step.ecut:
            if current.announcement:
                pipeline.runtime.report(current.announcement)
            for qpoint in current.qpoints:
                at_q = replace(pipeline, stages={"phonon": {"qpoint": qpoint, "loose": True}})
                data = StageData(states=pipeline.new_states())
                found[step.ecut, qpoint] = at_q.run("phonon", parents, data).tensors["dynamical_matrix"]
            current = pipeline.runtime.agree(following(found))
        return found

    settings = Settings.from_dict({key: x for key, x in result["settings"].items() if key != "pseudopotentials"})
    if step.ecut != settings.ecut:
        settings = replace(settings, ecut=step.ecut, fft_grid=None)
    model = Model(result_crystal(result), plan.pseudos, settings)
    resources = Resources(threads=plan.choices.threads, kernels=plan.choices.kernels)
    return launch(matrices, model, {"ground_state": {"states_only": True}, "phonon": {}}, resources, progress)
