"""Cells as text."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

from ..layout import number, plus_minus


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
