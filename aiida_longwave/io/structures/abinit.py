"""An input file of ABINIT: its variables, dataset by dataset, and its structure."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from math import sqrt

import numpy as np

from ...engine.arrays import Array
from ...engine.errors import InputError
from ...engine.pseudo.elements import symbol_of
from ...engine.system.crystal import Crystal
from ...engine.text import parse_integer
from ...properties.units import HARTREE_IN_EV
from .notation import ANGSTROM, StructureText, evaluate, from_cartesian, lattice_from_cosines
from .refusals import atom_count, no_cell, refuse_charge, refuse_moments

MOST_DATASETS = 9999
MOST_VALUES = 400_000

LENGTHS = {"bohr": 1.0, "bohrs": 1.0, "au": 1.0, "nm": 10 * ANGSTROM}
LENGTHS |= dict.fromkeys(("ang", "angstr", "angstrom", "angstroms"), ANGSTROM)
ENERGIES = {"ha": 1.0, "hartree": 1.0, "hartrees": 1.0, "au": 1.0, "ry": 0.5, "ev": 1 / HARTREE_IN_EV}
# Version 9.6 takes "ecut 10 Rydberg" and "ecut 10 meV" for 10 Hartree, so these are refused where a unit counts.
_UNITS = {*LENGTHS, *ENERGIES, "rydberg", "rydbergs", "mev", "k", "kelvin", "t", "tesla", "s", "sec", "second"}
_VARIABLE = re.compile(r"(?!sqrt\(|nan$|inf$)([^\W\d]\w*?)([\d:+*?]*)")


@dataclass
class Entry:
    words: list[str] = field(default_factory=list)  # numbers, strings and units
    stray: str = ""  # a word after them that is no unit, and no variable either, since it has no value


Entries = dict[tuple[str, str], list[Entry]]  # by name and dataset suffix


@dataclass(frozen=True)
class Dataset:
    entries: Entries
    number: int  # zero in a file without datasets
    has_two_loops: bool
    source: StructureText

    def __contains__(self, name: str) -> bool:
        return bool(self.parts(name))

    def parts(self, name: str) -> list[tuple[str, int]]:
        """The suffix of the entry that holds here; or those of a series' start and step, with the steps taken."""
        outer, inner = divmod(self.number, 10)
        plain = [str(self.number), *((f"{outer}?", f"?{inner}") if self.has_two_loops else ())] if self.number else []
        series = {"{}?": outer, "?{}": inner} if self.has_two_loops else {"{}": self.number}
        for suffix in plain:
            if (name, suffix) in self.entries:
                return [(suffix, 0)]
        for form, index in series.items():
            if self.number and (name, form.format(":")) in self.entries:
                steps = [form.format(kind) for kind in "+*" if (name, form.format(kind)) in self.entries]
                if len(steps) != 1:
                    raise InputError(f"the series {name}: needs either {name}+ or {name}*")
                return [(form.format(":"), 0), (steps[0], index - 1)]
        return [("", 0)] if (name, "") in self.entries else []

    def values(self, name: str, count: int, default: Sequence[float] | None = None, units: dict | None = None) -> Array:
        if not (parts := self.parts(name)):
            if default is None:
                raise InputError(f"it is truncated or incomplete: it has no {name}")
            return np.array(default, dtype=float)
        values = self._read(name, parts[0][0], count, units)
        for suffix, steps in parts[1:]:
            step = self._read(name, suffix, count, units)
            values = values + steps * step if "+" in suffix else values * step**steps
        return values

    def integers(self, name: str, count: int, default: Sequence[float] | None = None) -> Array:
        values = self.values(name, count, default)
        if (abs(values) >= 2**31).any():
            raise InputError(f"{name} holds a number that is too large")
        return np.array([parse_integer(f"{value:.12g}", name) for value in values])

    def integer(self, name: str, default: int = 0) -> int:
        return int(self.integers(name, 1, [default])[0])

    def words(self, name: str) -> list[str]:
        """Of its value, without units."""
        return [
            word for suffix, _ in self.parts(name) for word in self._entry(name, suffix).words if word not in _UNITS
        ]

    def listed(self, name: str) -> list[float]:
        """Each number that is written, however often it repeats."""
        return [evaluate(word.rpartition("*")[2], name) for word in self.words(name)]

    def string(self, name: str) -> str:
        words = self.words(name)
        if name in self and not (words and words[0].startswith('"')):
            raise InputError(f"{name} must stand in double quotes")
        return "".join(word.strip('"') for word in words if word != "//")

    def _entry(self, name: str, suffix: str) -> Entry:
        entry, *others = self.entries[name, suffix]
        if others:
            raise InputError(f"it has {name}{suffix} twice")
        if entry.stray:
            raise InputError(f"the word {entry.stray[:40]!r} after {name} is no unit, and no variable with a value")
        return entry

    def _read(self, name: str, suffix: str, count: int, units: dict | None) -> Array:
        """As ABINIT reads: `count` numbers, with repeats such as 3*1.5 and *1, and a unit only straight after them."""
        words, values = iter(self._entry(name, suffix).words), list[float]()
        while len(values) < count <= MOST_VALUES and (word := next(words, "")) and word not in _UNITS:
            repeats, star, number = word.rpartition("*")
            times = parse_integer(repeats, name) if repeats else count if star else 1
            values += [evaluate(number, name)] * min(max(times, 0), count - len(values))
        if len(values) != count:
            raise InputError(f"it is truncated or damaged: {name} holds {len(values)} numbers, not {count}")
        if not (rest := list(words)):
            return np.array(values)
        if units and rest[0] in _UNITS:
            if rest[0] not in units or any(units.get(word) != units[rest[0]] for word in rest):
                raise InputError(f"{name} cannot be in {' '.join(rest)[:40]!r}: write one of {', '.join(units)}")
            return np.array(values) * units[rest[0]]
        for word in rest:
            if word not in _UNITS:
                evaluate(word.rpartition("*")[2], name)  # surplus numbers are harmless, but nothing else is
        if not (name == "xangst" and rest[0].startswith("ang")):
            ignored = " ".join(rest)
            self.source.note(f"As in ABINIT, what follows the values of {name} is ignored: {ignored[:60]!r}.")
        return np.array(values)


