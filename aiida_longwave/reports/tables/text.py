"""The table as text: its cells, its layout for a terminal or a pipe, and CSV."""

import csv
import io
import sys
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ..layout import number, plus_minus
from .columns import Row, described, headline, is_numeric

STYLES = {"failed": "red", "refused": "yellow", "queued": "dim", "running": "cyan"}
MOST_STYLED_ROWS = 1000  # rich lays out about as many in a second
UNLIMITED_WIDTH = 100_000  # so that no digit or UUID is ever cut
SPREADSHEET_FORMULA_STARTS = ("=", "+", "-", "@")


def printable(text: str) -> str:
    """With control characters and undecodable bytes spelled out, so that no terminal or database acts on them."""
    if text.isprintable():
        return text
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def flat(value: Any) -> Any:
    """A list as its words; anything else as it is."""
    return " ".join(map(str, value)) if isinstance(value, list) else value


def short(value: Any) -> str:
    """For people: four digits, and no rounding noise where symmetry makes a value vanish."""
    if isinstance(value, float):
        return f"{value if abs(value) > 1e-12 else 0:.4g}"
    return "" if value is None else printable(str(flat(value)))


def cell_text(row: Mapping[str, Any], column: str) -> str:
    """With its uncertainty where it has one, and no digit beyond that."""
    if row[column] is not None and (uncertainty := row.get(f"{column}_uncertainty")):
        return f"{number(row[column], 0, uncertainty)} {plus_minus(uncertainty)}"
    return short(row[column])


def tally(statuses: Iterable[str]) -> str:
    """Such as "3 done, 1 failed"."""
    return ", ".join(f"{count} {status}" for status, count in sorted(Counter(statuses).items())) or "no crystals"


def print_table(rows: Sequence[Row], columns: Sequence[str] | None = None) -> None:
    if not (sys.stdout.isatty() and 0 < len(rows) <= MOST_STYLED_ROWS):
        print(render_table(rows, columns))
        return
    from rich import box
    from rich.console import Console
    from rich.table import Table

    table, columns = (
        Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True),
        columns or headline(rows),
    )
    for column in columns:
        table.add_column(f"{column}\n{described(column).unit}", justify="right" if is_numeric(column, rows) else "left")
    for row in rows:
        table.add_row(*(cell_text(row, column) for column in columns), style=STYLES.get(row["status"]))
    Console(width=UNLIMITED_WIDTH, markup=False, emoji=False, highlight=False).print(table)
    print(f"\n{_footer(rows)}")


def render_table(rows: Sequence[Row], columns: Sequence[str] | None = None) -> str:
    columns = columns or headline(rows)
    cells = [list(columns), [described(column).unit for column in columns]]
    cells += [[cell_text(row, column) for column in columns] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    aligns = [str.rjust if is_numeric(column, rows) else str.ljust for column in columns]
    lines = [
        "  ".join(align(cell, width) for cell, width, align in zip(line, widths, aligns, strict=True)).rstrip()
        for line in cells
    ]
    return "\n".join([*filter(None, lines), "", _footer(rows)]) if rows else _footer(rows)


def _footer(rows: Sequence[Row]) -> str:
    """The reason of each failure, and the count of each status."""
    reasons = []
    for row in rows:
        if row["error"]:
            name = (row["name"] or row["uuid"]) + (f" ({row['input_formula']})" if row["input_formula"] else "")
            reasons.append(f"{name}: {row['status']} [{row['error']}] {row['reason']}")
    return "\n\n".join(filter(None, ["\n".join(reasons), tally(row["status"] for row in rows)]))


def render_csv(rows: Sequence[Row], columns: Sequence[str]) -> str:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_inert, columns))
    writer.writerows([_inert(flat(row[column])) for column in columns] for row in rows)
    return text.getvalue()


def _inert(value: Any) -> Any:
    """An apostrophe keeps a spreadsheet from running text as a formula."""
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(SPREADSHEET_FORMULA_STARTS) else value
