"""Which rows are wanted, and in what order."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from ...engine.errors import InputError
from ...engine.pseudo.elements import SYMBOLS
from .columns import Row
from .conditions import TERM, Condition, Term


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
        """A row without the value is sorted last."""
        if not rows:
            return rows
        tests = [condition.test(rows) for condition in self.conditions]
        value, _ = self.sort.reader(rows)
        kept = [row for row in rows if all(test(row) for test in tests)]
        ranked = sorted((row for row in kept if value(row) is not None), key=value, reverse=self.descending)
        return (ranked + [row for row in kept if value(row) is None])[: self.limit]


def _listed(texts: Iterable[str]) -> list[str]:
    return [texts] if isinstance(texts, str) else list(texts)
