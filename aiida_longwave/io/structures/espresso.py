"""An input file of Quantum ESPRESSO's pw.x: its namelists and cards, and its structure."""

import os
import re
from contextlib import suppress
from dataclasses import dataclass
from math import sqrt
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...engine.arrays import Array
from ...engine.errors import InputError
from ...engine.pseudo.elements import SYMBOLS
from ...engine.pseudo.reading import LARGEST_FILE, claimed_elements
from ...engine.system.crystal import Crystal
from ...engine.text import parse_integer, parse_number
from ...properties.masses import standard_masses
from .labels import ISOTOPES, elements_of, readings
from .notation import ANGSTROM, StructureText, evaluate, from_cartesian, lattice_from_cosines
from .refusals import atom_count, no_cell, refuse_charge, refuse_moments

_STRING = r"""'[^'\n]*'|"[^"\n]*\""""
_NAMELIST = re.compile(r"(?im)(?:^|(?<=/))[ \t]*&(?!end)(\w+)")
_CARD = re.compile(
    r"(?im)^[ \t]*(ATOMIC_(?:SPECIES|POSITIONS|FORCES|VELOCITIES)|(?:ADDITIONAL_)?K_POINTS|CELL_PARAMETERS"
    r"|OCCUPATIONS(?![ \t]*=)|CONSTRAINTS|SOLVENTS|HUBBARD\b|End final coordinates|EOF\b"
    r"|(?-i:[A-Z][A-Z_]{5,})(?=[ \t]*[{(]?[ \t]*[a-z_]*[)}]?[ \t]*$))(.*)"  # or one that a later version may have
)
_TOKEN = re.compile(
    r"(?i)(?P<name>[a-z]\w*+)\s*(?:\(\s*(?P<index>\d{1,9})[\d\s,:]*\))?\s*="
    rf"|(?P<end>/|&end)|(?P<comma>,)|(?P<value>{_STRING}|[^\s,/&]+)"
)
_NAMELISTS = ("control", "system", "electrons", "ions", "cell", "fcp", "rism")
_LENGTHS = ("a", "b", "c", "cosab", "cosac", "cosbc", "celldm", "ecutwfc", "ecutrho")
_ARRAYS = ("celldm", "starting_magnetization", "fixed_magnetization")

Namelist = dict[str, dict[int, str]]  # each variable's words, by index from 1


class Card(NamedTuple):
    option: str
    rows: list[list[str]]


@dataclass(frozen=True)
class PwInput:
    """The variables of all namelists together: no name occurs in two. Another program's namelist is `&name`."""

    variables: Namelist
    cards: dict[str, Card]

    def word(self, name: str, default: str = "", index: int = 1) -> str:
        words = self.variables.get(name, {})
        if len(words) > 1 and name not in _ARRAYS:
            raise InputError(f"{name} holds {' '.join(words.values())[:40]!r} where one value belongs")
        return words.get(index, default).strip("'\"").strip()

    def number(self, name: str, default: float = 0, index: int = 1) -> float:
        return parse_number(self.word(name, str(default), index), name)

    def numbers(self, name: str) -> list[float]:
        return [self.number(name, index=index) for index in self.variables.get(name, {})]

    def integer(self, name: str, default: int = 0) -> int:
        return parse_integer(self.word(name, str(default)), name)

    def flag(self, name: str, default: bool = False) -> bool:
        word = self.word(name, str(default))
        if (letter := word.lstrip(".")[:1].lower()) not in ("t", "f"):
            raise InputError(f"{name} holds {word[:40]!r} where .true. or .false. belongs")
        return letter == "t"


def parse(text: str) -> PwInput:
    text = re.sub(rf"({_STRING})|[!#].*", lambda match: match[1] or "", text)
    pieces = _NAMELIST.split(text)
    names = [name.lower() for name in pieces[1::2]]
    if "system" not in names:
        raise InputError("it is truncated or damaged: it has no whole &SYSTEM namelist")
    if names.count("system") > 1:
        raise InputError("it has &SYSTEM twice; save the input you want alone")
    variables: Namelist = {}
    for name, body in zip(names, pieces[2::2], strict=True):
        variables |= _namelist(name, body) if name in _NAMELISTS else {f"&{name}": {}}
    return PwInput(variables, _cards(text))


