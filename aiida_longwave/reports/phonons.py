"""The lines that a phonons run adds to the report. A stored result has only the parts that its release knew."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any

from ..convergence.search import percent
from ..io.result_file import Result
from ..properties.phonons.zone import THERMAL
from .layout import WIDTH, wrap

LONG_RANGE_NAMES = {"none": "no long-range forces", "dipole": "dipoles alone", "quadrupole": "dipoles and quadrupoles"}
_PRINTED_TEMPERATURES = (0, 100, 200, 300, 500, 1000)


def phonon_lines(result: Result) -> list[str]:
    found = result["phonons"]
    mesh, count = "×".join(map(str, found["qmesh"])), len(found["computed_qpoints"])
    source = f"from a q-mesh of {mesh} ({count} irreducible), with {LONG_RANGE_NAMES[found['long_range']]}"
    lines = [
        f"Phonons (cm^-1) {f'on a q-mesh of {mesh}' if found.get('stability_only') else source}",
        "  q is in the reciprocal vectors of the computed cell.",
    ]
    for name, frequencies in _rows(result["phonon_bands"]):
        counted = ((text, len(list(same))) for text, same in groupby(_signed(value, 2) for value in frequencies))
        listed = ", ".join(text + (f"(×{count})" if count > 1 else "") for text, count in counted)
        lines += textwrap.wrap(listed, WIDTH, initial_indent=f"  {name:29} ", subsequent_indent=" " * 32)
    if found.get("stability_only"):
        return [*lines, f"  {'One is UNSTABLE' if found['instability'] else 'All are stable'}."]
    if "accuracy" not in found:
        return [*lines, "", *_sound(found)]
    blocks = _gamma_modes(found), _sound(found), _thermodynamics(result["phonon_thermodynamics"], found["instability"])
    return [*lines, *_accuracy(found), *(line for block in blocks for line in ("", *block))]


def point_name(label: str) -> str:
    for word, letter in (("GAMMA", "Γ"), ("SIGMA", "Σ"), ("DELTA", "Δ"), ("LAMBDA", "Λ"), ("_", "")):
        label = label.replace(word, letter)
    return label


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


def _accuracy(found: Mapping[str, Any]) -> list[str]:
    if not (accuracy := found["accuracy"]):
        return ["  No error bar: this result holds no direct phonon off its mesh."]
    error, highest, cutoff = accuracy["error"], accuracy["highest"], found["cutoff"]
    lines = [
        f"  Error bar ± {error:.1f} cm^-1, from {len(found['direct'])} direct phonons: "
        f"{error / highest:.1%} of the highest frequency, {'within' if accuracy['passed'] else 'NOT within'} "
        f"{percent(accuracy['tolerance'])}."
    ]
    if cutoff:
        moved = f"{cutoff['change']:.1f} cm^-1 ({cutoff['change'] / highest:.1%})"
        lines.append(
            f"  A cutoff of {cutoff['ecut']:g} Ha moves those at {_vector(cutoff['qpoint'])} by up to {moved}."
        )
    return lines


def _gamma_modes(found: Mapping[str, Any]) -> Iterator[str]:
    yield f"Optical modes at Γ in the point group {found['point_group']}, without LO-TO splitting"
    yield f"  {'cm^-1':>9}  {'symbol':8}{'active in':18}infrared strength, (D/Å)²/amu"
    for mode in found["gamma_modes"]:
        active = ", ".join(name for name in ("infrared", "Raman") if mode[name.lower()]) or "silent"
        strength = f"{mode['infrared_strength']:10.3f}" * mode["infrared"]
        yield f"  {_signed(mode['frequency'], 2):>9}  {mode['symbol']:8}{active:18}{strength}".rstrip()


def _sound(found: Mapping[str, Any]) -> Iterator[str]:
    """Bands that are held to the elastic tensor have its speeds, which need only one column."""
    sound, held = found["sound"], found.get("sound_constraints")
    routes = ["from_bands"] if held else ["from_bands", "from_elasticity"]
    headings = " from the bands, which are held to the elastic tensor" if held else f"{'from the bands':>25}"
    yield f"Speeds of sound (m/s){headings}" + ("" if held else f"{'from the elastic tensor':>30}")
    for direction, *speeds in zip(sound["directions"], *(sound[route] for route in routes), strict=True):
        cells = "      ".join("".join(f"{_signed(speed, 0):>8}" for speed in route) for route in speeds)
        yield f"  {'along ' + _vector(direction):20}{cells}"
    if held is None:  # the check of version 0.2.0
        difference, tolerance = percent(sound["difference"]), percent(sound["tolerance"])
        outcome = "They agree" if sound["passed"] else "They DISAGREE"
        yield f"  {outcome}: difference {difference} of the largest, tolerance {tolerance}"
    if stiffness := sound.get("bending_stiffness_ev"):
        along = (f"{x:.3g} along {_vector(n)}" for x, n in zip(stiffness, sound["directions"], strict=True))
        yield from wrap(f"Bending stiffness (eV): {', '.join(along)}")


def _thermodynamics(heat: Mapping[str, Any], unstable: object) -> Iterator[str]:
    yield "Harmonic lattice, per mole of cells" + ("; the unstable modes are left out" if unstable else "")
    yield f"  {'T (K)':>6}{'F (kJ/mol)':>14}{'S (J/K/mol)':>14}{'Cv (J/K/mol)':>14}"
    for temperature, *row in zip(*(heat[name] for name in ("temperatures", *THERMAL)), strict=True):
        if temperature in _PRINTED_TEMPERATURES:
            yield f"  {temperature:6.0f}" + "".join(f"{value:14.2f}" for value in row)


def _signed(value: float, decimals: int) -> str:
    return f"{abs(value):.{decimals}f}" + "i" * (round(value, decimals) < 0)


def _vector(values: Sequence[float]) -> str:
    return "(" + " ".join(f"{round(value, 4) + 0.0:g}" for value in values) + ")"
