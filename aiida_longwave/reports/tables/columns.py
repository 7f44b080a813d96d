"""The columns of the table. Those of results are the keys of `result_file.scalars`."""

from collections.abc import Sequence
from typing import Any

from ...engine.errors import InputError

Row = dict[str, Any]
FORMAT_VERSION = 1

# Every table has these, in this order; further scalars follow where a row has them.
TYPES: dict[str, type] = {
    "name": str,
    "formula": str,
    "status": str,
    "space_group": str,
    "gap_ev": float,
    "epsilon": float,
    "mu_L": float,
    "mu_T": float,
    "mu_S": float,
    "largest_quadrupole": float,
    "quality": list,
    "uuid": str,
    "error": str,
    "reason": str,
    "elements": list,
    "atoms": int,
    "volume": float,
    "space_group_number": int,
    "xc": str,
    "ecut": float,
    "kmesh": list,
    "kshifts": list,
    "fft_grid": list,
    "pseudos": list,
    "masses": list,
    "settings": list,
    "workflow": str,
    "created": str,
}
_EDGES = ("valence", "conduction")
_BULK = ("epsilon", "mu_L", "mu_T", "mu_S", "largest_quadrupole")
_FURTHER = ("phi_L_valence", "phi_L_conduction", "alpha_2d", "largest_quadrupole_2d", "phi_2d_clamped", "phi_2d_total")
HEADLINE = list(TYPES)[: list(TYPES).index("uuid") + 1]
UNITS = {"gap_ev": "eV", "largest_quadrupole": "e bohr", "ecut": "Ha", "volume": "bohr³"}
UNITS |= {f"mu_{name}{part}": "nC/m" for name in "LTS" for part in ("", "_total")}
UNITS |= {f"phi_{name}_{edge}": "V" for name in "LT" for edge in _EDGES} | {"phi_S": "V"}
UNITS |= {f"phi_{name}_clamped_{edge}": "V" for name in "LT" for edge in _EDGES}
UNITS |= {f"deformation_potential_{edge}": "eV" for edge in _EDGES}
UNITS |= {"alpha_2d": "bohr", "alpha_2d_normal": "bohr", "largest_quadrupole_2d": "e bohr", "modulus_2d": "N/m"}
UNITS |= {"phi_2d_clamped": "nV m", "phi_2d_total": "nV m", "largest_piezoelectric_2d": "nC/m"}
UNITS |= {f"{column}_uncertainty": unit for column, unit in UNITS.items()}
ALIASES = {"gap": "gap_ev"}


def headline(rows: Sequence[Row]) -> list[str]:
    """The columns of a brief table: those of the band edges and of sheets only where a row has them."""
    filled = {column for row in rows for column, value in row.items() if value is not None}
    only_sheets = "alpha_2d" in filled and filled.isdisjoint(_BULK)
    columns = [column for column in HEADLINE if not (only_sheets and column in _BULK)]
    place = columns.index("quality")
    return [*columns[:place], *(column for column in _FURTHER if column in filled), *columns[place:]]


def complete_rows(rows: Sequence[Row]) -> list[Row]:
    """With the same keys in the same order."""
    blank = dict.fromkeys([*TYPES, *sorted(set().union(*rows) - set(TYPES))])
    return [blank | row for row in rows]


def columns_of(rows: Sequence[Row]) -> list[str]:
    return list(rows[0] if rows else TYPES)


def type_of(column: str, rows: Sequence[Row]) -> type:
    return TYPES.get(column) or next((type(row[column]) for row in rows if row[column] is not None), float)


def known_column(name: str, rows: Sequence[Row]) -> str:
    name = ALIASES.get(name, name)
    if name not in columns_of(rows):
        raise InputError(f"these results have no column {name!r}: choose from {', '.join(columns_of(rows))}")
    return name
