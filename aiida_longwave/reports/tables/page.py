"""The table as one web page that needs no other file."""

import base64
import hashlib
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib.resources import files
from string import Template
from typing import Any

from ...engine.pseudo.elements import SYMBOLS
from ...io.exports import EXPORTS
from ...io.exports.source import Source
from ...io.result_file import Result
from ..text import render_report
from .charts import DOUBTFUL, charts
from .columns import FORMAT_VERSION, UNITS, Row, type_of
from .text import cell_text, short, tally

_EPW_FILE = "quadrupole.fmt"


def render_page(
    rows: Sequence[Row],
    columns: Sequence[str],
    title: str,
    results: Mapping[str, Result] | None = None,
    about: str = "",
    pictures: Iterable[tuple[str, bytes]] = (),
) -> str:
    """A row whose UUID is in `results` opens its report. `pictures` are further captions with their SVG."""
    folder, results = files(__package__), results or {}
    script = folder.joinpath("page.js").read_text("utf-8")
    figures = (
        f'<img alt="{escape(caption)}" src="data:image/svg+xml;base64,{_base64(svg)}">'
        for caption, svg in (*charts(rows), *pictures)
    )
    elements = sorted({symbol for row in rows for symbol in row["elements"] or ()}, key=SYMBOLS.index)
    hint = "Click a name for its tensors." if results else "`aiida-longwave show UUID` prints a result in full."
    return Template(folder.joinpath("page.html").read_text("utf-8")).substitute(
        version=FORMAT_VERSION,
        title=escape(title),
        about=escape(f"{about} {hint}".strip()),
        tally=tally(row["status"] for row in rows),
        doubtful=DOUBTFUL,
        figures="\n".join(figures),
        elements="".join(f'<button aria-pressed="false">{symbol}</button>' for symbol in elements),
        head="".join(_heading(column, type_of(column, rows) in (int, float)) for column in columns),
        rows="\n".join(_line(row, columns, row["uuid"] in results) for row in rows),
        reports="\n".join(_report(row, results[row["uuid"]]) for row in rows if row["uuid"] in results),
        script=script,
        script_hash=_base64(hashlib.sha256(script.encode()).digest()),
    )


def _line(row: Row, columns: Sequence[str], opens: bool) -> str:
    cells = [_cell(row, column) for column in columns]
    if opens:
        cells[0] = f'<td><button data-opens="{escape(row["uuid"])}">{escape(short(row[columns[0]]))}</button></td>'
    elements = escape(" ".join(row["elements"] or ()))
    return f'<tr class="{row["status"]}" data-elements="{elements}">{"".join(cells)}</tr>'


def _report(row: Row, result: Result) -> str:
    link, source = "", Source(result, _EPW_FILE, neutral=False)
    if "quadrupoles" in result["results"]:
        content = EXPORTS["epw-2d" if "quadrupoles_2d" in result["results"] else "epw"](source)
        link = f'<a download="{_EPW_FILE}" href="data:text/plain;base64,{_base64(content)}">Save the EPW file</a>'
    crystal = source.input[0]
    vectors = [
        *(("", vector) for vector in crystal.lattice),
        *zip(crystal.symbols, crystal.reduced_positions, strict=True),
    ]
    cell = "\n".join(f"  {label:3}" + "".join(f"{x + 0.0:12.6f}" for x in vector.round(6)) for label, vector in vectors)
    text = f"{render_report(result)}\n\nThe axes and atoms of the EPW file: lattice (bohr), reduced positions\n{cell}"
    head = f'<form method="dialog"><b>{escape(short(row["name"]))}</b>{link}<button>Close</button></form>'
    return f'<dialog id="{escape(row["uuid"])}">{head}<pre>{escape(text)}</pre></dialog>'


def _heading(column: str, numeric: bool) -> str:
    unit = f"<small>{UNITS[column]}</small>" if column in UNITS else ""
    return f'<th scope="col" class="{"number" if numeric else "text"}"><button>{escape(column)}</button>{unit}</th>'


def _cell(row: Row, column: str) -> str:
    value: Any = row[column]
    if isinstance(value, int | float):
        return f'<td data-value="{value!r}">{cell_text(row, column)}</td>'
    return f'<td class="{escape(column)}">{escape(short(value))}</td>'


def _base64(content: bytes) -> str:
    return base64.b64encode(content).decode()
