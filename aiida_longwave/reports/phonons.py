"""The lines, marks and warnings that a phonons run adds to the report."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any

from ..io.result_file import Result
from .studies import percent

LONG_RANGE_NAMES = {"none": "no long-range forces", "dipole": "dipoles alone", "quadrupole": "dipoles and quadrupoles"}
_UNSTABLE_SPEED = -10.0  # m/s; less than that is rounding in a flat branch


def phonon_lines(result: Result) -> list[str]:
    found = result["phonons"]
    mesh, count = "×".join(map(str, found["qmesh"])), len(found["computed_qpoints"])
    lines = [
        f"Phonons (cm^-1) from a q-mesh of {mesh} ({count} irreducible), with {LONG_RANGE_NAMES[found['long_range']]}",
        "  q is in the reciprocal vectors of the computed cell.",
    ]
    for name, frequencies in _rows(result["phonon_bands"]):
        counted = ((text, len(list(same))) for text, same in groupby(_signed(value, 2) for value in frequencies))
        listed = ", ".join(text + (f"(×{count})" if count > 1 else "") for text, count in counted)
        lines += textwrap.wrap(listed, 100, initial_indent=f"  {name:29} ", subsequent_indent=" " * 32)
    return [*lines, "", *_sound(found["sound"])]


def point_name(label: str) -> str:
    for word, letter in (("GAMMA", "Γ"), ("SIGMA", "Σ"), ("DELTA", "Δ"), ("LAMBDA", "Λ"), ("_", "")):
        label = label.replace(word, letter)
    return label


def phonon_marks(found: Mapping[str, Any]) -> list[str]:
    unstable = found["instability"] is not None or _imaginary(found["sound"])
    return ["unstable"] * unstable + ["sound_mismatch"] * (not found["sound"]["passed"])


def phonon_warnings(found: Mapping[str, Any]) -> list[str]:
    warnings, sound = [], found["sound"]
    if soft := found["instability"]:
        warnings.append(
            f"A phonon is unstable: {_signed(soft['frequency'], 1)} cm^-1 at q = {_vector(soft['qpoint'])}. "
            "If that point is not on the q-mesh, confirm it with a --qmesh that holds it."
        )
    elif _imaginary(sound):
        warnings.append("A long sound wave is unstable: its speed from the bands is imaginary.")
    if dip := found["dip_near_gamma"]:
        warnings.append(
            f"An acoustic branch dips to {_signed(dip['frequency'], 1)} cm^-1 at q = {_vector(dip['qpoint'])}. So near "
            "Γ that is an error of the interpolation, and no sign of an instability: raise --qmesh."
        )
    if not sound["passed"]:
        cause = "Raise --qmesh; if that does not help, --kmesh and --ecut."
        if found["long_range"] != "quadrupole":
            cause += " Sound in a piezoelectric crystal also needs --long-range quadrupole."
        warnings.append(
            f"The speeds of sound from the bands and from the elastic tensor differ by {percent(sound['difference'])}, "
            f"so the phonons are not converged. {cause}"
        )
    if not found["symmetric_qmesh"]:
        warnings.append("The q-mesh lacks the crystal's symmetry, so the bands between its points lack it too.")
    return warnings


def _rows(bands: Mapping[str, Any]) -> Iterator[tuple[str, Sequence[float]]]:
    """Every chosen point, or the corners of the path; Γ once for each direction in which its frequencies differ."""
    qpoints, frequencies = bands["qpoints"], bands["frequencies"]
    if "labels" not in bands:
        yield from zip(map(_vector, qpoints), frequencies, strict=True)
        return
    labels, seen = bands["labels"], set()
    for position, (index, label) in enumerate(labels):
        if (key := (label, *(round(value, 2) for value in frequencies[index]))) not in seen:
            seen.add(key)
            where = f"towards {point_name(labels[position ^ 1][1])}" if label == "GAMMA" else _vector(qpoints[index])
            yield f"{point_name(label)} {where}", frequencies[index]


def _sound(sound: Mapping[str, Any]) -> Iterator[str]:
    yield f"{'Speeds of sound (m/s)':22}{'from the bands':>24}{'from the elastic tensor':>30}"
    for direction, *routes in zip(sound["directions"], sound["from_bands"], sound["from_elasticity"], strict=True):
        cells = "      ".join("".join(f"{_signed(speed, 0):>8}" for speed in route) for route in routes)
        yield f"  {'along ' + _vector(direction):20}{cells}"
    outcome = "They agree" if sound["passed"] else "They DISAGREE"
    difference, tolerance = percent(sound["difference"]), percent(sound["tolerance"])
    yield f"  {outcome}: difference {difference} of the largest, tolerance {tolerance}"


def _imaginary(sound: Mapping[str, Any]) -> bool:
    return min(map(min, sound["from_bands"])) < _UNSTABLE_SPEED


def _signed(value: float, decimals: int) -> str:
    return f"{abs(value):.{decimals}f}" + "i" * (round(value, decimals) < 0)


def _vector(values: Sequence[float]) -> str:
    return "(" + " ".join(f"{round(value, 4) + 0.0:g}" for value in values) + ")"
