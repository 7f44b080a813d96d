"""The lines that a check or a convergence study adds to the report."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ..convergence.search import percent, times
from ..io.result_file import Result
from .layout import vector, wrap

_HISTORY = {"largest_quadrupole": "Q (e bohr)", "epsilon": "epsilon", "mu_L": "mu_L (nC/m)"}
_HISTORY |= {"largest_quadrupole_2d": "Q (e bohr)", "alpha_2d": "alpha (bohr)", "phi_2d_clamped": "phi (nV m)"}


def study_lines(result: Result) -> list[str]:
    if "check" in result:
        return [*_check(result["check"], result["structure"]["symbols"])]
    return [*_convergence(result)] if "convergence" in result else []


def _check(check: Mapping[str, Any], symbols: Sequence[str]) -> Iterator[str]:
    yield f"{'Check ' + check['name'] + ' (' + check['unit'] + ')':26}" + "".join(f"{r:>18}" for r in check["routes"])
    for label, first, second in check["components"]:
        yield f"  {label:24}{first:18.5f}{second:18.5f}"
    if check["name"] == "unfolding":
        normal, move = vector(check["normal"]), vector(check["displacement"])
        atom = f"atom {check['atom'] + 1} ({symbols[check['atom']]})"
        yield f"  {atom}, one plane in {check['planes']}; normal n = {normal}, moved along u = {move}"
        yield (
            f"  The electrons' dipole is {check['dipole']:.4f} e; the ion's charge {check['ion_charge']:g} "
            f"and the screened Born charge ask for {check['expected_dipole']:.4f}."
        )
        yield f"  Over the outer quarter of the supercell the quadrupole still moves by {percent(check['tail'])}."
    outcome = "Passed" if check["passed"] else "FAILED"
    difference, tolerance = percent(check["difference"]), percent(check["tolerance"])
    yield f"{outcome}: difference {difference} of the largest element, tolerance {tolerance}"
    yield from (f"  {reason[0].upper()}{reason[1:]}." for reason in check["failures"])


def _convergence(result: Result) -> Iterator[str]:
    verdict, history = result["convergence"], result["history"]
    columns = {key: heading for key, heading in _HISTORY.items() if key in history[0]}
    yield f"{'Cutoff (Ha)':>11}{'k-mesh':>12}" + "".join(f"{heading:>14}" for heading in columns.values())
    for point in history:
        cells = "".join(f"{point[key]:14.6g}" for key in columns)
        yield f"{point['ecut']:11g}{times(point['kmesh']):>12}{cells}"
    outcome = "Converged" if verdict["converged"] else "NOT converged"
    yield ""
    yield f"{outcome} to {percent(verdict['tolerance'])} at {verdict['ecut']:g} Ha, k-mesh {times(verdict['kmesh'])}."
    if not verdict["relative"]:
        return
    by_error = sorted(verdict["targets"], key=lambda name: -verdict["relative"][name])
    for name in by_error[: max(5, sum(verdict["relative"][name] > verdict["tolerance"] for name in by_error))]:
        entry = result["results"][name]
        unit = "" if entry["unit"] == "1" else f" {entry['unit']}"
        yield f"  {name:42}± {entry['uncertainty']:.2g}{unit} ({percent(verdict['relative'][name])})"
    others = [
        name for name, entry in result["results"].items() if not (entry["converged"] or name in verdict["targets"])
    ]
    if others:
        yield from wrap(f"Not asked to converge, and less certain than that: {', '.join(others)}")
