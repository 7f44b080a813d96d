"""Quantum ESPRESSO's UPF, versions 1 and 2. Real files are seldom well-formed XML, so tags are found by pattern."""

import re
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..text import Lines, parse_integer, parse_number, parse_numbers
from .base import HIGHEST_L, MOST_PROJECTORS, Channel, Pseudopotential, check_highest_l, projector_count, radius_count
from .functionals import functional_named
from .tabulated import RadialGrid

RYDBERG = 0.5  # Hartree

_ATTRIBUTE = re.compile(r"""\b(\w+)\s*=\s*(?:"([^"]*)"|'([^']*)')""")
_REST_OF_TAG = r"""((?:"[^"]*"|'[^']*'|[^<>"'])*+)>"""

Projectors = tuple[list[int], list[Array], Array]  # l and r β(r) of each, and the couplings in Rydberg


@dataclass(frozen=True)
class _Tag:
    attributes: dict[str, str]
    body: str


def element(start: str) -> str:
    """From the header alone, whatever the kind of the potential."""
    tag = _tag(_split_off_info(start)[1], "PP_HEADER")
    return (tag.attributes or _version_1_header(tag.body)).get("element", "").capitalize()


def read(text: str) -> Pseudopotential:
    if "<qe_pp:pseudo" in text:
        raise InputError("it is in the XML schema that followed UPF 2; convert it with `upfconv.x -u`")
    version_2 = re.search(r"(?i)<UPF\b", text) is not None
    info, text = _split_off_info(text)
    tag = _tag(text, "PP_HEADER")
    header = tag.attributes if version_2 else _version_1_header(tag.body)
    _refuse_other_kinds(header)
    if missing := {"element", "z_valence", "number_of_proj", "core_correction"} - set(header):
        raise InputError(f"its header lacks {', '.join(sorted(missing))}")
    if version_2 and not re.search(r"(?i)</UPF\s*>", text):
        raise InputError("it is truncated: it ends before </UPF>")

    radii = parse_numbers(_tag(text, "PP_R").body, "PP_R")
    points = radius_count(len(radii))
    grid = RadialGrid(radii, _values(text, "PP_RAB", points))
    count = parse_integer(header["number_of_proj"], "the header")
    if not 0 <= count <= (most := MOST_PROJECTORS * (HIGHEST_L + 1)):
        raise InputError(f"it has {count} projectors, and the limit is {most}")
    if not version_2 and "<PP_ADDINFO" not in text and re.search(r"(?i)fully?[- ]relativistic calc", info):
        raise InputError("it is truncated: it is fully relativistic, and ends before PP_ADDINFO")
    if not count and "<PP_SEMILOCAL" in text:
        raise InputError("it is semilocal and has no projectors; use a file with PP_BETA tables")
    channels: list[Channel] = []
    spin_orbit: list[Channel] = []
    if count:
        momenta, rows, couplings = (_version_2_projectors if version_2 else _version_1_projectors)(text, count, points)
        if not np.allclose(couplings, couplings.T) or couplings[np.not_equal.outer(momenta, momenta)].any():
            raise InputError("PP_DIJ is not symmetric, or couples different angular momenta")
        totals = _total_momenta(text, header, count)
        for l in sorted(set(momenta)):
            check_highest_l(abs(l))
            members = np.flatnonzero(np.equal(momenta, l))
            projector_count(len(members))
            table, block = np.array(rows)[members], RYDBERG * couplings[np.ix_(members, members)]
            if totals is None:
                channels.append(grid.channel(l, table, block))
            else:
                scalar, rest = split_by_spin(grid, l, totals[members], table, block)
                channels += scalar
                spin_orbit += rest
    density = None
    if not version_2 or "<PP_RHOATOM" in text:  # version 1 has no closing tag: only this block shows it to be whole
        density = grid.over_radius(grid.over_radius(_values(text, "PP_RHOATOM", points))) / (4 * np.pi)
    return grid.pseudopotential(
        header["element"].capitalize(),
        parse_number(header["z_valence"], "the header"),
        functional_named(header.get("functional", "")),
        RYDBERG * _values(text, "PP_LOCAL", points),
        channels,
        _values(text, "PP_NLCC", points) if _is_true(header["core_correction"]) else None,
        density,
        spin_orbit,
    )


