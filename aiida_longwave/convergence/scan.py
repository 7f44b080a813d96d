"""The ladders of `converge`: the protocol's, made longer, or those that a user lists or starts."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ..engine.errors import InputError
from ..engine.settings import MOST_KPOINTS, Settings
from ..engine.system.crystal import Crystal
from ..engine.system.vacuum import Vacuum
from .ladders import Ladders, Mesh, cutoffs_up_to, meshes_up_to, points_of
from .protocols import DEFAULT_PROTOCOL

FEWEST_LEVELS = 3  # two changes are needed to see how fast they shrink
CUTOFF_RANGE, MESH_RANGE = 4, 5  # the default limits, as multiples of the first level
SCAN_KEYS = ("cutoffs", "first_ecut", "max_ecut", "kmeshes", "first_kmesh", "max_kmesh")


def scan_ladders(
    scan: Mapping[str, Any], tolerance: float, settings: Settings, crystal: Crystal, usual: Ladders | None
) -> Ladders:
    """For each setting, `scan` has a list, or may have a first level and a limit. `usual` are those of `run`."""
    if unknown := set(scan) - set(SCAN_KEYS):
        raise InputError(f"unknown entry {min(unknown)!r} of the scan: choose from {', '.join(SCAN_KEYS)}")
    ladders = replace(usual or Ladders(DEFAULT_PROTOCOL, 1, [], [], False, {}), tolerance=tolerance, by_hand={})

    if "cutoffs" in scan:
        cutoffs = sorted({replace(settings, ecut=ecut).ecut for ecut in _entries(scan, "cutoffs", "max_ecut")})
    else:
        first = replace(settings, ecut=scan.get("first_ecut", settings.ecut)).ecut
        cutoffs = cutoffs_up_to(first, _limit(scan, "max_ecut", CUTOFF_RANGE * first))

    if own_meshes := ladders.frees("kmesh", settings) and scan.keys().isdisjoint(SCAN_KEYS[3:5]):
        most, limit = points_of(ladders.meshes[-1]), _limit(scan, "max_kmesh", math.inf)
        denser = meshes_up_to(crystal, 8 * most)
        meshes = ladders.meshes + [
            mesh for mesh in denser if denser[0] == ladders.meshes[0] and points_of(mesh) > 1.6 * most
        ]
        meshes = meshes[:1] + [mesh for mesh in meshes[1:] if max(mesh["kmesh"]) <= limit]
    else:
        meshes = _meshes_by_hand(scan, settings, crystal)

    own_cutoffs = ladders.frees("ecut", settings) and scan.keys().isdisjoint(SCAN_KEYS[:3])
    both: list[tuple[Sequence[Any], bool, str, str, str]] = [
        (cutoffs, own_cutoffs, "ecut", "cutoffs", f"cutoff above {cutoffs[0]:g}"),
        (meshes, own_meshes, "kmesh", "kmeshes", f"k-mesh above {meshes[0]['kmesh']}"),
    ]
    for levels, own, name, key, higher in both:
        if key not in scan and len(levels) < 2:
            raise InputError(f"the limit leaves no {higher}; to hold it there, list it alone")
        if not own:
            ladders.by_hand[name] = len(levels) if key in scan else min(len(levels), FEWEST_LEVELS)
    if len(cutoffs) == len(meshes) == 1:
        raise InputError("one cutoff and one k-mesh leave nothing to compare")
    cheap = ladders.pilot_job and own_meshes and cutoffs[0] <= settings.ecut and len(meshes) > 2
    return replace(ladders, cutoffs=cutoffs, meshes=meshes, pilot_job=cheap)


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


def _meshes_by_hand(scan: Mapping[str, Any], settings: Settings, crystal: Crystal) -> list[Mesh]:
    """Every direction but a sheet's normal grows at each level: the error along one that stayed would go unseen."""
    if "kmeshes" in scan:
        listed = {replace(settings, kmesh=mesh).kmesh for mesh in _entries(scan, "kmeshes", "max_kmesh")}
        ladder = [list(mesh) for mesh in sorted(listed, key=lambda mesh: (math.prod(mesh), mesh))]
    else:
        first, sheet = replace(settings, kmesh=scan.get("first_kmesh", settings.kmesh)).kmesh, Vacuum.of(crystal).sheet
        ladder, limit = [list(first)], _limit(scan, "max_kmesh", MESH_RANGE * max(first))
        while True:
            longest = max(ladder[-1])
            longest += 1 if longest < 4 else 2 * max(1, longest // 8)
            mesh = [max(now + 1, round(longest * n / max(first))) for now, n in zip(ladder[-1], first, strict=True)]
            if sheet and sheet.axis is not None:
                mesh[sheet.axis] = first[sheet.axis]
            if longest > limit or math.prod(mesh) * len(settings.kshifts) > MOST_KPOINTS:
                break
            ladder.append(mesh)
    return [{"kmesh": mesh, "kshifts": settings.to_dict()["kshifts"]} for mesh in ladder]
