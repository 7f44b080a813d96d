"""How many ranks a calculation can use, and how they share it."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from ..model import Model
from ..runtime.teams import TeamLayout
from ..system.symmetry import LittleGroup

_LEAST_SHARE = 10_000  # plane waves times bands, below which a further rank at one k-point gains nothing


def phonon_group(model: Model, options: Mapping[str, Any]) -> LittleGroup:
    """The operations that a phonon is sure to keep. Without a q, or if other options may break them, the identity."""
    plain = options.get("macroscopic_field", True) and not (options.get("displacements") or options.get("fixed_basis"))
    with suppress(KeyError, TypeError, ValueError):  # the stage will say what is wrong
        if plain and np.isfinite(q := np.array(options["qpoint"], float).reshape(3)).all():
            return LittleGroup.of(model.group, model.crystal.lattice, q @ model.given_crystal.reciprocal)
    return model.operations.subgroup(np.arange(1))


def kpoint_count(model: Model, stages: Mapping[str, Any]) -> int:
    """For a phonon, at most."""
    if "phonon" not in stages:
        return len(model.mesh)
    return len(model.whole_mesh().reduced_by(phonon_group(model, stages["phonon"]).momentum_maps))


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
