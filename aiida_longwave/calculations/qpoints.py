"""Which q-points share a `longwave.phonon`. AiiDA takes seconds for a job, as long as a small crystal takes for a q."""

import math
from collections.abc import Collection, Sequence
from typing import Any

from aiida import orm

from ..convergence.cost import phonon_seconds
from ..convergence.ladders import points_of
from ..io.result_file import Result, result_crystal

FULL_JOB_SECONDS = 60.0  # on one core. Dearer points get a job each, and so can run side by side


def in_jobs(result: Result, qpoints: Sequence[Any], missing: Collection[Any]) -> list[list[Any]]:
    """The jobs that hold the `missing` ones among `qpoints`, on the ground state of `result`.

    A job does not depend on what is missing, so the cache finds it again from any search that comes to the same mesh.
    """
    ground, atoms = result["diagnostics"]["stages"]["ground_state"], len(result_crystal(result))
    kpoints = ground["kpoints"], points_of(result["settings"])
    seconds = phonon_seconds(atoms, ground["bands"] * ground["plane_waves"], *kpoints)
    count = math.ceil(len(qpoints) / max(FULL_JOB_SECONDS // seconds, 1))
    jobs = (list(qpoints[first::count]) for first in range(count))
    return [job for job in jobs if any(qpoint in missing for qpoint in job)]


def parameters_for(qpoints: Sequence[Sequence[float]]) -> dict[str, Any]:
    points = list(map(list, qpoints))
    return ({"qpoint": points[0]} if len(points) == 1 else {"qpoints": points}) | {"loose": True}


def tensors_by_point(job: orm.ProcessNode) -> list[orm.ArrayData]:
    points = job.outputs.points if "points" in job.outputs else {"": job.outputs.tensors}
    return [points[name] for name in sorted(points)]
