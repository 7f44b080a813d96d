"""VASP's POSCAR and CONTCAR."""

import re
from itertools import takewhile

import numpy as np

from ...engine.arrays import Array
from ...engine.errors import InputError
from ...engine.pseudo.elements import SYMBOLS
from ...engine.system.crystal import Crystal
from ...engine.text import Lines, parse_integer, parse_number
from .labels import element_of
from .notation import ANGSTROM, StructureText, evaluate, from_cartesian
from .refusals import atom_count, no_cell

NAMES_A_LINE = 20

_NUMBER = re.compile(r"(?i)[-+]?(\.?\d[-+.,\de]*|nan|inf|[\d.]+d[-+]?\d+)")
_POTCAR_WORD = re.compile(r"PAW(_\w+)?|US|\d\d[A-Z][a-z]{2}\d{4}")


def recognizes(text: str) -> bool:
    """After the title come a scale and a lattice vector."""
    lines = _split_title(text[:20_000])[1]
    if not lines.peek():
        return False
    return len(_leading_numbers(lines.take(1, "")[0])) in (1, 3) and len(_leading_numbers(lines.peek())) >= 3


def read(source: StructureText) -> Crystal:
    title, lines = _split_title(source.text)
    scales = [parse_number(word, "the scale") for word in _leading_numbers(lines.take(1, "the scale")[0])]
    vectors = np.array([lines.numbers(3, "the lattice") for _ in range(3)])
    scale = _scale(scales, vectors) * ANGSTROM
    names, counts = _names_and_counts(lines)
    if not counts or min(counts) < 0:
        raise InputError("the line after the elements' names must hold the number of atoms of each")
    mode = lines.words("the positions")[0]
    if mode[0] in "sS":
        mode = lines.words("the positions")[0]
    if not mode[0].isalpha():
        raise InputError("the line that says Direct or Cartesian is missing")
    rows = [line.split() for line in lines.take(atom_count(sum(counts)), "the positions")]
    if min(map(len, rows)) < 3:
        raise InputError("it is truncated or damaged: a position has fewer than three coordinates")
    # Velocities may follow, but only after a blank line or a heading.
    if not lines.at_gap() and len(_leading_numbers(lines.peek())) >= 3:
        raise InputError(f"it has more positions than the {len(rows)} atoms that its counts announce")
    positions = np.array([[evaluate(word, "a position") for word in row[:3]] for row in rows])
    symbols = _symbols(names, counts) if names else _symbols_without_names(title, counts, rows)
    if mode[0] in "cCkK":
        return from_cartesian(vectors * scale, symbols, positions * scale)
    return Crystal(vectors * scale, symbols, positions)


def _names_and_counts(lines: Lines) -> tuple[list[str], list[int]]:
    """VASP wraps both after twenty."""
    names: list[str] = []
    while not _leading_numbers(lines.peek()) and len(names) % NAMES_A_LINE == 0:
        words = takewhile(lambda word: word[0] not in "!#", lines.words("the elements' names"))
        names += [word for word in words if not _POTCAR_WORD.fullmatch(word)]
    counts = _leading_numbers(lines.take(1, "the atom counts")[0])
    while counts and len(counts) % NAMES_A_LINE == 0 and _leading_numbers(lines.peek()):
        counts += _leading_numbers(lines.take(1, "the atom counts")[0])
    return names, [parse_integer(word, "the atom counts") for word in counts]


def _split_title(text: str) -> tuple[str, Lines]:
    first, _, rest = text.lstrip().partition("\n")
    after_blank_line = not text.partition("\n")[0].strip()
    if after_blank_line and _leading_numbers(first):  # the blank line was the title
        return "", Lines(text)
    return first, Lines(rest)


def _leading_numbers(line: str) -> list[str]:
    return list(takewhile(_NUMBER.fullmatch, re.split("[!#]", line)[0].split()))


def _scale(scales: list[float], vectors: Array) -> Array:
    """One factor, a factor for each Cartesian axis, or minus the volume."""
    if not (volume := abs(np.linalg.det(vectors))):
        raise no_cell("its lattice vectors span no volume")
    if len(scales) == 1 and scales[0] < 0:
        return np.cbrt(-np.array(scales) / volume)
    if min(scales) <= 0:
        raise no_cell("its scale must be above zero, or one negative volume")
    return np.array(scales)


def _symbols(names: list[str], counts: list[int]) -> tuple[str, ...]:
    if len(names) != len(counts):
        raise InputError(f"it names {len(names)} elements but counts the atoms of {len(counts)}")
    for name in names:
        if re.match(r"H\d?\.\d", name):
            raise InputError(f"{name[:20]} is a hydrogen of fractional charge, which cannot be computed")
    return tuple(element_of(name) for name, count in zip(names, counts, strict=True) for _ in range(count))


def _symbols_without_names(title: str, counts: list[int], rows: list[list[str]]) -> tuple[str, ...]:
    """VASP 4 has no line of names, so people put them after each position or in the title."""

    def are_elements(words: list[str]) -> bool:
        return all(re.split(r"[\d_/]", word)[0] in SYMBOLS for word in words)

    if all(len(row) not in (3, 6) for row in rows) and are_elements(labels := [row[-1] for row in rows]):
        return tuple(map(element_of, labels))
    if len(title.split()) == len(counts) and are_elements(title.split()):
        return _symbols(title.split(), counts)
    raise InputError("it does not name its elements: add a line of their symbols above the atom counts")
