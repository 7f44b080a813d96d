"""The table as one web page that needs no other file. page.js draws it from the data that is put in here."""

import base64
import gzip
import hashlib
import io
import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from html import escape
from importlib.resources import files
from pathlib import PurePath
from string import Template
from typing import TYPE_CHECKING, Any

from ... import __version__
from ...engine.errors import InputError
from ...engine.pseudo.elements import SYMBOLS
from ...io.exports import EXPORTS
from ...io.exports.placed import PlacedResult
from ...io.result_file import Result, result_crystal
from ...io.structures.reading import to_atoms
from ...properties.marks import MARKS
from ..text import render_report
from . import columns as table
from .columns import Row
from .rows import DAMAGE
from .text import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

EPW_FILE = "quadrupole.fmt"
SOUND = "#2a6fb0"  # the page's blue, for `pictures` that should match it


def render_page(
    rows: Sequence[Row],
    columns: Sequence[str],
    title: str,
    results: Mapping[str, Result] | Callable[[Row], Result | None] | None = None,
    about: str = "",
    pictures: Iterable[tuple[str, bytes]] = (),
) -> str:
    """The table shows `columns`, and the page holds all.

    A row has its report and files if `results` has its UUID, or is a function that gives each row's in turn.
    The paragraphs of `about`, and `pictures`, which are captions with their SVG, stand beside the citation.
    """
    folder = files(__package__)
    script = folder.joinpath("page.js").read_text("utf-8")
    found = (results(row) if callable(results) else (results or {}).get(row["uuid"]) for row in rows)
    bundles = (
        f'<script id="bundle-{place}" type="application/gzip">{_base64(_bundle(row, result))}</script>'
        for place, (row, result) in enumerate(zip(rows, found, strict=True))
        if result is not None
    )
    figures = (
        f'<figure><img alt="" src="data:image/svg+xml;base64,{_base64(svg)}">'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
        for caption, svg in pictures
    )
    return Template(folder.joinpath("page.html").read_text("utf-8")).substitute(
        format_version=table.FORMAT_VERSION,
        version=__version__,
        title=escape(printable(title)),
        about="\n".join(f"<p>{escape(text)}</p>" for text in about.split("\n\n") if text.strip()),
        figures="\n".join(figures),
        table=_as_json(_table_data(rows, columns)).replace("<", "\\u003c"),  # no name can end its element
        bundles="\n".join(bundles),
        script=script,
        script_hash=_base64(hashlib.sha256(script.encode()).digest()),
    )


def as_svg(figure: "Figure") -> bytes:
    """For `pictures`. The same figure gives the same bytes."""
    from matplotlib import rc_context

    figure.axes[0].spines[["top", "right"]].set_visible(False)
    picture = io.BytesIO()
    with rc_context({"svg.hashsalt": "longwave"}):
        figure.savefig(picture, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
    return picture.getvalue()


def _table_data(rows: Sequence[Row], shown: Sequence[str]) -> dict[str, Any]:
    about = {name: table.described(name) for name in table.columns_of(rows)}
    return {
        "columns": {
            name: {"unit": column.unit, "meaning": column.meaning, "numeric": table.is_numeric(name, rows)}
            for name, column in about.items()
        },
        "shown": [name for name in shown if name in about],
        "ranked": table.filled_columns(rows, table.RANKED),
        "marks": {
            mark: {
                "meaning": meaning,
                "voids": table.PLATE_MEANS if mark in table.NO_PLATE_MARKS else [],
                "unranked": mark in table.UNRANKED_MARKS,
                "doubtful": mark in table.DOUBTFUL_MARKS,
            }
            for mark, meaning in MARKS.items()
        },
        "symbols": SYMBOLS,
        "values": [[row[name] for name in about] for row in rows],
    }


def _bundle(row: Row, result: Result) -> bytes:
    """The report and the files of one crystal, compressed."""
    stem = PurePath(row["name"] or "").stem or row["formula"]
    offered = [("Save the result file", f"{stem}.json", _as_json(result))]
    try:
        offered += _further_files(result, stem)
        report = render_report(result)
    except (InputError, *DAMAGE):
        report = "This result is damaged, and has no report."
    listed = [dict(zip(("caption", "name", "text"), file, strict=True)) for file in offered]
    return gzip.compress(_as_json({"report": report, "files": listed}).encode(), compresslevel=6, mtime=0)


def _further_files(result: Result, stem: str) -> Iterator[tuple[str, str, str]]:
    """Both have the axes of the tensors, and the same atoms."""
    from ase.io.vasp import write_vasp

    poscar = io.StringIO()
    write_vasp(poscar, to_atoms(result_crystal(result, "input_structure")), direct=True)
    yield "Save the structure", f"{stem}.vasp", poscar.getvalue()
    if wanted := {name: entry for name, entry in result["results"].items() if name.startswith("quadrupoles")}:
        placed = PlacedResult(result | {"results": wanted}, None, "input_structure", EPW_FILE, neutral=False)
        content = EXPORTS["epw-2d" if "quadrupoles_2d" in wanted else "epw"](placed)
        yield "Save the EPW file for this structure", EPW_FILE, content.decode()


def _as_json(value: Any) -> str:
    return json.dumps(value, separators=(",", ":"))


def _base64(content: bytes) -> str:
    return base64.b64encode(content).decode()