def _split_off_info(text: str) -> tuple[str, str]:
    """PP_INFO is free text, which may quote tags."""
    *info, rest = re.split(r"(?i)</PP_INFO\s*>", text)
    return "".join(info), rest


def _refuse_other_kinds(header: dict[str, str]) -> None:
    kind = header.get("pseudo_type", "NC").upper()
    if kind == "PAW" or _is_true(header.get("is_paw", "")):
        raise InputError("it is a PAW dataset; use a norm-conserving pseudopotential")
    if kind in ("US", "USPP") or _is_true(header.get("is_ultrasoft", "")):
        raise InputError("it is an ultrasoft pseudopotential; use a norm-conserving one")
    if kind not in ("NC", "SL") or _is_true(header.get("is_coulomb", "")):
        raise InputError(f"it is a bare Coulomb potential or of an unknown type ({kind[:20]}), not norm-conserving")


def _total_momenta(text: str, header: dict[str, str], count: int) -> Array | None:
    """j of each projector, or None for a scalar potential."""
    if "<PP_ADDINFO" in text:  # version 1: a row `l j` for each projector, with j = 0 where the potential is scalar
        rows = [line.split() for line in _tag(text, "PP_ADDINFO").body.split("\n")]
        words = [row[1] for row in rows if len(row) == 2]
        totals = parse_numbers(" ".join(words), "PP_ADDINFO")
        if totals.any() and len(totals) != count:
            raise InputError(f"it is damaged: PP_ADDINFO gives j for {len(totals)} of its {count} projectors")
        return totals if totals.any() else None
    if not _is_true(header.get("has_so", "")):
        return None
    names = [f"PP_RELBETA.{index + 1}" for index in range(count)]
    return np.array([parse_number(_tag(text, name).attributes.get("jjj", ""), f"the jjj of {name}") for name in names])


def _version_1_header(body: str) -> dict[str, str]:
    rows = Lines(body).take(11, "PP_HEADER")
    first = [row.split()[0] for row in rows]
    return {
        "element": first[1],
        "pseudo_type": first[2],
        "core_correction": first[3],
        "functional": re.split(r"(?i)exchange", rows[4])[0],
        "z_valence": first[5],
        "number_of_proj": str(Lines(rows[10]).numbers(2, "PP_HEADER")[1]),
    }


def _version_1_projectors(text: str, count: int, points: int) -> Projectors:
    momenta, rows = [], []
    for piece in re.split(r"(?=<PP_BETA>)", text)[1:]:
        label, _, rest = _tag(piece, "PP_BETA").body.strip().partition("\n")
        size, _, table = rest.strip().partition("\n")
        momenta.append(int(Lines(label).numbers(2, "PP_BETA")[1]))
        length = int(Lines(size).numbers(1, "PP_BETA")[0])
        values = parse_numbers(" ".join(table.split()[:length]), "PP_BETA")  # radii and a label may follow
        if len(values) != length or length > points:
            raise InputError(f"it is truncated or damaged: a PP_BETA does not hold its {length} values")
        rows.append(np.pad(values, (0, points - length)))
    if len(rows) != count:
        raise InputError(f"it is truncated or damaged: it has {len(rows)} of its {count} projectors")
    couplings, lines = np.zeros((count, count)), Lines(_tag(text, "PP_DIJ").body)
    for _ in range(int(lines.numbers(1, "PP_DIJ")[0])):
        i, j, value = lines.numbers(3, "PP_DIJ")
        if not (1 <= i <= count and 1 <= j <= count):
            raise InputError("PP_DIJ names a projector that the file does not have")
        couplings[int(i) - 1, int(j) - 1] = couplings[int(j) - 1, int(i) - 1] = value
    return momenta, rows, couplings


