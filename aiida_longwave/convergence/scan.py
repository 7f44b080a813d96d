"""The cutoffs and the meshes that a convergence study may climb."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ..engine.errors import InputError
from ..engine.settings import LARGEST_ECUT, MOST_KPOINTS, Settings
from ..engine.system.crystal import Crystal
from ..engine.system.vacuum import Vacuum

CUTOFF_GROWTH = 1.25
FEWEST_RUNGS = 3  # two changes are needed to see how fast they shrink
# The default limits, as multiples of the first rung.
CUTOFF_RANGE, MESH_RANGE = 4, 5
SCAN_KEYS = ("cutoffs", "first_ecut", "max_ecut", "kmeshes", "first_kmesh", "max_kmesh")


@dataclass(frozen=True)
class Ladders:
    """`required` says how many rungs of each are computed in any case."""

    cutoffs: list[float]
    kmeshes: list[list[int]]
    required: tuple[int, int]

    @classmethod
    def of(cls, scan: Mapping[str, Any], settings: Settings, crystal: Crystal | None = None) -> "Ladders":
        """For each setting `scan` has a list, or else may have a first rung (default: as in `settings`) and a limit.

        If `crystal`, the cell that is computed, holds a sheet, the mesh does not grow along its normal.
        """
        if unknown := set(scan) - set(SCAN_KEYS):
            raise InputError(f"unknown entry {min(unknown)!r} of the scan: choose from {', '.join(SCAN_KEYS)}")
        if "cutoffs" in scan:
            cutoffs = sorted({replace(settings, ecut=ecut).ecut for ecut in _entries(scan, "cutoffs", "max_ecut")})
        else:
            first = replace(settings, ecut=scan.get("first_ecut", settings.ecut)).ecut
            cutoffs = _cutoff_ladder(first, min(_limit(scan, "max_ecut", CUTOFF_RANGE * first), LARGEST_ECUT))
        if "kmeshes" in scan:
            listed = {replace(settings, kmesh=mesh).kmesh for mesh in _entries(scan, "kmeshes", "max_kmesh")}
            kmeshes = [list(mesh) for mesh in sorted(listed, key=lambda mesh: (math.prod(mesh), mesh))]
        else:
            mesh = replace(settings, kmesh=scan.get("first_kmesh", settings.kmesh)).kmesh
            limit = _limit(scan, "max_kmesh", MESH_RANGE * max(mesh))
            sheet = None if crystal is None else Vacuum.of(crystal).sheet
            kmeshes = _mesh_ladder(mesh, limit, len(settings.kshifts), sheet.axis if sheet else None)

        required = []
        both: list[tuple[Sequence[Any], str, str]] = [(cutoffs, "cutoffs", "cutoff"), (kmeshes, "kmeshes", "k-mesh")]
        for ladder, key, what in both:
            if key not in scan and len(ladder) < 2:
                raise InputError(f"the limit leaves no {what} above {ladder[0]}; to hold it there, list it alone")
            required.append(len(ladder) if key in scan else min(len(ladder), FEWEST_RUNGS))
        if len(cutoffs) == len(kmeshes) == 1:
            raise InputError("one cutoff and one k-mesh leave nothing to compare")
        return cls(cutoffs, kmeshes, (required[0], required[1]))


def _entries(scan: Mapping[str, Any], key: str, limit: str) -> Sequence[Any]:
    if not (isinstance(scan[key], list | tuple) and scan[key]):
        raise InputError(f"{key} must be a list with at least one entry, not {scan[key]!r}")
    if limit in scan:
        raise InputError(f"{limit} cannot go with a list of {key}, which is computed whole")
    return scan[key]


def _limit(scan: Mapping[str, Any], key: str, default: float) -> float:
    limit = scan.get(key, default)
    if not (isinstance(limit, int | float) and limit > 0):
        raise InputError(f"{key} must be a positive number, not {limit!r}")
    return limit


def _cutoff_ladder(first: float, limit: float) -> list[float]:
    ladder = [first]
    while (following := float(math.ceil(CUTOFF_GROWTH * ladder[-1]))) <= limit:
        ladder.append(following)
    return ladder


def _mesh_ladder(first: Sequence[int], limit: float, shifts: int, held: int | None) -> list[list[int]]:
    """Every direction but the `held` one grows at each rung: the error along one that stayed would go unseen."""
    ladder = [list(first)]
    while True:
        longest = max(ladder[-1])
        longest += 1 if longest < 4 else 2 * max(1, longest // 8)
        mesh = [max(now + 1, round(longest * n / max(first))) for now, n in zip(ladder[-1], first, strict=True)]
        if held is not None:
            mesh[held] = first[held]
        if longest > limit or math.prod(mesh) * shifts > MOST_KPOINTS:
            return ladder
        ladder.append(mesh)