def read_datasets(source: StructureText) -> list[Dataset]:
    entries = _entries(source.text)
    whole = Dataset(entries, 0, False, source)
    if not 0 <= (count := whole.integer("ndtset")) <= MOST_DATASETS:
        raise InputError(f"ndtset must lie between 0 and {MOST_DATASETS}")
    if not count:
        return [whole]
    if "udtset" in whole:
        outer, inner = whole.integers("udtset", 2).clip(1, [999, 9])
        return [Dataset(entries, 10 * i + j, True, source) for i in range(1, outer + 1) for j in range(1, inner + 1)]
    numbers = whole.integers("jdtset", count, list(range(1, count + 1)))
    return [Dataset(entries, int(number), False, source) for number in numbers]


def _entries(text: str) -> Entries:
    entries: Entries = {}
    earlier, last, last_word = Entry(), Entry(), ""
    for word in (*_words(text), "end"):
        if word in _UNITS or len(word) > 50 or not (match := _VARIABLE.fullmatch(word)):
            last.words.append(word)
            continue
        if not last.words:
            earlier.stray = earlier.stray or last_word
        earlier, last, last_word = last, Entry(), word
        entries.setdefault((match[1], match[2]), []).append(last)
    del entries["end", ""]
    return entries


def _words(text: str) -> Iterator[str]:
    """In lower case, but for strings, which may run over several lines."""
    for string, word in re.findall(r'("[^"#!]*"|"[^"\n]*")|[#!].*|([^\s="#!]+)', text):
        if word := string or word.lower().strip(","):
            yield word


# The structure in an ABINIT input file.

_CELL_AND_ATOMS = (
    "acell",
    "rprim",
    "angdeg",
    "scalecart",
    "natom",
    "ntypat",
    "typat",
    "znucl",
    "xred",
    "xcart",
    "xangst",
)
_GEOMETRY = (*_CELL_AND_ATOMS, "natrd", "spgroup", "spgaxor", "spgorig", "brvltt")
_SIMILAR_VARIABLES = ("fcart", "natnd", "ncell", "ntypalch", "spgroupma", "rprimd", "ntyppure")
_UNREADABLE = {
    "structure": "it uses the variable `structure`: give the file that it names, or use acell and xred",
    "include": "it includes another file: paste that file in",
    "mixalch": "it has partial occupancies (mixalch); give an ordered structure",
    "rprimd": "rprimd is not an input variable: give acell and rprim",
}


def read(source: StructureText) -> Crystal:
    datasets = read_datasets(source)
    _check_names(datasets[0])
    for dataset in datasets:
        _refuse_other_kinds(dataset)
    distinct = {str([dataset.parts(name) for name in _GEOMETRY]): dataset for dataset in datasets}
    crystals = map(_crystal, distinct.values())
    first = next(crystals)
    for other in crystals:
        if other.symbols != first.symbols or not np.allclose(
            [*other.lattice, *other.positions], [*first.lattice, *first.positions], rtol=0, atol=1e-9
        ):
            raise InputError("its datasets have different structures; keep one")
    return first


