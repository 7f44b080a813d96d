"""Extended XYZ, with one frame."""

import re

from ...engine.arrays import Array
from ...engine.errors import InputError
from ...engine.pseudo.elements import symbol_of
from ...engine.system.crystal import Crystal
from ...engine.text import Lines, parse_integer, parse_numbers
from .labels import elements_of
from .notation import ANGSTROM, StructureText, from_cartesian
from .refusals import atom_count, no_cell, refuse_moments, refuse_partial_occupancy

_PAIR = re.compile(r"""\b(\w++)\s*=\s*("(?:\\.|[^"\\])*+"|'[^']*'|\{[^}]*\}|\[\[.{0,400}?\]\]|\[[^]]*\]|\S+)""")
_MOMENTS = ("initial_magmoms", "magmoms", "magmom", "magnetic_moments", "magnetic_moment", "spins")


def read(source: StructureText) -> Crystal:
    lines = Lines(source.text)
    count = atom_count(parse_integer(lines.words("the atom count")[0], "the atom count"))
    comment = lines.take(1, "the comment line")[0].translate({0x201C: '"', 0x201D: '"'})
    keys = {key.lower(): re.sub(r"""[][{}"',\\]""", " ", value).strip() for key, value in _PAIR.findall(comment)}
    if "lattice" not in keys:
        raise no_cell('its second line lacks Lattice="…"')
    periodic = [word not in ("f", "false", "0") for word in (keys.get("pbc") or "t").lower().split() * 3][:3]
    lattice = parse_numbers(keys["lattice"], "Lattice")
    if len(lattice) != 9:
        raise InputError(f"it is truncated or damaged: Lattice holds {len(lattice)} numbers, not 9")
    columns = _columns(keys.get("properties", "species:S:1:pos:R:3"), lines.take(count, "the atoms"))
    if lines.peek().strip().isdigit():
        raise InputError("it holds more than one frame; save the one you want alone")
    if lines.peek():
        raise InputError(f"it has more lines than the {count} atoms that its first line announces")

    def numbers(name: str) -> Array:
        return parse_numbers(" ".join(columns.get(name, [])), f"the column {name}")

    for name in _MOMENTS:
        refuse_moments(numbers(name), name)
        refuse_moments(parse_numbers(keys.get(name, ""), name), name)
    # ASE writes a CIF's occupancies into the comment line, as {"site": {"element": share}}.
    shares = parse_numbers(" ".join(re.findall(r"[A-Za-z] *: *([\d.]+)", keys.get("occupancy", ""))), "occupancy")
    for share in (*shares, *numbers("occupancy"), *numbers("occupancies")):
        refuse_partial_occupancy(share, "one of its sites")
    labels = columns.get("species") or columns.get("z") or []
    if len(labels) != count or len(columns.get("pos", [])) != 3 * count:
        raise InputError("its Properties must hold species:S:1 and pos:R:3")
    symbols = elements_of([symbol_of(parse_integer(label, "Z")) if label.isdigit() else label for label in labels])
    return from_cartesian(lattice.reshape(3, 3) * ANGSTROM, symbols, numbers("pos").reshape(-1, 3) * ANGSTROM, periodic)


def _columns(properties: str, lines: list[str]) -> dict[str, list[str]]:
    """The words of each property, atom by atom."""
    fields, rows = properties.lower().split(":"), [line.split() for line in lines]
    if len(fields) % 3:
        raise InputError("its Properties are not triples of name:type:columns")
    columns, start = {}, 0
    for name, width in zip(fields[::3], fields[2::3], strict=True):
        stop = start + parse_integer(width, "Properties")
        if not start < stop <= min(map(len, rows)):
            raise InputError(f"it is truncated or damaged: an atom's line lacks the column {name[:40]}")
        columns[name], start = [word for row in rows for word in row[start:stop]], stop
    return columns
