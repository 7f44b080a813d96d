"""The cutoffs and meshes among which a run may choose to keep its protocol's promise."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

from ..engine.errors import InputError
from ..engine.model import Model
from ..engine.pseudo.base import Pseudopotential
from ..engine.settings import LARGEST_ECUT, Settings
from ..engine.system.crystal import Crystal
from ..io.choices import Choices
from .cost import estimate_cost
from .kmesh import mesh_ladder
from .protocols import load_protocol
from .study import Point

FIRST_SPACING = 0.9  # 1/Å
CUTOFF_GROWTH, CUTOFF_RUNGS = 1.22, 5
LONGEST_PILOT = 120.0  # seconds on one core; a longer one is run as stages, which can restart, and may be the result


@dataclass(frozen=True)
class AccuracyPlan:
    """A run varies the cutoff and the mesh only while its settings have the values in `placeholders`.

    A held mesh keeps `meshes[0]` for the pilots of the cutoff. Without `pilot_job` every point runs as stages.
    """

    protocol: str
    tolerance: float
    cutoffs: list[float]
    meshes: list[dict[str, Any]]  # kmesh and kshifts
    pilot_job: bool
    placeholders: dict[str, Any]

    @classmethod
    def of(
        cls,
        crystal: Crystal,
        pseudos: Mapping[str, Pseudopotential],
        settings: Settings,
        stages: Mapping[str, Mapping[str, Any]],
        choices: Choices,
    ) -> "AccuracyPlan | None":
        """None where the user has chosen both."""
        if not (free := free_settings(choices)):
            return None
        protocol = load_protocol(choices.protocol)
        own_shifts = choices.kshifts is None and "kshifts" not in choices.settings
        ladder = mesh_ladder(crystal, FIRST_SPACING, protocol["most_kpoints"] // len(crystal), own_shifts)
        meshes: list[dict[str, Any]] = [
            {"kmesh": list(kmesh), "kshifts": [list(shift) for shift in (shifts if own_shifts else settings.kshifts)]}
            for kmesh, shifts in ladder
        ]
        cutoffs = [settings.ecut]
        while len(cutoffs) < CUTOFF_RUNGS:
            cutoffs.append(min(float(math.ceil(CUTOFF_GROWTH * cutoffs[-1])), LARGEST_ECUT))
        seconds = estimate_cost(Model(crystal, pseudos, replace(settings, **meshes[1])), stages, 1).seconds
        placeholders = {name: settings.to_dict()[name] for name in free}
        return cls(choices.protocol, protocol["tolerance"], cutoffs, meshes, seconds < LONGEST_PILOT, placeholders)

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "AccuracyPlan":
        try:
            plan = cls(**values)
            if len(plan.meshes) < 4 or len(plan.cutoffs) < 2 or not plan.tolerance > 0:
                raise TypeError("it needs four meshes, two cutoffs and a tolerance above 0")
        except TypeError as error:
            raise InputError(f"not a plan as `get_builder_from_protocol` makes it: {error}") from None
        return plan

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def frees(self, name: str, settings: Settings) -> bool:
        """`name` is ecut or kmesh. Whoever replaces it in a builder's settings has chosen it."""
        now, names = settings.to_dict(), (name, "kshifts") if name == "kmesh" else (name,)
        fixed_grid = name == "ecut" and settings.fft_grid is not None
        return not fixed_grid and all(self.placeholders.get(each) == now[each] for each in names)

    def changes_at(self, point: Point, settings: Settings) -> dict[str, Any]:
        cutoff, mesh = point
        changes = {"ecut": self.cutoffs[cutoff] if self.frees("ecut", settings) else settings.ecut}
        if self.frees("kmesh", settings) or (mesh == 0 and points_of(self.meshes[0]) < points_of(settings.to_dict())):
            return changes | self.meshes[mesh]
        return changes | {name: settings.to_dict()[name] for name in ("kmesh", "kshifts")}


def free_settings(choices: Choices) -> list[str]:
    """The settings that are left to the protocol's pilots."""
    given = {name for name in ("ecut", "kmesh", "fft_grid") if getattr(choices, name) is not None} | {*choices.settings}
    return ["ecut"] * given.isdisjoint({"ecut", "fft_grid"}) + ["kmesh", "kshifts"] * ("kmesh" not in given)


def points_of(mesh: Mapping[str, Any]) -> int:
    return math.prod(mesh["kmesh"]) * len(mesh["kshifts"])