def _namelist(title: str, body: str) -> Namelist:
    """Fortran's rules: `3*1.0` repeats a value, two commas skip one, and a slash ends the list."""
    variables: Namelist = {}
    name, index, after_value = "", 1, False
    for token in _TOKEN.finditer(body):
        if token["end"]:
            if title == "system" and re.match(r"\s*[\w.(]+.*=|[\d.(]", body[token.end() :]):
                raise InputError(
                    f"a slash ends &SYSTEM after {name}, before its last variable: write no fractions there"
                )
            return variables
        if token["name"]:
            name, index, after_value = token["name"].lower(), int(token["index"] or 1), False
        elif token["comma"]:
            index, after_value = index + (not after_value), False
        else:
            if name in _LENGTHS and (pair := re.match(r"-?\d+,\d+(?![\d.]|\s*,\s*[-.\d])", body[token.start() :][:80])):
                raise InputError(f"{name} holds {pair[0]!r}: write decimals with a point")
            repeat = re.fullmatch(r"(\d{1,3})\*(.+)", token["value"])
            for word in [repeat[2]] * int(repeat[1]) if repeat else [token["value"]]:
                variables.setdefault(name, {})[index] = word
                index, after_value = index + 1, True
    if title == "system":
        raise InputError("it is truncated or damaged: it has no whole &SYSTEM namelist")
    return variables


def _cards(text: str) -> dict[str, Card]:
    pieces, cards = _CARD.split(text), {}
    for name, option, body in zip(pieces[1::3], pieces[2::3], pieces[3::3], strict=True):
        if name.upper() in cards:
            raise InputError(f"it has {name.upper()} twice")
        lines = _NAMELIST.split(body)[0].split("\n")
        rows = [re.sub(r",(\s|$)", " ", line).split() for line in lines if line.strip() not in ("", "/")]
        if name.upper() not in ("EOF", "END FINAL COORDINATES"):
            cards[name.upper()] = Card(re.sub(r"[{}()\s]", "", option.lower()), rows)
    return cards


# The structure in an input file of Quantum ESPRESSO's pw.x.


def read(source: StructureText) -> Crystal:
    pw = parse(source.text)
    _refuse_magnetism(pw)
    refuse_charge(pw.number("tot_charge"), "tot_charge")
    for name in ("nat",) if pw.integer("space_group") else ("ibrav", "nat"):
        if not pw.word(name):
            raise InputError(f"&SYSTEM lacks {name}")
    count = atom_count(pw.integer("nat"))
    if "ATOMIC_POSITIONS" not in pw.cards:
        raise InputError("it is truncated or damaged: it has no ATOMIC_POSITIONS")
    unit, rows = pw.cards["ATOMIC_POSITIONS"]
    _check_count(rows, count, "ATOMIC_POSITIONS")
    symbols, rows = _symbols(pw, [row[0] for row in rows], source), [row[1:] for row in rows]
    if bool(pw.integer("space_group")) != (unit == "crystal_sg"):
        raise InputError("space_group and ATOMIC_POSITIONS crystal_sg go together, and it has only one of them")
    if unit == "crystal_sg":
        return _from_space_group(pw, symbols, rows)

    lattice, alat = read_lattice(pw)
    positions = _vectors(rows, "ATOMIC_POSITIONS")
    if unit == "crystal":
        return Crystal(lattice, symbols, positions)
    return from_cartesian(lattice, symbols, positions * _length(unit or "alat", alat, "ATOMIC_POSITIONS"))


def read_lattice(pw: PwInput) -> tuple[Array, float]:
    """The lattice, and the length that `alat` stands for."""
    ibrav, hexagonal_axes = pw.integer("ibrav"), False
    if pw.integer("space_group"):
        from .espresso_groups import PwGroup

        group = PwGroup.of(pw)
        ibrav, hexagonal_axes = group.ibrav, group.hexagonal_axes
    celldm = _celldm(pw, ibrav)
    if hexagonal_axes and celldm[2] and not celldm[3]:
        raise InputError(
            "even with rhombohedral = .false., pw.x takes the rhombohedron's edge and the cosine of its angle, "
            "not the hexagonal a and c"
        )
    if ibrav:
        if "CELL_PARAMETERS" in pw.cards:
            raise InputError(f"it gives its cell twice: by ibrav = {ibrav} and by CELL_PARAMETERS")
        return bravais_lattice(ibrav, celldm), celldm[0]
    if "CELL_PARAMETERS" not in pw.cards:
        raise no_cell("ibrav = 0 needs CELL_PARAMETERS")
    (unit, rows), alat = pw.cards["CELL_PARAMETERS"], celldm[0]
    if unit.startswith("alat="):  # as pw.x prints a relaxed cell
        printed = parse_number(unit.removeprefix("alat="), "CELL_PARAMETERS")
        if alat and abs(printed / alat - 1) > 1e-4:
            raise InputError(f"it gives alat twice: {alat:g} bohr in &SYSTEM, and {printed:g} in CELL_PARAMETERS")
        unit, alat = "alat", alat or printed
    if unit in ("", "cubic", "hexagonal"):
        unit = "alat" if alat else "bohr"
    if unit == "alat" and alat <= 0:
        raise no_cell("CELL_PARAMETERS in alat needs celldm(1) or A")
    _check_count(rows, 3, "CELL_PARAMETERS")
    lattice = _vectors(rows, "CELL_PARAMETERS") * _length(unit, alat, "CELL_PARAMETERS")
    return lattice, alat or float(np.linalg.norm(lattice[0]))