def _version_2_projectors(text: str, count: int, points: int) -> Projectors:
    momenta, rows = [], []
    for name in (f"PP_BETA.{index + 1}" for index in range(count)):
        tag = _tag(text, name)
        momenta.append(parse_integer(tag.attributes.get("angular_momentum", ""), f"the angular_momentum of {name}"))
        values = parse_numbers(tag.body, name)
        least = parse_integer(tag.attributes.get("cutoff_radius_index", str(points)), name)
        if not min(least, points) <= len(values) <= points:
            raise InputError(f"it is truncated or damaged: {name} holds {len(values)} values, not {points}")
        rows.append(np.pad(values, (0, points - len(values))))
    return momenta, rows, _values(text, "PP_DIJ", count**2).reshape(count, count)


def _tag(text: str, name: str) -> _Tag:
    opening = re.search(rf"<{re.escape(name)}(?![\w.]){_REST_OF_TAG}", text, re.IGNORECASE)
    if not opening:
        raise InputError(f"it is truncated or damaged: it has no {name}")
    attributes = {key.lower(): (double or single).strip() for key, double, single in _ATTRIBUTE.findall(opening[1])}
    if opening[1].endswith("/"):
        return _Tag(attributes, "")
    closing = re.compile(rf"</{re.escape(name)}\s*>", re.IGNORECASE).search(text, opening.end())
    if not closing:
        raise InputError(f"it is truncated: it ends inside {name}")
    return _Tag(attributes, text[opening.end() : closing.start()])


def _values(text: str, name: str, count: int) -> Array:
    values = parse_numbers(_tag(text, name).body, name)
    if len(values) != count:
        raise InputError(f"it is truncated or damaged: {name} holds {len(values)} values, not {count}")
    return values


def _is_true(flag: str) -> bool:
    return flag.lstrip(".").upper().startswith(("T", "1"))


# From projectors for j = l ± ½ to a scalar part and a spin-orbit part.
# The projectors onto j = l + ½ and j = l − ½ are (l + 1 + 2 L·S)/(2l + 1) and (l − 2 L·S)/(2l + 1).

_ROUNDING = 1e-9  # relative; files print ten digits or more


def split_by_spin(
    grid: RadialGrid, l: int, totals: Array, rows: Array, couplings: Array
) -> tuple[list[Channel], list[Channel]]:
    """The scalar and the spin-orbit channel of one l, where not zero. `totals` and `rows` are each j and r β(r)."""
    signs = np.round(2 * (totals - l), 3)
    if not np.isin(signs, (-1, 1) if l else (1,)).all():
        raise InputError(f"a projector with l = {l} has a j other than l ± 1/2")
    if couplings[np.not_equal.outer(signs, signs)].any():
        raise InputError("PP_DIJ couples different total angular momenta")
    kept, mixtures = _independent(rows)
    functions = grid.channel(l, rows[kept], np.eye(len(kept))).projectors

    def part(weights: Array) -> list[Channel]:
        matrix = mixtures.T @ (weights[:, None] * couplings) @ mixtures / (2 * l + 1)
        used = np.flatnonzero((abs(matrix) > _ROUNDING * abs(couplings).max()).any(axis=0))
        return [Channel(l, tuple(functions[i] for i in used), matrix[np.ix_(used, used)])] if len(used) else []

    return part(l + (signs > 0)), part(2 * signs) if l else []


def _independent(rows: Array) -> tuple[list[int], Array]:
    """Some of the rows, and the matrix that gives all from them. Gaussian potentials use one function for both j."""
    kept: list[int] = []
    mixtures = np.zeros((len(rows), len(rows)))
    for index, row in enumerate(rows):
        mixture = np.linalg.lstsq(rows[kept].T, row)[0]
        if np.linalg.norm(row - mixture @ rows[kept]) <= _ROUNDING * np.linalg.norm(row):
            mixtures[index, : len(kept)] = mixture
        else:
            mixtures[index, len(kept)] = 1
            kept.append(index)
    return kept, mixtures[:, : len(kept)]
