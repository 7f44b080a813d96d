"""Computing a stored result again from its stored inputs alone, and comparing the two."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from aiida import orm
from aiida.plugins import WorkflowFactory

from ..calculations.results import WORKFLOWS, result_from_node
from ..convergence.study import scale_of
from ..engine.errors import InputError
from ..engine.runtime.runtime import usable_cores
from ..io.choices import Choices
from ..io.result_file import result_values
from ..io.stored import find_node
from ..workflows.base import job_options
from .foreground import raise_if_failed, run_in_foreground
from .jobs import runs_here
from .profile import find_code

DEFAULT_TOLERANCE = 1e-4


def rerun(
    run: int | str, *, tolerance: float = DEFAULT_TOLERANCE, progress: Callable[[str], None] | None = None, **how: Any
) -> dict[str, Any]:
    """The new result file, with the comparison under "rerun". `how`: threads, clean, profile, code and options.

    The stored code and job options are not used: they belong to another machine, and may hold a stranger's commands.
    """
    if unknown := set(how) - {"threads", "clean", "profile", "code", "options"}:
        raise InputError(f"a rerun takes its {min(unknown)} from the stored run")
    choices = replace(Choices(clean=True), **how)
    stored: Any = find_node(run, choices.profile)
    before = result_from_node(stored)
    if stored.process_type not in WORKFLOWS:
        raise InputError(f"node {stored.pk} is not a workflow of aiida-longwave")

    workchain: Any = WorkflowFactory(stored.process_type.partition(":")[2])
    builder, code = workchain.get_builder(), find_code(choices.code)
    if choices.threads is None and runs_here(code.computer) and not choices.options.get("withmpi", code.with_mpi):
        choices = replace(choices, threads=cores_used(before))
    builder.update(stored.base.links.get_incoming(orm.Data).nested())
    builder.code, builder.options = code, orm.Dict(job_options(code, choices))
    builder.disable_cache, builder.clean_workdir = orm.Bool(True), orm.Bool(choices.clean)
    if "max_concurrent" in builder:
        builder.max_concurrent = orm.Int(1)
    builder.metadata.label = f"rerun of {stored.label or stored.uuid}"[:255]
    builder.metadata.description = f"A rerun of {stored.uuid}"
    node = run_in_foreground(builder, progress)
    if "summary" not in node.outputs:  # a study that failed its check has values to compare
        raise_if_failed(node)
    after = result_from_node(node)
    return after | {"rerun": compare_results(before, after, tolerance)}


def cores_used(result: dict[str, Any]) -> int | None:
    """As far as this machine has them. Other cores round sums differently, and the solvers then stop elsewhere."""
    stages = result["diagnostics"].get("stages", {}).values()
    counts = [stage["ranks"] * stage["threads"] for stage in stages if {"ranks", "threads"} <= set(stage)]
    return min(max(counts), usable_cores()) if counts else None


def compare_results(before: dict[str, Any], after: dict[str, Any], tolerance: float) -> dict[str, Any]:
    """Each stored tensor's largest difference, also over its largest element; None for one that is missing now."""
    old, new = _compared(before), _compared(after)
    differences: dict[str, Any] = dict.fromkeys(old)
    for name, value in old.items():
        if name in new and new[name].shape == value.shape:
            largest = float(abs(new[name] - value).max())
            differences[name] = {"absolute": largest, "relative": largest / scale_of(name, value)}
    return {
        "of": before["provenance"]["uuid"],
        "reproduced": all(found is not None and found["relative"] <= tolerance for found in differences.values()),
        "tolerance": tolerance,
        "differences": differences,
        "stored_versions": before["diagnostics"].get("versions", {}),
    }


def _compared(result: dict[str, Any]) -> dict[str, Any]:
    """By time reversal η[α, β, γ] is antisymmetric in α and β. The rest is the solver's residue, and no result."""
    values = dict(result_values(result))
    if (activity := values.get("optical_activity")) is not None:
        values["optical_activity"] = (activity - activity.swapaxes(0, 1)) / 2
    return values
