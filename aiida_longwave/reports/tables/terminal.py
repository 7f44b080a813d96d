"""The table for a terminal, and as plain text for a file or a pipe."""

import sys
from collections.abc import Sequence

from .columns import UNITS, Row, headline, type_of
from .text import cell_text, tally

STYLES = {"failed": "red", "refused": "yellow", "queued": "dim", "running": "cyan"}
MOST_STYLED_ROWS = 1000  # rich lays out about as many in a second
UNLIMITED_WIDTH = 100_000  # so that no digit or UUID is ever cut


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
        table.add_column(f"{column}\n{UNITS.get(column, '')}", justify="right" if _is_numeric(column, rows) else "left")
    for row in rows:
        table.add_row(*(cell_text(row, column) for column in columns), style=STYLES.get(row["status"]))
    Console(width=UNLIMITED_WIDTH, markup=False, emoji=False, highlight=False).print(table)
    print(f"\n{_footer(rows)}")


def render_table(rows: Sequence[Row], columns: Sequence[str] | None = None) -> str:
    columns = columns or headline(rows)
    cells = [list(columns), [UNITS.get(column, "") for column in columns]]
    cells += [[cell_text(row, column) for column in columns] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    aligns = [str.rjust if _is_numeric(column, rows) else str.ljust for column in columns]
    lines = [
        "  ".join(align(cell, width) for cell, width, align in zip(line, widths, aligns, strict=True)).rstrip()
        for line in cells
    ]
    return "\n".join([*filter(None, lines), "", _footer(rows)]) if rows else _footer(rows)


def _is_numeric(column: str, rows: Sequence[Row]) -> bool:
    return type_of(column, rows) in (int, float)


def _footer(rows: Sequence[Row]) -> str:
    """The reason of each failure, and the count of each status."""
    failures = (row for row in rows if row["error"])
    reasons = [f"{row['name'] or row['uuid']}: {row['status']} [{row['error']}] {row['reason']}" for row in failures]
    return "\n\n".join(filter(None, ["\n".join(reasons), tally(row["status"] for row in rows)]))
