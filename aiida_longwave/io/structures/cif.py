"""The crystal in a CIF."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import gemmi
import numpy as np

from ...engine.arrays import Array
from ...engine.errors import InputError
from ...engine.pseudo.elements import SYMBOLS
from ...engine.system.crystal import Crystal
from ...engine.text import parse_number
from .labels import ISOTOPES, element_of, elements_of, readings
from .notation import ANGSTROM, StructureText, evaluate, lattice_from_cosines
from .preparation import are_same_crystal, space_group_number
from .refusals import OCCUPANCY_TOLERANCE, atom_count, check_crystal, no_cell, refuse_moments, refuse_partial_occupancy
from .space_groups import (
    METRIC_TOLERANCE,
    Setting,
    expand,
    fits_cell,
    matrices,
    number_of,
    settings_named,
    settings_numbered,
)

# A CIF's text as blocks of tags and values. gemmi parses it, once the usual slips of the pen are mended.

Items = dict[str, list[str]]  # by tag, in lower case; unknown values are empty

_BEARS_ON_STRUCTURE = re.compile(
    r"_(cell_(length|angle|formula)|atom_site_(label|type|fract|cartn|occ)|chemical_formula_sum|space_group|symmetry)"
)
_UNQUOTED_NAME = re.compile(
    r"""(?im)^([ \t]*_\S*(?:name|formula)\S*[ \t]+)((?:[^\s'"#_][^\s']*[ \t]+)+[^\s'"#_][^\s']*)"""
)
_UNQUOTED_OPERATION = re.compile(
    r"(?im)^([ \t]*(?:\d+[ \t]+)?)((?:[-+/.\dxyz]*[xyz][-+/.\dxyz]*(?:, *|(?=[ \t]*$))){3})"
)


def read_blocks(text: str) -> list[tuple[str, Items]]:
    if not re.search(r"(?im)^[ \t]*data_", text):
        text = "data_unnamed\n" + text
    # Only free text holds more than ASCII, and the parser takes it in quotes only.
    text = re.sub(r"[^\0-\x7f]", "x", text.translate({0x2018: "'", 0x2019: "'", 0x201C: '"', 0x201D: '"'}))
    text = re.sub(r"(?im)^[ \t]*data_((?:(?![ \t](?:_|#|loop_)).)*)", lambda m: "data_" + "_".join(m[1].split()), text)
    for unquoted in (_UNQUOTED_NAME, _UNQUOTED_OPERATION):
        text = "\n".join(unquoted.sub(r"\1'\2'", line) if len(line) < 200 else line for line in text.split("\n"))
    try:
        document = gemmi.cif.read_string(text + "\n", check_level=0)
    except (ValueError, RuntimeError) as error:
        cause = re.sub(r"^\w+:(\d+)\S*", r"line \1:", str(error))
        raise InputError(f"it is truncated or not a valid CIF: {cause[:200]}") from None
    return [(block.name, _items(block)) for block in document]


def first_value(items: Items, *tags: str) -> str:
    return next((value for tag in tags for value in items.get(tag, []) if value), "")


def without_uncertainty(value: str) -> str:
    return re.sub(r"\(\d+\)$", "", value) or "?"


def number(value: str, tag: str) -> float:
    return parse_number(without_uncertainty(value), tag)


def _items(block: gemmi.cif.Block) -> Items:
    items: Items = {}
    for tag, words in _columns(block):
        name, values = tag.lower().replace(".", "_"), [gemmi.cif.as_string(word).strip() for word in words]
        if not any(items.get(name, [])):
            items[name] = values
        elif any(values) and _BEARS_ON_STRUCTURE.match(name) and _meaning(values) != _meaning(items[name]):
            raise InputError(f"it has {tag} twice, with different values")
    return items


def _columns(block: Any) -> Iterator[tuple[str, list[str]]]:
    for item in block:
        if item.pair:
            tag, value = item.pair
            if not value and _BEARS_ON_STRUCTURE.match(tag.lower()):
                raise InputError(f"it is truncated or not a valid CIF: {tag} has no value")
            yield tag, [value or "?"]
        elif item.loop:
            tags, values = item.loop.tags, item.loop.values
            yield from ((tag, values[column :: len(tags)]) for column, tag in enumerate(tags))


def _meaning(values: list[str]) -> list[float | str]:
    return [number(v, "") if re.fullmatch(r"-?\d+\.?\d*(\(\d+\))?", v) else "".join(v.split()) for v in values]


# The crystal in a CIF.


def read(source: StructureText) -> Crystal:
    blocks = read_blocks(source.text)
    with_atoms = [block for block in blocks if first_value(block[1], "_atom_site_fract_x", "_atom_site_cartn_x")]
    if not with_atoms:
        raise InputError("it is truncated or incomplete: it has no atoms")
    (name, items), *others = with_atoms
    if not others:
        return _read_block(items, source)
    with suppress(InputError):
        crystal = _read_block(items, source)
        if all(are_same_crystal(crystal, _read_block(other, StructureText("", source.folder))) for _, other in others):
            source.note(f"The {len(with_atoms)} blocks of the CIF hold one crystal; the first, {name[:60]}, is used.")
            return crystal
    raise InputError(f"it holds {len(with_atoms)} structures; save the one you want alone")


def _read_block(items: Items, source: StructureText) -> Crystal:
    _refuse_other_kinds(items)
    lattice = _lattice(items)
    symbols, sites = _sites(items, lattice, source)
    crystals, errors = [], []
    for operations in candidate_operations(items, lattice, source.note):
        try:
            crystal = check_crystal(expand(lattice, symbols, sites, operations))
            check_named_groups(items, operations, crystal, len(sites))
            check_formula(items, crystal)
            crystals.append(crystal)
        except InputError as error:
            errors.append(error)
    if not crystals:
        raise errors[0]
    return crystals[0] if len(crystals) == 1 else _choose_origin(*crystals)


def _refuse_other_kinds(items: Items) -> None:
    for tag in items:
        if re.match(r"_atom_site_moment_(crystalaxis|cartn|spherical_modulus|magnitude)", tag):
            refuse_moments([number(value or "0", tag) for value in items[tag]], tag)
        if tag.startswith("_space_group_symop_magn"):
            refuse_moments(True, "a magnetic space group")
        if tag.startswith("_cell_wave_vector"):
            raise InputError("it is a modulated structure; give a periodic approximant")
    if any(count not in ("", "0") for count in items.get("_atom_site_attached_hydrogens", [])):
        raise InputError("it has attached hydrogens without positions")


def _lattice(items: Items) -> Array:
    lengths = [f"_cell_length_{name}" for name in "abc"]
    angles = [f"_cell_angle_{name}" for name in ("alpha", "beta", "gamma")]
    if missing := [tag for tag in lengths if not any(items.get(tag, []))]:
        raise no_cell(f"it lacks {missing[0]}")
    degrees = [number((items.get(tag) or ["90"])[0], tag) for tag in angles]  # 90 is the CIF dictionary's default
    return lattice_from_cosines([number(items[tag][0], tag) * ANGSTROM for tag in lengths], np.cos(np.radians(degrees)))


def _sites(items: Items, lattice: Array, source: StructureText) -> tuple[list[str], Array]:
    kind = "fract" if first_value(items, "_atom_site_fract_x") else "cartn"
    tags = [f"_atom_site_{kind}_{axis}" for axis in "xyz"]
    count = atom_count(len(items[tags[0]]))
    types, labels, occupancies, flags = (
        items.get(f"_atom_site_{name}") or [""] * count for name in ("type_symbol", "label", "occupancy", "calc_flag")
    )
    columns = [types, labels, occupancies, flags, *(items.get(tag, []) for tag in tags)]
    if any(len(column) != count for column in columns) or not all(a or b for a, b in zip(types, labels, strict=True)):
        raise InputError("it is truncated or incomplete: each site needs a label and _atom_site_fract_x, _y and _z")
    real = [site for site in range(count) if flags[site].lower() != "dum"]  # a dummy marks a place, such as a centroid
    atom_count(len(real))
    for site in real:
        occupancy = number(occupancies[site] or "1", "_atom_site_occupancy")
        refuse_partial_occupancy(occupancy, (labels[site] or types[site])[:40])
    symbols = _elements(items, [types[site] for site in real], [labels[site] for site in real])
    if "H" not in symbols and "D" not in symbols and any(re.match(r"(?i)wat|o-?h|ow", name) for name in labels + types):
        source.note("The CIF's sites of water or hydroxyl are read as oxygen alone: it lists no hydrogen.")
    sites = np.array([[evaluate(without_uncertainty(items[tag][site]), tag) for tag in tags] for site in real])
    return symbols, sites if kind == "fract" else _reduced(items, sites, lattice)


def _elements(items: Items, types: list[str], labels: list[str]) -> list[str]:
    """A type symbol comes first. A label is read against the formula, or else the table of types."""
    listed = [name for name in items.get("_atom_type_symbol", []) + types if readings(name)]
    known = set(stated_formula(items)) or set(map(element_of, listed))
    untyped = iter(elements_of([label for kind, label in zip(types, labels, strict=True) if not kind], known))
    return [
        next((symbol for symbol in readings(kind) if symbol in known), element_of(kind)) if kind else next(untyped)
        for kind in types
    ]


def _reduced(items: Items, positions: Array, lattice: Array) -> Array:
    """From Cartesian sites, by the file's own matrix if it has one."""
    for kind in ("fract", "cartn"):
        prefix = rf"_atom_sites_{kind}_tran(sf)?_"
        matrix, vector = (
            np.array([number(items[tag][0], tag) for tag in sorted(items) if re.match(prefix + part, tag)])
            for part in ("matrix", "vector")
        )
        if not len(matrix):
            continue
        if len(matrix) != 9 or len(vector) not in (0, 3) or not np.linalg.det(matrix := matrix.reshape(3, 3)):
            raise InputError("it is truncated or damaged: the matrix for its Cartesian sites is not whole")
        vector = vector if len(vector) else np.zeros(3)
        axes = (np.linalg.inv(matrix) if kind == "fract" else matrix).T * ANGSTROM
        if abs(axes @ axes.T - lattice @ lattice.T).max() > METRIC_TOLERANCE * (lattice**2).sum():
            raise InputError("the matrix for its Cartesian sites does not fit its cell")
        return positions @ matrix.T + vector if kind == "fract" else (positions - vector) @ np.linalg.inv(matrix).T
    if first_value(items, "_atom_sites_cartn_transform_axes"):
        raise InputError("it gives the axes of its Cartesian sites in words only: add the matrix, or fractional sites")
    return positions * ANGSTROM @ np.linalg.inv(lattice)


