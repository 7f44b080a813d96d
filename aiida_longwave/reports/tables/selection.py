"""Which rows are wanted, and in what order.

A condition is parsed, never evaluated, and refused where it cannot mean what it seems to.
"""

import math
import operator
import re
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from typing import Any

from ...engine.errors import InputError
from ...engine.pseudo.elements import SYMBOLS
from ...engine.settings import FUNCTIONALS
from ...properties.formulas import usual_formula
from ...properties.marks import MARKS
from .columns import ALIASES, STATUSES, Row, is_void, known_column, type_of
from .text import flat

COMPARISONS = {"<=": operator.le, ">=": operator.ge, "!=": operator.ne, "==": operator.eq}
COMPARISONS |= {"<": operator.lt, ">": operator.gt, "=": operator.eq}
TERM = r"\s*(?:abs\(\s*(\w+)\s*\)|(\w+))\s*"
CONDITION = re.compile(rf"{TERM}({'|'.join(COMPARISONS)})\s*(.*?)\s*")
QUOTED = re.compile(r"'([^']*)'|\"([^\"]*)\"")
MORE_THAN_A_VALUE = re.compile(r"^$|^[<>=!'\"]|['\"]$|[*&|]|\s(and|or)\s", re.IGNORECASE)

VOCABULARIES: dict[str, Collection[str]] = {
    "status": STATUSES,
    "quality": MARKS,
    "xc": FUNCTIONALS,
    "elements": SYMBOLS,
}
FORMULAS = ("formula", "input_formula")
# A part of one of their values is more likely a slip than a value that no row has.
LONG_VALUES = ("uuid", "error", "reason", "workflow", "created", "pseudos", "masses", "settings", "kshifts")


@dataclass(frozen=True)
class Term:
    """A column, or its magnitude."""

    column: str
    magnitude: bool

    @classmethod
    def of(cls, match: re.Match[str]) -> "Term":
        name = match[1] or match[2]
        return cls(ALIASES.get(name, name), match[1] is not None)

    def reader(self, rows: list[Row]) -> tuple[Callable[[Row], Any], type]:
        column = known_column(self.column, rows)
        kind = type_of(column, rows)
        if not self.magnitude:
            return operator.itemgetter(column), kind
        if kind not in (int, float):
            raise InputError(f"abs() needs a number, and {column} is none")
        return lambda row: None if row[column] is None else abs(row[column]), kind


@dataclass(frozen=True)
class Condition:
    term: Term
    sign: str
    text: str

    @classmethod
    def of(cls, text: str) -> "Condition":
        if not (match := CONDITION.fullmatch(text)):
            raise InputError(f"{text!r} is not a condition such as 'gap_ev > 1', 'abs(mu_L) > 1' or 'status = done'")
        return cls(Term.of(match), match[3], match[4])

    def test(self, rows: list[Row]) -> Callable[[Row], bool]:
        """A row without the value meets no condition on it."""
        (value, kind), compare, column = self.term.reader(rows), COMPARISONS[self.sign], self.term.column
        if kind in (int, float):
            number = _number(column, _unquoted(self.text))
            return lambda row: value(row) is not None and compare(value(row), number)
        held = {word for row in rows if value(row) is not None for word in _spellings(column, value(row))}
        text = self.text if self.text and self.text in held else self.plain_text()
        if compare not in (operator.eq, operator.ne):
            if kind is list:
                raise InputError(f"{column} is a list: use = for 'holds' or != for 'does not hold'")
            return lambda row: value(row) is not None and compare(value(row), text)
        if (text := _normal(column, text)) not in held:
            _refuse_slip(column, text, held)
        return lambda row: value(row) is not None and compare(text in _spellings(column, value(row)), True)

    def plain_text(self) -> str:
        if not QUOTED.fullmatch(self.text) and MORE_THAN_A_VALUE.search(self.text):
            raise InputError(
                f"{self.text!r} is not one value of {self.term.column}: give each condition its own --where, "
                "without wildcards, or put the value in quotes"
            )
        return _unquoted(self.text)


