"""How many ranks a calculation can use, and how they share it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..model import Model
from ..runtime.teams import TeamLayout

_LEAST_SHARE = 10_000  # plane waves times bands, below which a further rank at one k-point gains nothing


def kpoint_count(model: Model, stages: Mapping[str, Any]) -> int:
    """For a phonon, at most."""
    return len(model.whole_mesh() if "phonon" in stages else model.mesh)


def useful_ranks(model: Model, stages: Mapping[str, Any]) -> int:
    return kpoint_count(model, stages) * max(1, min(model.bands // 2, int(_state_size(model) // _LEAST_SHARE)))


def layout_for(model: Model, stages: Mapping[str, Any], ranks: int) -> TeamLayout:
    """The response at a k-point costs as its star is large, since its little group spares the rest."""
    costs = np.ones(kpoint_count(model, stages))
    if "phonon" not in stages and set(stages) != {"ground_state"}:
        costs = 0.4 + model.mesh.weights / model.mesh.weights.max()
    return TeamLayout.balanced(ranks, costs, min(0.9, 0.15 + _LEAST_SHARE / _state_size(model)))


def _state_size(model: Model) -> float:
    return model.bands * model.state_length