def _refuse_magnetism(pw: PwInput) -> None:
    if pw.integer("nspin", 1) != 1 or pw.flag("noncolin"):  # else pw.x ignores them
        for name in ("starting_magnetization", "fixed_magnetization"):
            refuse_moments(pw.numbers(name), name)
    if (total := pw.number("tot_magnetization")) not in (-1, -10000):  # these mean "not set"
        refuse_moments(total, "tot_magnetization")


def _symbols(pw: PwInput, labels: list[str], source: StructureText) -> tuple[str, ...]:
    if not (species := read_species(pw, source)):
        return tuple(elements_of(labels))
    species = {label.lower(): one for label, one in species.items()} | species
    if unknown := [label for label in labels if label not in species and label.lower() not in species]:
        raise InputError(f"the label {unknown[0][:40]!r} is not among the ntyp species of ATOMIC_SPECIES")
    return tuple((species.get(label) or species[label.lower()]).symbol for label in labels)


def _from_space_group(pw: PwInput, symbols: tuple[str, ...], rows: list[list[str]]) -> Crystal:
    from .espresso_groups import PwGroup  # gemmi takes a while to import

    return PwGroup.of(pw).build(read_lattice(pw)[0], symbols, rows)


def _celldm(pw: PwInput, ibrav: int) -> list[float]:
    if not (a := pw.number("a")):
        return [pw.number("celldm", index=index) for index in range(1, 7)]
    if pw.number("celldm"):
        raise InputError("it gives both celldm and A")
    cosines = ("cosbc", "cosac", "cosab") if ibrav == 14 else ("cosab", "cosac", "cosbc")
    return [a * ANGSTROM, pw.number("b") / a, pw.number("c") / a, *map(pw.number, cosines)]


def _length(unit: str, alat: float, card: str) -> float:
    lengths = {"alat": alat, "bohr": 1.0, "angstrom": ANGSTROM, "angstroms": ANGSTROM}
    if unit not in lengths:
        raise InputError(f"{card} has the unknown unit {unit[:40]!r}")
    return lengths[unit]


def _check_count(rows: list[list[str]], count: int, card: str) -> None:
    if len(rows) > count:
        raise InputError(f"{card} has {len(rows)} lines, more than the {count} that it should have")
    if len(rows) < count:
        raise InputError(f"it is truncated or damaged: {card} needs {count} lines")


def _vectors(rows: list[list[str]], card: str) -> Array:
    if min(map(len, rows)) < 3:
        raise InputError(f"it is truncated or damaged: {card} needs three numbers on each line")
    return np.array([[evaluate(word, card) for word in row[:3]] for row in rows])


# The element of each of pw.x's species. To pw.x a label is only a name: the pseudopotential makes the element.

MASS_TOLERANCE = 0.01  # relative


class Species(NamedTuple):
    symbol: str
    mass: float
    pseudo: str


def pseudo_folder(pw: PwInput) -> str:
    return pw.word("pseudo_dir") or os.environ.get("ESPRESSO_PSEUDO") or "~/espresso/pseudo"


def find_pseudo(name: str, pseudo_folder: str, input_folder: Path) -> Path | None:
    """Both programs start from their working folder, which is as a rule the input's. Last, look beside the input."""
    # Unlike pathlib, os.path raises nothing for an unknown user or for a name that cannot be looked up.
    named = Path(*(os.path.expanduser(os.path.expandvars(part)) for part in (pseudo_folder, name)))  # noqa: PTH111
    return next(filter(os.path.isfile, (input_folder / named, named, input_folder / named.name)), None)


def read_species(pw: PwInput, source: StructureText) -> dict[str, Species]:
    """By label."""
    rows = pw.cards["ATOMIC_SPECIES"].rows if "ATOMIC_SPECIES" in pw.cards else []
    species = {}
    for row in rows[: pw.integer("ntyp", len(rows))]:
        if len(row) < 3:
            raise InputError("it is truncated or damaged: ATOMIC_SPECIES needs a label, a mass and a file on each line")
        label, mass, pseudo = row[0], parse_number(row[1], "ATOMIC_SPECIES"), row[2].strip("'\"")
        if label in species:
            raise InputError(f"ATOMIC_SPECIES has {label[:40]} twice")
        path = find_pseudo(pseudo, pseudo_folder(pw), source.folder)
        symbol = (path and _element_in_header(path)) or _weigh_evidence(label, mass, pseudo)
        symbol = symbol or elements_of([label, *(other[0] for other in rows if len(readings(other[0])) == 1)])[0]
        if symbol == "H" and label.rstrip("0123456789") in ISOTOPES:
            symbol = label[0]
        elif symbol not in readings(label)[:1]:
            source.note(f"The species {label[:40]} is read as {symbol}, by its pseudopotential or its mass.")
        species[label] = Species(symbol, mass, pseudo)
    return species


