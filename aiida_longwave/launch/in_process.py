"""A run that chooses its own cutoff and mesh, without AiiDA. `longwave.dispersion` takes the same steps as jobs."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ..convergence.choosing import Chooser, by_run
from ..engine.errors import NoGap, NotConverged
from ..engine.execution.pilots import run_pilots
from ..engine.execution.pipeline import run_stages
from ..engine.plan import StageResult
from ..engine.settings import Resources, Settings
from ..io.plan import Plan


def choose_in_process(
    plan: Plan, chooser: Chooser, resources: Resources, progress: Callable[[str], None] | None
) -> tuple[Chooser, dict[str, Any], Settings, dict[str, StageResult]]:
    """The chooser as it ended, the tensors of all its runs, and the settings and the stages of the best."""
    cell, computed, runs = plan.structure.computed, dict[str, Any](), {}
    while step := chooser.next_step(computed):
        try:
            if step.pilots:
                options = step.pilot_options(list(plan.stages.items()))
                found = run_pilots(cell, plan.pseudos, plan.settings, options, resources, progress)
                if failure := found.diagnostics["failure"]:
                    raise (NoGap if failure["kind"] == NoGap.kind else NotConverged)(failure["message"])
                computed |= by_run(found.tensors)
                continue
            ((label, changes),) = step.runs.items()
            settings = replace(plan.settings, **changes)
            if progress:
                progress(step.announcement)
            stages = run_stages(cell, plan.pseudos, settings, plan.stages, resources, progress)
            runs[label] = settings, stages
            computed[label] = {name: tensor for stage in stages.values() for name, tensor in stage.tensors.items()}
        except (NoGap, NotConverged):
            if not chooser.may_try_again(step):
                raise
            chooser, computed = replace(chooser, second_try=True), {}
    return chooser, computed, *runs[chooser.best(computed)]
