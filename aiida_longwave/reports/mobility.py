"""The mobility of a result, as text and as a picture."""

import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..convergence.search import times
from ..io.result_file import Result, formula
from .layout import WIDTH, number, plus_minus, vector, wrap

_NAMES = {"iterative": "iterative", "mrta": "MRTA", "serta": "SERTA"}
_COLOURS = {"electrons": "#1f63a8", "holes": "#c2402f"}
_LEAST_SHARE = 0.05


def mobility_lines(result: Result) -> list[str]:
    found = result["mobility"]
    lines = [line for name in _COLOURS if name in found for line in (*_carrier_lines(found, name), "")]
    text = "" if found["serta_converges"] else "SERTA has no limit in a piezoelectric crystal, and is left out. "
    text += (
        "The error bars are those of the meshes and the window. They leave out the functional, whose effective masses "
    )
    return lines + wrap(text + "are the largest error, the cutoff, impurities, screening and two-phonon processes.")


def _shown(found: Mapping[str, Any]) -> list[str]:
    return [name for name in _NAMES if name != "serta" or found["serta_converges"]]


def _carrier_lines(found: Mapping[str, Any], carriers: str) -> Iterator[str]:
    entry, shown = found[carriers], _shown(found)
    yield f"Mobility of {carriers}, in {found['unit']}" + ("" if entry["converged"] else ": NOT converged")
    yield " " * 18 + "".join(f"{_NAMES[name]:>18}" for name in shown)
    for t, temperature in enumerate(found["temperatures"]):
        for label, index in _components(np.array(entry["iterative"][t])).items():
            cells = (_with_error(np.array(entry[name][t])[index], entry["errors"][name][t]) for name in shown)
            yield f"  {temperature:6g} K  {label:6}" + "".join(f"{cell:>18}" for cell in cells)
    parts = ", ".join(
        f"{name.replace('_', ' ').replace('qm', 'q-m')} {max(x):.1%}" for name, x in entry["error_parts"].items()
    )
    texts = [
        f"q-mesh {times(entry['qmesh'])}, fine mesh {times(entry['fine_mesh'])}, {entry['states']:,} states within "
        f"{entry['window']:.2f} eV{'; extrapolated to a step of zero' * entry['extrapolated']}. Errors: {parts}."
    ]
    first = f"At {found['temperatures'][0]:g} K"
    branches = sorted(enumerate(entry["branch_shares"][0]), key=lambda branch: -branch[1])
    strong = [
        f"{share:.0%} to branch {index + 1} ({1000 * entry['branch_energies'][0][index]:.0f} meV)"
        for place, (index, share) in enumerate(branches)
        if share >= _LEAST_SHARE or place == 0
    ]
    texts.append(f"{first} the momentum is lost " + ", ".join(strong) + ". Branches count from the lowest.")
    if changes := entry.get("without_quadrupoles"):
        listed = ", ".join(f"{changes[name][0]:+.0%} ({_NAMES[name]})" for name in shown)
        texts.append(f"Leaving out the quadrupoles would change the mobility by {listed}.")
    shares = [*entry["valley_shares"][0], *[0] * len(entry["valleys"])]
    texts += map(_valley_text, entry["valleys"], shares)
    yield from (
        line for text in texts for line in textwrap.wrap(text, WIDTH, initial_indent="  ", subsequent_indent="    ")
    )


def _with_error(value: float, error: float) -> str:
    return f"{number(value, abs(value), error)} {plus_minus(error)}"


def _components(tensor: Any) -> dict[str, tuple[int, int]]:
    """One of an isotropic tensor; else all that are not zero."""
    least = 1e-6 * abs(tensor).max()
    if abs(tensor - tensor[0, 0] * np.eye(3)).max() <= least:
        return {"": (0, 0)}
    pairs = (0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)
    return {"xyz"[a] + "xyz"[b]: (a, b) for a, b in pairs if abs(tensor[a, b]) > least}


def _valley_text(valley: Mapping[str, Any], share: float) -> str:
    def distinct(values: Any, form: str) -> str:
        texts = [format(value + 0.0, form) for value in values]
        return texts[0] if len(set(texts)) == 1 else f"({', '.join(texts)})"

    k, copies, bands = valley["k_reduced"], valley["copies"], len(valley["masses"])
    text = f"{copies} valley{'s' * (copies > 1)} at k = {vector(k if sum(k) >= 0 else np.negative(k))}"
    text += f", {valley['energy']:.3f} eV from the edge" if valley["energy"] else ""
    text += f", with {share:.0%} of the carriers: masses "
    text += " and ".join(distinct(masses, ".3g") for masses in valley["masses"])
    text += f"; deformation potential {distinct(np.linalg.eigvalsh(valley['deformation_potential']), '.2f')} eV"
    return text + (f". These are means, since {bands} bands touch." if bands > 1 else ".")


def draw_mobility(result: Result) -> Any:
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogFormatter

    found, figure = result["mobility"], Figure((9, 3.8), layout="constrained")
    rates, drift = figure.subplots(1, 2)
    order = np.argsort(temperatures := np.array(found["temperatures"]))
    for carriers, colour in _COLOURS.items():
        if (entry := found.get(carriers)) is None:
            continue
        energies, total = 1000 * np.array(entry["rates"]["energies"]), found["serta_converges"]
        rates.plot(energies, entry["rates"]["total" if total else "momentum"][0], ".", ms=4, c=colour, label=carriers)
        for name, marker in zip(_shown(found), ("o-", "s--", "^:"), strict=False):
            means, errors = np.trace(entry[name], 0, 1, 2)[order] / 3, np.array(entry["errors"][name])[order]
            style = {"c": colour, "mfc": colour if name == "iterative" else "none", "capsize": 3}
            drift.errorbar(temperatures[order], means, errors, fmt=marker, label=f"{carriers}, {_NAMES[name]}", **style)
    kind = "scattering rate" if found["serta_converges"] else "rate of momentum loss"
    rates.set(
        xlabel="energy from the band edge (meV)", ylabel=f"{kind} at {temperatures[0]:g} K (1/ps)", ylim=(0, None)
    )
    drift.set(xlabel="temperature (K)", ylabel="mean mobility (cm²/(V s))", yscale="log")
    drift.yaxis.set_major_formatter(LogFormatter())
    drift.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(2, 0.6)))
    rates.legend(frameon=False)
    drift.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    figure.suptitle(f"{formula(result['structure']['symbols'])}: phonon-limited mobility")
    return figure