def _check_names(dataset: Dataset) -> None:
    """A misspelt variable would leave its default in force."""
    for name, suffix in dataset.entries:
        if name in _UNREADABLE:
            raise InputError(_UNREADABLE[name])
        if name in _GEOMETRY:
            if suffix and not dataset.number:
                raise InputError(f"it has {name}{suffix}, but no datasets (ndtset)")
        elif name not in _SIMILAR_VARIABLES and (meant := get_close_matches(name, _GEOMETRY, 1, 0.8)):
            raise InputError(f"{name} is not an input variable; is it {meant[0]}?")


def _refuse_other_kinds(dataset: Dataset) -> None:
    for name in ("charge", "cellcharge"):
        refuse_charge(dataset.listed(name), name)
    spins = dataset.integer("nsppol", 1)
    if (
        spins > 1 or dataset.integer("nspden", dataset.integer("nspinor", 1)) > 1
    ):  # else moments only lower the symmetry
        for name in ("spinat", "spgroupma", "genafm"):
            refuse_moments(dataset.listed(name), name)
        refuse_moments([value for value in dataset.listed("spinmagntarget") if value != -99.99], "spinmagntarget")
    builders = {name: any(dataset.listed(name)) for name in ("nobj", "vacnum", "random_atpos")}
    builders["nimage"] = dataset.integer("nimage", 1) > 1
    if "supercell_latt" in dataset:  # three numbers, or nine before version 9.4
        is_matrix = 0 in dataset.listed("supercell_latt")
        multiples = dataset.values("supercell_latt", 9 if is_matrix else 3)
        builders["supercell_latt"] = (multiples != (np.eye(3).ravel() if is_matrix else 1)).any()
    for name in filter(builders.get, builders):
        raise InputError(f"it builds its atoms with {name}, which cannot be read: list all atoms, or give a CIF")


def _crystal(dataset: Dataset) -> Crystal:
    count = atom_count(dataset.integer("natom", 1))
    sites = _sites(dataset, atom_count(dataset.integer("natrd", count)))
    if not dataset.integer("spgroup") and len(sites) == count:
        return sites
    from .abinit_groups import build  # gemmi takes a while to import

    return build(dataset, sites, count)


def _sites(dataset: Dataset, count: int) -> Crystal:
    if "acell" not in dataset and "rprim" not in dataset:
        raise no_cell("it has neither acell nor rprim")
    lattice = dataset.values("acell", 3, [1] * 3, LENGTHS)[:, None] * _directions(dataset)
    lattice *= dataset.values("scalecart", 3, [1] * 3, LENGTHS)

    kinds = dataset.values("znucl", dataset.integer("ntypat", 1))
    types = dataset.values("typat", count, [1] if count == 1 else None)
    if not np.isin(types, np.arange(len(kinds)) + 1).all():
        raise InputError(f"typat must hold whole numbers from 1 to ntypat = {len(kinds)}")
    symbols = tuple(symbol_of(kinds[int(kind) - 1]) for kind in types)

    given = [name for name in ("xred", "xcart", "xangst") if name in dataset] or ["xred"]
    if len(given) > 1:
        raise InputError(f"it gives its positions twice: by {' and by '.join(given)}")
    units = LENGTHS if given == ["xcart"] else None
    positions = dataset.values(given[0], 3 * count, [0] * 3 if count == 1 else None, units).reshape(count, 3)
    if given == ["xred"]:
        return Crystal(lattice, symbols, positions)
    return from_cartesian(lattice, symbols, positions * (ANGSTROM if given == ["xangst"] else 1))


def _directions(dataset: Dataset) -> Array:
    if "rprim" in dataset or "angdeg" not in dataset:
        return dataset.values("rprim", 9, [1, 0, 0, 0, 1, 0, 0, 0, 1]).reshape(3, 3)
    angles = dataset.values("angdeg", 3)
    cosines = np.cos(np.radians(angles))
    directions = lattice_from_cosines([1, 1, 1], cosines)
    if np.ptp(angles) > 1e-12 or angles[0] == 90:
        return directions
    # Three equal angles put the threefold axis along z, and the first vector in the xz plane.
    radius = sqrt(2 / 3 * (1 - cosines[0]))
    turns = 2 * np.pi / 3 * np.arange(3)
    return np.column_stack([radius * np.cos(turns), radius * np.sin(turns), np.full(3, sqrt(1 - radius**2))])
