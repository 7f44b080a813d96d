"""A CIF announces no count of atoms, so only its formula and Z show that sites or operations are missing."""

import math
import re
from collections import Counter

from ...engine.errors import InputError
from ...engine.pseudo.elements import SYMBOLS
from ...engine.system.crystal import Crystal
from .cif_text import Items, first_value, number
from .labels import ISOTOPES
from .refusals import OCCUPANCY_TOLERANCE

_TERM = r"([A-Z][a-z]?)(\d+\.?\d*|\.\d+)?"
_GROUP = re.compile(r"\(([^()]*)\)(\d+\.?\d*)?")


def stated_formula(items: Items) -> dict[str, float]:
    """Empty if there is none, or it is not made of elements and counts."""
    text = first_value(items, "_chemical_formula_sum")[:400]
    text = " ".join(word.capitalize() if re.fullmatch(r"[A-Z]{2}[\d.]*", word) and _is_shouted(word, text) else word
                    for word in text.split())  # fmt: skip
    while _GROUP.search(text):
        text = _GROUP.sub(_multiplied, text)
    terms = re.findall(_TERM, text)
    if "".join(map("".join, terms)) != "".join(text.split()) or any(s not in (*SYMBOLS, *ISOTOPES) for s, _ in terms):
        return {}
    return {symbol: sum(float(count or 1) for other, count in terms if other == symbol) for symbol, _ in terms}


def check_formula(items: Items, crystal: Crystal) -> None:
    stated: dict[str, float] = Counter()  # type: ignore[assignment]
    for symbol, count in stated_formula(items).items():
        stated[_element(symbol)] += count
    if not (total := sum(stated.values())):
        return
    found = Counter(map(_element, crystal.symbols))
    formula = first_value(items, "_chemical_formula_sum")[:80]
    atoms = " ".join(f"{symbol}{count}" for symbol, count in found.items())
    if any(abs(stated[s] / total - found[s] / len(crystal)) > OCCUPANCY_TOLERANCE for s in {*stated, *found}):
        raise InputError(f"it is truncated or inconsistent: its formula is {formula}, but its atoms are {atoms}")
    units = number(first_value(items, "_cell_formula_units_z") or "0", "_cell_formula_units_Z")
    # pymatgen writes the whole cell as the formula, and still counts the reduced formula in Z.
    is_whole_cell = units and abs(total - len(crystal)) < 0.1 and math.gcd(*found.values()) % units == 0
    if units and not is_whole_cell and not math.isclose(units * total, len(crystal), rel_tol=0.01):
        raise InputError(f"it is inconsistent: its formula is {formula} with Z = {units:g}, but its atoms are {atoms}")


def _is_shouted(word: str, formula: str) -> bool:
    """SI O2 has one element a word, as the dictionary asks."""
    return formula.isupper() and " " in formula and word[:2].capitalize() in SYMBOLS


def _multiplied(group: re.Match[str]) -> str:
    times = float(group[2] or 1)
    return re.sub(_TERM, lambda term: f" {term[1]}{float(term[2] or 1) * times:f} ", group[1])


def _element(symbol: str) -> str:
    return "H" if symbol in ISOTOPES else symbol