def _choose_origin(*crystals: Crystal) -> Crystal:
    """The wrong one of a group's two origins takes atoms off special positions, and so multiplies and crowds them."""
    fewer, more = sorted(crystals, key=len)
    if len(fewer) < len(more) and _closest_approach(fewer) > _closest_approach(more):
        return fewer
    if len(fewer) == len(more) and are_same_crystal(fewer, more):
        return fewer
    raise InputError("its space group has two origins: add :1 or :2 to the group's name, or list the operations")


def _closest_approach(crystal: Crystal) -> float:
    offsets = crystal.reduced_positions[:, None] - crystal.reduced_positions
    distances = np.linalg.norm((offsets - np.rint(offsets)) @ crystal.lattice, axis=2)
    return float(distances[distances > 0].min(initial=np.inf))


# A CIF's symmetry operations, and whether the names and the number of its space group agree with them.

MOST_OPERATIONS = 1536

_OPERATIONS = ("_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz")
_HALL = ("_space_group_name_hall", "_symmetry_space_group_name_hall")
_NAMES = (
    "_space_group_name_h-m_full",
    "_space_group_name_h-m_alt",
    "_symmetry_space_group_name_h-m",
    "_space_group_name_h-m",
    "_space_group_name_h-m_ref",
)
_NUMBERS = ("_space_group_it_number", "_symmetry_int_tables_number")
_CHOICE = re.compile(r"(?i)\s*(?::\s*([-\w]+)|([szhr]|hr)|\so([12])|\(\s*origin[^)]*?([12])\s*\))$")
_OTHER_SPELLINGS = {"s": "1", "z": "2", "hr": "h"}


