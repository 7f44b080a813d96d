"""`longwave.response`."""

from collections.abc import Mapping
from typing import Any

from ..engine.plan import FIELD, PERTURBATIONS
from .base import StageCalculation


class ResponseCalculation(StageCalculation):
    """The response at q = 0 to an electric field, displacements and strain, with the second-order tensors."""

    stage = "response"
    required_parents = ("ground_state",)
    optional_parents = ("k_response",)
    default_parameters = {"perturbations": list(PERTURBATIONS), "energies_only": False}

    @classmethod
    def validate_parameters(cls, parameters: dict[str, Any], inputs: Mapping[str, Any]) -> str | None:
        kinds = parameters["perturbations"]
        if not (isinstance(kinds, list) and kinds and all(kind in PERTURBATIONS for kind in kinds)):
            return f"perturbations must list one or more of {', '.join(PERTURBATIONS)}, not {kinds!r}"
        if FIELD in kinds and "parents" in inputs and "k_response" not in inputs["parents"]:
            return "the response to a field needs `parents.k_response`"
        return None
