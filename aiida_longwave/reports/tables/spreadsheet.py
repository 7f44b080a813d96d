"""The table as CSV."""

import csv
import io
from collections.abc import Sequence
from typing import Any

from .columns import Row
from .text import flat

FORMULA_STARTS = ("=", "+", "-", "@")


def render_csv(rows: Sequence[Row], columns: Sequence[str]) -> str:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_inert, columns))
    writer.writerows([_inert(flat(row[column])) for column in columns] for row in rows)
    return text.getvalue()


def _inert(value: Any) -> Any:
    """An apostrophe keeps a spreadsheet from running text as a formula."""
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(FORMULA_STARTS) else value
