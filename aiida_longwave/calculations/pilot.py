"""`longwave.pilot`."""

from collections.abc import Mapping
from typing import Any

from ..engine.execution.pilots import PILOT
from .base import StageCalculation


class PilotCalculation(StageCalculation):
    """Short runs of several stages at other cutoffs and meshes, from which a protocol chooses its own."""

    stage = PILOT
    default_parameters = {"runs": None, "stages": None, "spare": None}
    keeps_wavefunctions = False

    @classmethod
    def validate_parameters(cls, parameters: dict[str, Any], inputs: Mapping[str, Any]) -> str | None:
        runs, stages = parameters["runs"], parameters["stages"]
        if not (isinstance(runs, dict) and runs and all(isinstance(changes, dict) for changes in runs.values())):
            return f"runs must give, by label, the changes of the settings, not {runs!r}"
        return None if isinstance(stages, list) and stages else f"stages must list [name, options], not {stages!r}"
