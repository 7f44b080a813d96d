"""Pictures of the studies, drawn from their results alone."""

import io
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..io.result_file import Result, formula
from ..properties.catalogue import PROPERTIES
from .studies import percent

BLUE, RED, GREY = "#1f63a8", "#c2402f", "#555555"
# The tensors that are drawn by one of their scalars; any other by its largest element.
_SCALARS = {
    "quadrupoles": ("largest_quadrupole", "Q (e bohr)"),
    "dielectric": ("epsilon", "ε"),
    "flexoelectric_clamped": ("mu_L", r"$\mu_L$ (nC/m)"),
    "quadrupoles_2d": ("largest_quadrupole_2d", "Q (e bohr)"),
    "polarizability_2d": ("alpha_2d", "α (bohr)"),
    "flexovoltage_2d_clamped": ("phi_2d_clamped", "φ (nV m)"),
}
_TITLES = {"martin": "Martin's sum rule", "elastic": "elastic sum rule", "unfolding": "real-space unfolding"}


def plot_study(result: Result, format: str = "png") -> bytes:
    """The picture of a check, a convergence study or phonon bands."""
    if "bending" in result:
        from .bending import plot_bending

        return plot_bending(result, format)
    if "mobility" in result:
        from .mobility import draw_mobility

        return _saved(draw_mobility(result), format)
    if "phonons" in result:
        from .phonon_plot import draw_phonons

        return _saved(draw_phonons(result), format)
    name = formula(result["structure"]["symbols"])
    if "history" in result:
        figure = _convergence(result["history"], result["convergence"], every=not result.get("requested"))
        title = f"{name}: {'converged' if result['convergence']['converged'] else 'NOT converged'} to "
        title += percent(result["convergence"]["tolerance"])
    else:
        check = result["check"]
        figure = _induced_charge(result["induced_charge"]) if "induced_charge" in result else _two_routes(check)
        title = f"{name}, {_TITLES[check['name']]}: {'passed' if check['passed'] else 'FAILED'}, "
        title += f"difference {percent(check['difference'])}"
    figure.suptitle(title)
    return _saved(figure, format)


def plot_relaxation(verdict: Mapping[str, Any]) -> bytes:
    figure = Figure((7, 3), layout="constrained")
    history = verdict["history"]
    for axes, key, unit in zip(figure.subplots(1, 2), ("force", "stress"), ("Ha/bohr", "GPa"), strict=True):
        tolerance = verdict[f"{key}_tolerance"]
        axes.plot(range(1, len(history) + 1), [step[key] for step in history], "o-", color=BLUE, clip_on=False)
        axes.axhline(tolerance, color=GREY, linestyle=":")
        axes.set_yscale("symlog", linthresh=tolerance)
        axes.set(xlabel="step", ylabel=f"largest {key} ({unit})", ylim=(0, None))
        axes.locator_params("x", integer=True)
    return _saved(figure, "png")


def _saved(figure: Figure, format: str) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=format, dpi=90)
    return buffer.getvalue()


def _convergence(history: Sequence[Mapping[str, Any]], verdict: Mapping[str, Any], every: bool) -> Figure:
    """One panel a tensor, with the cutoff on the lower axis and the mesh on the upper one. Of `every` tensor, three."""
    targets = verdict["targets"]
    scalars = {name: entry for name, entry in _SCALARS.items() if entry[0] in history[0]}
    names = [name for name in scalars if name in (*targets, "dielectric", "polarizability_2d")]
    names += [name for name in targets if name not in scalars and not every]
    columns, rows = min(len(names), 3), math.ceil(len(names) / 3)
    figure = Figure((max(3.4 * columns, 6), 3.0 * rows + 0.8), layout="constrained")
    first = history[0]
    by_cutoff = [point for point in history if point["kmesh"] == first["kmesh"]]
    ecut = max([point["ecut"] for point in history[::-1]], key=[point["ecut"] for point in history].count)
    by_mesh = [point for point in history if point["ecut"] == ecut]
    together = [point for point in history if point not in by_cutoff + by_mesh]
    for panel, name in enumerate(names, 1):
        key, label = scalars.get(name, (None, f"largest {name}\n({PROPERTIES[name].unit})"))
        lower = figure.add_subplot(rows, columns, panel)
        upper = lower.twiny()
        series = [
            (lower, by_cutoff, "s-", BLUE, f"cutoff, at {'×'.join(map(str, first['kmesh']))}"),
            (upper, by_mesh, "o-", RED, f"k-mesh, at {ecut:g} Ha"),
            (lower, together, "D", "black", "both raised"),
        ]
        for axes, points, style, color, legend in series:
            x = [max(point["kmesh"]) if axes is upper else point["ecut"] for point in points]
            y = [point[key] if key else point["largest"][name] for point in points]
            axes.plot(x, y, style, color=color, fillstyle="none", label=legend if panel == 1 and points else None)
        lower.set_xlabel("cutoff (Ha)", color=BLUE)
        lower.set_ylabel(label)
        lower.ticklabel_format(axis="y", useOffset=False)
        upper.set_xlabel("k-points along the longest axis", color=RED)
        upper.set_xticks([max(point["kmesh"]) for point in by_mesh])
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def _two_routes(check: Mapping[str, Any]) -> Figure:
    labels, *routes = zip(*check["components"], strict=True)
    figure = Figure((max(6, 0.45 * len(labels)), 4.2), layout="constrained")
    values, differences = figure.subplots(2, 1, sharex=True, height_ratios=(2, 1))
    x = np.arange(len(labels))
    for offset, heights, route, color in zip((-0.18, 0.18), routes, check["routes"], (RED, BLUE), strict=True):
        values.bar(x + offset, heights, 0.34, color=color, label=f"from the {route}")
    values.axhline(0, color=GREY, linewidth=0.8)
    values.set_ylabel(check["unit"])
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    differences.axhspan(-100 * check["tolerance"], 100 * check["tolerance"], color="#dfe8df")
    differences.plot(x, 100 * np.subtract(*routes) / np.abs(routes[1]).max(), "o", color="black")
    differences.set(ylabel="difference (%)", xlim=(-1, len(labels)), xticks=x, xticklabels=labels)
    return figure


def _induced_charge(charge: Mapping[str, Sequence[float]]) -> Figure:
    z, density = np.array(charge["z"]), np.array(charge["density"])
    figure = Figure((9, 3.4), layout="constrained")
    near, whole = figure.subplots(1, 2, width_ratios=(3, 2))
    near.plot(z, density, color="black", label="total")
    near.plot(z, (density + density[::-1]) / 2, ":", color=RED, label="symmetric")
    near.plot(z, (density - density[::-1]) / 2, "--", color=BLUE, label="antisymmetric")
    reach = min(18, z[-1])
    near.set(xlim=(-reach, reach), xlabel="distance from the plane (bohr)", ylabel="electrons' charge (e/bohr²)")
    near.legend(frameon=False)
    whole.semilogy(z, abs(density), color="black", linewidth=0.7)
    whole.set(xlabel="distance from the plane (bohr)", ylabel="its magnitude")
    return figure
