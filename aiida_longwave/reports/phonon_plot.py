"""The picture of a phonons run: the bands with and without quadrupoles, their difference, and the density of states."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..io.result_file import Result, formula
from .phonons import LONG_RANGE_NAMES, point_name

_ELEMENT_COLORS = ("tab:green", "tab:orange", "tab:purple", "tab:brown", "tab:cyan", "tab:pink")


def draw_phonons(result: Result) -> Figure:
    bands, found, states = result["phonon_bands"], result["phonons"], result["phonon_density_of_states"]
    figure = Figure((9, 5.5), layout="constrained")
    panels = figure.subplot_mosaic("bs\nd.", width_ratios=(4, 1), height_ratios=(3, 1))
    main, side, below = panels["b"], panels["s"], panels["d"]
    on_path = "distances" in bands
    x = bands["distances"] if on_path else np.arange(1, len(bands["qpoints"]) + 1)
    ends = [index + 1 for index, _ in bands.get("labels", ())[1:-1:2]]  # no line joins one segment to the next
    x, chosen, compared = (
        np.insert(np.array(values, dtype=float), ends, np.nan, axis=0)
        for values in (x, bands["frequencies"], bands["compared"]["frequencies"])
    )
    for frequencies, order, style, color in (
        (chosen, found["long_range"], "-" if on_path else "o", "tab:blue"),
        (compared, bands["compared"]["long_range"], "--" if on_path else "x", "tab:red"),
    ):
        main.plot(x, frequencies, style, color=color, linewidth=1)[0].set_label(LONG_RANGE_NAMES[order])
    below.plot(x, chosen - compared, "-" if on_path else "o", color="black", linewidth=0.7)
    below.sharex(main)
    if on_path:
        corners = _corners(bands)
        below.set_xticks(list(corners), list(corners.values()))
        below.set_xlim(x[0], x[-1])
    else:
        below.set_xlabel("q-point")
        below.locator_params("x", integer=True, min_n_ticks=1)
    for axes in (main, below):
        axes.grid(axis="x")
        axes.axhline(0, color="grey", linewidth=0.6)
    main.set_ylabel("frequency (cm⁻¹)")
    main.tick_params(labelbottom=False)
    below.set_ylabel("blue − red (cm⁻¹)")
    side.sharey(main)
    side.fill_betweenx(states["frequencies"], states["states"], color="0.85", linewidth=0, label="all")
    for index, (symbol, part) in enumerate(states.get("by_element", {}).items()):
        side.plot(part, states["frequencies"], color=_ELEMENT_COLORS[index % 6], linewidth=1, label=symbol)
    side.legend(frameon=False, fontsize="small", handlelength=1)
    side.set(xlabel="states per cm⁻¹", xlim=(0, None))
    side.tick_params(labelleft=False)
    figure.legend(handles=main.get_legend_handles_labels()[0], loc="outside lower center", ncols=2, frameon=False)
    figure.suptitle(f"{formula(result['structure']['symbols'])}: phonons from {'×'.join(map(str, found['qmesh']))} q")
    return figure


def _corners(bands: Mapping[str, Any]) -> dict[float, str]:
    """Where the path jumps, a corner has two names."""
    names: dict[float, dict[str, None]] = {}
    for index, label in bands["labels"]:
        names.setdefault(bands["distances"][index], {})[point_name(label)] = None
    return {distance: "|".join(both) for distance, both in names.items()}
