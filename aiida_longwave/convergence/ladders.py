"""The cutoffs and meshes among which the search may choose."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from ..engine.errors import InputError
from ..engine.model import Model
from ..engine.pseudo.base import Pseudopotential
from ..engine.pseudo.radial import GaussianSeries
from ..engine.settings import LARGEST_ECUT, Settings
from ..engine.system.crystal import Crystal
from ..properties.catalogue import feels_strain
from ..properties.pulay import NOISE, Pulay
from .cost import estimate_cost
from .kmesh import mesh_ladder
from .protocols import load_protocol

Mesh = dict[str, Any]  # kmesh and kshifts

FIRST_SPACING = 0.9  # 1/Å
CUTOFF_GROWTH, CUTOFF_LEVELS = 1.22, 5
LONGEST_PILOT = 300.0  # seconds on one core; a longer run goes as stages, which can restart, and may be the result
# A tabulated potential ends steeply. Its hints are made for energies and phonons, and strain needs it a little higher.
_PAST_THE_HINT, _PAST_THE_DROP = 1.12, 1.18


@dataclass(frozen=True)
class Ladders:
    """The input `accuracy` of a workflow. A setting is searched only while it has its value in `placeholders`.

    A held mesh keeps `meshes[0]` for the pilots of the cutoff. Without `pilot_job` every point runs as stages.
    """

    protocol: str
    tolerance: float
    cutoffs: list[float]
    meshes: list[Mesh]
    pilot_job: bool
    placeholders: dict[str, Any]
    pilot_meshes: int = 2  # how many of the meshes are cheap enough for a pilot
    by_hand: dict[str, int] = field(default_factory=dict)  # for a ladder that a user laid out, the levels it must climb

    @classmethod
    def of(
        cls,
        crystal: Crystal,
        pseudos: Mapping[str, Pseudopotential],
        settings: Settings,
        stages: Mapping[str, Mapping[str, Any]],
        protocol: str,
        free: Collection[str],
        own_shifts: bool,
        walltime: float | None = None,
    ) -> "Ladders":
        """`free` names the settings that the user left open. Without `own_shifts`, those of `settings` stay."""
        limits = load_protocol(protocol)
        meshes = meshes_up_to(crystal, limits["most_kpoints"] // len(crystal), None if own_shifts else settings.kshifts)
        seconds = estimate_cost(Model(crystal, pseudos, replace(settings, **meshes[1])), stages, 1).seconds
        longest = min(LONGEST_PILOT, (walltime or math.inf) / 8)
        cheap = sum(seconds * points_of(mesh) / points_of(meshes[1]) < longest for mesh in meshes)
        cutoffs = cutoffs_up_to(settings.ecut, math.inf)[:CUTOFF_LEVELS]
        placeholders = {name: settings.to_dict()[name] for name in free}
        return cls(protocol, limits["tolerance"], cutoffs, meshes, cheap > 1, placeholders, cheap)

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "Ladders":
        try:
            ladders = cls(**values)
            if not (ladders.meshes and ladders.cutoffs and ladders.tolerance > 0):
                raise TypeError("it needs meshes, cutoffs and a tolerance above 0")
        except TypeError as error:
            raise InputError(f"not a plan as `get_builder_from_protocol` makes it: {error}") from None
        return ladders

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def frees(self, name: str, settings: Settings) -> bool:
        """`name` is ecut or kmesh. Whoever replaces it in a builder's settings has chosen it."""
        now, names = settings.to_dict(), (name, "kshifts") if name == "kmesh" else (name,)
        fixed_grid = name == "ecut" and settings.fft_grid is not None
        return name in self.by_hand or (not fixed_grid and all(self.placeholders.get(n) == now[n] for n in names))


def points_of(mesh: Mapping[str, Any]) -> int:
    return math.prod(mesh["kmesh"]) * len(mesh["kshifts"])


def meshes_up_to(crystal: Crystal, points: int, kshifts: Sequence[Sequence[float]] | None = None) -> list[Mesh]:
    return [
        {"kmesh": list(kmesh), "kshifts": [list(shift) for shift in kshifts or shifts]}
        for kmesh, shifts in mesh_ladder(crystal, FIRST_SPACING, points, kshifts is None)
    ]


def cutoffs_up_to(first: float, limit: float) -> list[float]:
    ladder = [first]
    while (following := float(math.ceil(CUTOFF_GROWTH * ladder[-1]))) <= min(limit, LARGEST_ECUT):
        ladder.append(following)
    return ladder


def first_cutoff(crystal: Crystal, files: Mapping[str, Any], protocol: str, properties: Sequence[str] | None) -> float:
    """The one that a protocol starts from. `files` are the pseudopotentials with their recommended cutoffs."""
    if not feels_strain(properties):
        return max(file.cutoff(protocol) for file in files.values())
    level = "balanced" if protocol == "fast" else protocol  # a low hint lies before the drop
    hints = [file.recommended_cutoff(level) for file in files.values()]
    if all(hints):
        return float(round(max(hints) * (1 if protocol == "fast" else _PAST_THE_HINT)))
    pseudos = {symbol: file.pseudo for symbol, file in files.items()}
    needed = stress_cutoff(crystal, pseudos, load_protocol(protocol)["pulay_stress"])
    return max(needed, *(file.cutoff(protocol) for file in files.values()))


def stress_cutoff(crystal: Crystal, pseudos: Mapping[str, Pseudopotential], stress: float) -> float:
    """One at which the Pulay stress is foreseen to be below `stress`, in GPa, as far as the atoms can tell."""
    pulay = Pulay(crystal, pseudos)
    if all(isinstance(pseudo.short_range, GaussianSeries) for pseudo in pseudos.values()):
        return float(math.ceil(pulay.cutoff_for(stress)))
    return float(math.ceil(_PAST_THE_DROP * pulay.cutoff_for(max(stress, 2 * NOISE))))
