"""Pilots: several short runs of all stages in one job, each with its own cutoff and mesh. They keep no states."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError, NoGap, NotConverged
from ..plan import StageResult
from ..pseudo.base import Pseudopotential
from ..settings import Resources, Settings
from ..system.crystal import Crystal
from .pipeline import run_stages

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
    The run that "spare" names is left out if the one before it is close to converged in its mesh.
    """
    try:
        runs: Sequence[tuple[str, Any]] = sorted(options["runs"].items())
        stages = dict(options["stages"])
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"wrong options for the pilots: {error!r}") from None
    result = StageResult({}, {"iterations": 0, "hamiltonian_applications": 0, "seconds": 0.0, "failure": None})
    excess = np.inf
    for number, (label, changes) in enumerate(runs, 1):
        if label == options.get("spare") and excess < _NEARLY_NEUTRAL:
            if progress:
                progress(f"pilot: run {number} of {len(runs)} is not needed")
            continue
        own = Settings.from_dict(settings.to_dict() | changes)
        if progress:
            progress(f"pilot: run {number} of {len(runs)}, {own.ecut:g} Ha, k-mesh {'×'.join(map(str, own.kmesh))}")
        try:
            found = run_stages(crystal, pseudos, own, stages, replace(resources, seconds=None))
        except (NoGap, NotConverged) as error:
            result.diagnostics["failure"] = {"kind": error.kind, "message": str(error)}
            break
        if "k_response" in found:
            excess = abs(found["k_response"].tensors["excess_charge"]).max() / len(crystal)
        for stage in found.values():
            result.tensors.update({f"{label}__{name}": tensor for name, tensor in stage.tensors.items()})
            for name in ("iterations", "hamiltonian_applications", "seconds"):
                result.diagnostics[name] += stage.diagnostics[name]
    return result
