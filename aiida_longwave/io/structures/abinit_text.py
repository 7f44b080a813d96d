"""The variables of an ABINIT input file, dataset by dataset."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from ...engine.arrays import Array
from ...engine.errors import InputError
from ...engine.text import parse_integer
from ...properties.units import HARTREE_IN_EV
from .notation import ANGSTROM, evaluate
from .source import Source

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
    source: Source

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

    def listed(self, name: str) -> list[float]:
        """Each number that is written, however often it repeats."""
        words = [word for suffix, _ in self.parts(name) for word in self._entry(name, suffix).words]
        return [evaluate(word.rpartition("*")[2], name) for word in words if word not in _UNITS]

    def string(self, name: str) -> str:
        words = [word for suffix, _ in self.parts(name) for word in self._entry(name, suffix).words]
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


def read_datasets(source: Source) -> list[Dataset]:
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
    return entries


def _words(text: str) -> Iterator[str]:
    """In lower case, but for strings, which may run over several lines."""
    for string, word in re.findall(r'("[^"#!]*"|"[^"\n]*")|[#!].*|([^\s="#!]+)', text):
        if word := string or word.lower().strip(","):
            yield word
