"""Which element a label such as Al3+, SrA, HO1 or Sr_sv stands for."""

import re
from collections.abc import Collection, Sequence

from ase.data import atomic_names

from ...engine.errors import InputError
from ...engine.pseudo.elements import SYMBOLS

ISOTOPES = {"D": 2.014102, "T": 3.016049}  # of hydrogen, in amu; a reader passes them on as if they were elements

_WORDS = {name.lower(): symbol for name, symbol in zip(atomic_names[1:], SYMBOLS, strict=False)}
_WORDS |= {"aluminum": "Al", "cesium": "Cs", "sulphur": "S", "deuterium": "D", "wat": "O", "water": "O"}
_SUFFIX = re.compile(r"[a-z]?|[A-Z][A-Za-z]{0,2}|up|dn|dw|down|eq|ap|ax|UP|DN|DW|DOWN")


def readings(label: str) -> list[str]:
    """The elements that a label may name, the likelier first. T alone is none: it usually marks a tetrahedral site."""
    word = _letters(label)
    if word.lower() in _WORDS:
        return [_WORDS[word.lower()]]
    symbols = dict.fromkeys((word[:2].capitalize(), word[:1].upper()))
    found = [symbol for symbol in symbols if symbol in SYMBOLS and _SUFFIX.fullmatch(word[len(symbol) :])]
    return found or (["D"] if re.fullmatch(r"[Dd]|D[A-Zw]", word) else [])


def element_of(label: str) -> str:
    """For a name that is meant to be an element's symbol, in whatever case."""
    if label == "T":
        return label
    if not (found := readings(label)):
        raise InputError(f"the label {label[:40]!r} names no element")
    return found[0]


def elements_of(labels: Sequence[str], known: Collection[str] = ()) -> list[str]:
    """For the free labels of a file's sites. `known` holds the elements that the file names elsewhere, if it does."""
    sure = {readings(label)[0] for label in set(labels) if readings(label) and not _is_ambiguous(label)}
    has_small_letters = any(re.match("[A-Z][a-z]", label) for label in labels)
    found = {}
    for label in dict.fromkeys(labels):
        if fitting := [symbol for symbol in readings(label) or [_letters(label)] if symbol in known]:
            found[label] = fitting[0]
        elif _is_ambiguous(label):
            found[label] = _from_neighbours(label, sure, has_small_letters)
        else:
            found[label] = element_of(label)
    return [found[label] for label in labels]


def _letters(label: str) -> str:
    return re.split("[^A-Za-z]", label, maxsplit=1)[0]


def _is_ambiguous(label: str) -> bool:
    return len(readings(label)) > 1 and label[:2].isupper()


def _from_neighbours(label: str, others: Collection[str], has_small_letters: bool) -> str:
    """SI is silicon in a file of capitals. But HO beside O may be its hydrogen, and CA beside C another carbon."""
    long, short = readings(label)
    is_attached = label[1] in others
    if has_small_letters and is_attached and short == "H":
        return short
    if has_small_letters or is_attached or short in others:
        raise InputError(
            f"the label {label[:40]!r} may be {long} or {short}: write {long} or {short}_{label[1]}, "
            "or add the formula or the type symbols"
        )
    return long