def _element_in_header(path: Path) -> str | None:
    with suppress(OSError), path.open("rb") as file:
        if len(claimed := claimed_elements(file.read(LARGEST_FILE))) == 1:
            return claimed.pop()
    return None


def _weigh_evidence(label: str, mass: float, pseudo: str) -> str | None:
    """Without the file itself, there are its name and the mass. None leaves it to the label."""
    by_label = ["H" if symbol in ISOTOPES else symbol for symbol in readings(label)]
    by_mass = [symbol for symbol in SYMBOLS[1:] if abs(mass / standard_masses()[symbol] - 1) < MASS_TOLERANCE]
    stem = re.match(r"\d*[-_]?([A-Za-z]{1,2})(?![A-Za-z])", Path(pseudo).name)
    by_name = stem[1].capitalize() if stem and stem[1].capitalize() in SYMBOLS else None
    weighed = [symbol for symbol in by_label if symbol in by_mass]
    if by_name is None:
        return weighed[0] if weighed else None
    if by_name in by_mass or not by_label or (by_name in by_label and not weighed) or by_name == by_label[0]:
        return by_name
    raise InputError(
        f"the species {label[:40]} may be {(weighed or by_label)[0]} or, by its pseudopotential {pseudo[:60]}, "
        f"{by_name}: make the label, the mass and the file agree"
    )


# The lattices that pw.x builds from `ibrav`, as its input description (INPUT_PW) defines them since version 6.5.

# Twice the primitive vectors, in terms of the conventional ones.
CENTRINGS = {
    2: [[-1, 0, 1], [0, 1, 1], [-1, 1, 0]],
    3: [[1, 1, 1], [-1, 1, 1], [-1, -1, 1]],
    -3: [[-1, 1, 1], [1, -1, 1], [1, 1, -1]],
    7: [[1, -1, 1], [1, 1, 1], [-1, -1, 1]],
    9: [[1, 1, 0], [-1, 1, 0], [0, 0, 2]],
    -9: [[1, -1, 0], [1, 1, 0], [0, 0, 2]],
    91: [[2, 0, 0], [0, 1, -1], [0, 1, 1]],
    10: [[1, 0, 1], [1, 1, 0], [0, 1, 1]],
    11: [[1, 1, 1], [-1, 1, 1], [-1, -1, 1]],
    13: [[1, 0, -1], [0, 2, 0], [1, 0, 1]],
    -13: [[1, 1, 0], [-1, 1, 0], [0, 0, 2]],
}


def bravais_lattice(ibrav: int, celldm: list[float]) -> Array:
    """In bohr; `celldm` has six entries, zero where the file gives none."""
    if ibrav not in (*range(1, 15), -3, -5, -9, 91, -12, -13):
        raise InputError(f"ibrav = {ibrav} is unknown")
    a, b_over_a, c_over_a, fourth, fifth, sixth = celldm
    lengths = [a, a * b_over_a if abs(ibrav) >= 8 else a, a if abs(ibrav) in (1, 2, 3, 5) else a * c_over_a]
    if min(lengths) <= 0:
        raise no_cell(
            f"ibrav = {ibrav} needs {('celldm(1) or A', 'celldm(2) or B', 'celldm(3) or C')[np.argmin(lengths)]}"
        )
    if abs(ibrav) == 5:
        return a * _rhombohedron(fourth, along_z=ibrav > 0)
    cosines = {
        4: [0, 0, -0.5],
        12: [0, 0, fourth],
        13: [0, 0, fourth],
        -12: [0, fifth, 0],
        -13: [0, fifth, 0],
        14: [fourth, fifth, sixth],
    }.get(ibrav, [0, 0, 0])
    conventional = lattice_from_cosines(lengths, np.array(cosines))
    return np.array(CENTRINGS[ibrav]) @ conventional / 2 if ibrav in CENTRINGS else conventional


def _rhombohedron(cosine: float, along_z: bool) -> Array:
    """Unit vectors about a threefold axis along z or along [111]."""
    if not -0.5 < cosine < 1:
        raise no_cell("the cosine of a rhombohedron's angle must lie between -0.5 and 1")
    x, y, z = sqrt((1 - cosine) / 2), sqrt((1 - cosine) / 6), sqrt((1 + 2 * cosine) / 3)
    if along_z:
        return np.array([[x, -y, z], [0, 2 * y, z], [-x, -y, z]])
    return (z + sqrt(2) * y * (1 - 3 * np.eye(3))) / sqrt(3)