def candidate_operations(items: Items, lattice: Array, note: Callable[[str], None]) -> list[Array]:
    """One set, or two where the file leaves the origin open."""
    triplets = next((items[tag] for tag in _OPERATIONS if any(items.get(tag, []))), [])
    try:
        if triplets:
            return [_listed_group(triplets)]
        if hall := first_value(items, *_HALL):
            return [matrices(gemmi.symops_from_hall(hall))]
    except InputError:
        raise
    except (RuntimeError, ValueError) as error:
        raise InputError(f"its symmetry operations cannot be read: {str(error)[:200]}") from None
    if not (name := first_value(items, *_NAMES, *_NUMBERS)):
        return [matrices([gemmi.Op("x,y,z")])]
    # The number cannot stand in for an unknown symbol, which may well be that of another setting.
    if not (settings := dict(_named_groups(items)).get(name)):
        raise InputError(f"its space group, {name[:40]!r}, is unknown in that setting, and it lists no operations")
    likely = _likely(settings, lattice)
    if likely[0] != settings[0] and likely[0].choice != "R":
        note(f"The space group {name[:40]} is read as {likely[0].name}, to fit the cell.")
    return [setting.operations for setting in likely]


def check_named_groups(items: Items, operations: Array, crystal: Crystal, sites: int) -> None:
    """A file may name more symmetry than its operations have, but only if it lists the atoms that they would add."""
    if (found := number_of(operations, crystal.lattice)) is None:
        raise InputError("its symmetry operations are those of no space group")
    for text, settings in [*_named_groups(items), *_hall_group(items, crystal.lattice)]:
        if (number := settings[0].number) == found or (number == 1 and len(crystal) == sites):
            continue
        if len(crystal) > 1 and space_group_number(crystal) == number:
            continue
        if any(len(s.operations) > len(operations) and _adds_no_atom(s.operations, crystal) for s in settings):
            continue
        if len(operations) == 1:
            conflict = "lists only the operation x, y, z"
        elif any(first_value(items, tag) for tag in _OPERATIONS):
            conflict = f"its {len(operations)} operations are those of {settings_numbered(found)[0].name} ({found})"
        else:
            conflict = f"also {settings_numbered(found)[0].name} ({found})"
        raise InputError(f"it names the space group {text[:40]} (number {number}), but {conflict}")


