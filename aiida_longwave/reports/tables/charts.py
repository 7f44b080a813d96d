"""The plots of the page, as SVG."""

import io
import warnings
from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from .columns import Row
from .text import short

TITLES = {
    "mu_L": "|μ_L|, clamped ion (nC/m)",
    "epsilon": "Electronic dielectric constant",
    "gap_ev": "Gap (eV)",
    "largest_quadrupole": "Largest quadrupole (e bohr)",
}
PAIRS = [("epsilon", "mu_L"), ("gap_ev", "largest_quadrupole"), ("gap_ev", "epsilon")]
DOUBTS = {"coarse_kmesh", "low_cutoff", "unconverged"}
SOUND, DOUBTFUL = "#2a6fb0", "#d9822b"
MOST_BARS, MOST_NAMES, MOST_DRAWN_POINTS = 15, 2, 2000


def charts(rows: Sequence[Row]) -> Iterator[tuple[str, bytes]]:
    """The caption and the picture of each plot that the rows have values for."""
    with rc_context({"text.parse_math": False, "font.size": 9, "svg.hashsalt": "longwave"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing")
        if ranked := next((column for column in TITLES if any(row[column] is not None for row in rows)), None):
            yield f"The largest: {TITLES[ranked]}", as_svg(_ranking(_largest_first(rows, ranked)[:MOST_BARS], ranked))
        for x, y in PAIRS:
            if points := _largest_first([row for row in rows if row[x] is not None], y):
                yield f"{TITLES[y]} against {TITLES[x]}", as_svg(_scatter(points, x, y))


def _largest_first(rows: Sequence[Row], column: str) -> list[Row]:
    return sorted((row for row in rows if row[column] is not None), key=lambda row: -abs(row[column]))


def _colours(rows: Sequence[Row]) -> list[str]:
    return [DOUBTFUL if DOUBTS.intersection(row["quality"] or ()) else SOUND for row in rows]


def _ranking(rows: Sequence[Row], column: str) -> Figure:
    figure = Figure((4.2, 3.3), layout="constrained")
    axes = figure.subplots()
    names = [short(row["formula"])[:20] for row in rows]
    axes.barh(range(len(rows)), [abs(row[column]) for row in rows], color=_colours(rows), tick_label=names)
    axes.invert_yaxis()
    axes.set_xlabel(TITLES[column])
    return figure


def _scatter(rows: Sequence[Row], x: str, y: str) -> Figure:
    figure = Figure((4.2, 3.3), layout="constrained")
    axes = figure.subplots()
    xs, ys = [row[x] for row in rows], [abs(row[y]) for row in rows]
    colours = np.array(_colours(rows))
    for colour in (SOUND, DOUBTFUL):
        points = np.array([xs, ys])[:, colours == colour]
        axes.plot(*points, "o", color=colour, markersize=4.5, mew=0, rasterized=len(rows) > MOST_DRAWN_POINTS)
    for row, point in zip(rows[:MOST_NAMES], zip(xs, ys, strict=True), strict=False):
        axes.annotate(short(row["formula"])[:20], point, xytext=(4, 2), textcoords="offset points", fontsize=8)
    for axis, column, values, scale in ((axes.xaxis, x, xs, axes.set_xscale), (axes.yaxis, y, ys, axes.set_yscale)):
        axis.set_label_text(TITLES[column])
        if column != "largest_quadrupole" and 0 < 10 * min(values) < max(values):
            scale("log")
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            axis.set_minor_formatter(NullFormatter())
    axes.margins(0.1)
    return figure


def as_svg(figure: Figure) -> bytes:
    figure.axes[0].spines[["top", "right"]].set_visible(False)
    picture = io.BytesIO()
    figure.savefig(picture, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
    return picture.getvalue()