@dataclass(frozen=True)
class Selection:
    conditions: list[Condition]
    sort: Term
    descending: bool
    limit: int | None

    @classmethod
    def of(
        cls,
        elements: Iterable[str],
        space_group: str | int | None,
        where: Iterable[str],
        sort: str | None,
        descending: bool,
        limit: int | None,
    ) -> "Selection":
        texts = _listed(where)
        for symbol in _listed(elements):
            if symbol.capitalize() not in SYMBOLS:
                raise InputError(f"{symbol!r} is not the symbol of an element")
            texts.append(f"elements = {symbol.capitalize()}")
        if space_group is not None:
            symbol = str(space_group).replace(" ", "")
            texts.append(f"space_group_number = {symbol}" if symbol.isdecimal() else f"space_group = {symbol}")
        conditions = [Condition.of(text) for text in texts]
        if not (order := re.fullmatch(TERM, "name" if sort is None else sort)):
            raise InputError(f"cannot sort by {sort!r}: give a column, such as mu_L or 'abs(mu_L)'")
        if limit is not None and limit < 1:
            raise InputError(f"the limit must be at least 1, not {limit}")
        return cls(conditions, Term.of(order), descending, limit)

    def apply(self, rows: list[Row]) -> list[Row]:
        """A row without the value, or whose marks leave it no meaning, is sorted last."""
        if not rows:
            return rows
        tests = [condition.test(rows) for condition in self.conditions]
        value, _ = self.sort.reader(rows)
        kept = [row for row in rows if all(test(row) for test in tests)]
        ranked = sorted((row for row in kept if value(row) is not None), key=value, reverse=self.descending)
        ranked.sort(key=lambda row: is_void(row, self.sort.column))
        return (ranked + [row for row in kept if value(row) is None])[: self.limit]


def _listed(texts: Iterable[str]) -> list[str]:
    return [texts] if isinstance(texts, str) else list(texts)


def _unquoted(text: str) -> str:
    return text[1:-1] if QUOTED.fullmatch(text) else text


def _number(column: str, text: str) -> float:
    try:
        if not math.isnan(number := float(text)):
            return number
    except ValueError:
        pass
    raise InputError(f"{column} is a number, and {text!r} is none")


def _spellings(column: str, value: Any) -> set[str]:
    """The texts that `=` finds in a cell: of a list each entry and the whole, of a pseudopotential also its file."""
    if not isinstance(value, list):
        return {_normal(column, str(value))}
    words = {*map(str, value), flat(value)}
    return words | {word.rpartition("#")[0] for word in value} if column == "pseudos" else words


def _normal(column: str, text: str) -> str:
    if column in FORMULAS:  # the same for SiO2, O2Si and Si3O6
        return usual_formula(text) or text
    if column == "space_group":
        return text.replace(" ", "")
    return " ".join(re.split(r"[x×,\s]+", text)) if column in ("kmesh", "fft_grid") else text


def _refuse_slip(column: str, text: str, held: set[str]) -> None:
    """No row has this value, so that `=` would match none and `!=` all."""
    if text and column in VOCABULARIES and text not in VOCABULARIES[column]:
        choice = "" if column == "elements" else f": choose from {', '.join(VOCABULARIES[column])}"
        raise InputError(f"{text!r} is not a value of {column}{choice}")
    if column in FORMULAS and not usual_formula(text):
        raise InputError(f"{text!r} is not a formula such as SiO2")
    if column == "space_group" and text.isdecimal():
        raise InputError("space_group is a symbol: the number is in space_group_number")
    near = [word for word in held if word.lower() == text.lower()]
    if text and column in LONG_VALUES:
        near += [word for word in held if text.lower() in word.lower()]
    if near:
        raise InputError(f"no row has the {column} {text!r}; give a whole value, such as {min(near, key=len)!r}")