def _listed_group(triplets: list[str]) -> Array:
    if len(triplets) > MOST_OPERATIONS:
        raise InputError(f"it has more symmetry operations than the limit of {MOST_OPERATIONS}")
    unique = {operation.wrap().triplet(): operation for operation in map(gemmi.Op, ["x,y,z", *triplets])}
    group = list(unique.values())
    if any(abs(operation.det_rot()) != gemmi.Op.DEN**3 for operation in group):
        raise InputError("it is damaged: one of its symmetry operations is no rotation")
    # Products with a spread of members are enough to show that a list was cut short.
    if any((a * b).wrap().triplet() not in unique for a in group[:: len(group) // 16 + 1] + group[-1:] for b in group):
        raise InputError("it is truncated or damaged: its symmetry operations do not form a group")
    return matrices(group)


def _named_groups(items: Items) -> Iterator[tuple[str, list[Setting]]]:
    """Each name and number that is known, with the settings that it may mean."""
    code = first_value(items, "_space_group_it_coordinate_system_code")
    for text in filter(None, (first_value(items, tag) for tag in _NAMES + _NUMBERS)):
        name, choice = text, code
        if suffix := _CHOICE.search(text[:100]):
            name, choice = text[: suffix.start()], "".join(filter(None, suffix.groups()))
        settings = settings_numbered(int(name)) if re.fullmatch(r"\d{1,3}", name) else settings_named(name)
        choice = _OTHER_SPELLINGS.get(choice.lower(), choice.lower())
        chosen = [s for s in settings if s.choice.lower() == choice and choice not in ("", "h", "r")]
        chosen = chosen or [s for s in settings if s.origin and s.origin == choice[:1]]
        if settings and (chosen or not _is_other_setting(choice, settings[0].number)):
            yield text, chosen or settings


def _is_other_setting(choice: str, number: int) -> bool:
    return choice not in ("", "h", "r") and choice in (setting.choice for setting in settings_numbered(number))


def _hall_group(items: Items, lattice: Array) -> Iterator[tuple[str, list[Setting]]]:
    with suppress(RuntimeError, ValueError):  # listed operations can do without a Hall symbol that cannot be read
        if hall := first_value(items, *_HALL):
            yield hall, [Setting(number_of(matrices(gemmi.symops_from_hall(hall)), lattice) or 0, hall, "", hall)]


def _likely(settings: list[Setting], lattice: Array) -> list[Setting]:
    """The cell tells a monoclinic group's unique axis, and hexagonal axes from rhombohedral ones, but no origin."""
    by_origin: dict[str, Setting] = {}
    for setting in [s for s in settings if fits_cell(s.operations, lattice)] or settings:
        by_origin.setdefault(setting.origin, setting)
    return list(by_origin.values())


def _adds_no_atom(operations: Array, crystal: Crystal) -> bool:
    try:
        return len(expand(crystal.lattice, crystal.symbols, crystal.reduced_positions, operations)) == len(crystal)
    except InputError:
        return False


# A CIF announces no count of atoms, so only its formula and Z show that sites or operations are missing.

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
