"""ABINIT's text formats. Each begins with a title and the same two lines, which give its number."""

from dataclasses import dataclass
from math import sqrt

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..text import Lines, parse_numbers
from .base import Pseudopotential, check_highest_l, projector_count, radius_count
from .elements import symbol_of
from .functionals import functional_of_ixc
from .gaussian import counted_row, from_upper_triangle, gaussian_pseudopotential, read_channels
from .tabulated import RadialGrid


@dataclass(frozen=True)
class Header:
    atomic_number: float
    valence: float
    code: int
    xc_code: int
    highest_l: int
    local_l: int
    points: int

    @property
    def symbol(self) -> str:
        return symbol_of(self.atomic_number)

    @property
    def xc(self) -> str | None:
        return functional_of_ixc(self.xc_code)


def read_header(lines: Lines) -> Header | None:
    """None if the lines are not such a header."""
    try:
        atomic_number, valence = lines.numbers(2, "the header")
        codes = lines.numbers(5, "the header")
    except InputError:
        return None
    if any(code != int(code) for code in codes):
        return None
    return Header(atomic_number, valence, *(int(code) for code in codes))


def read_psp8(header: Header, lines: Lines) -> Pseudopotential:
    """Format 8, which ONCVPSP writes: separable projectors on a linear grid."""
    check_highest_l(header.highest_l)
    points = radius_count(header.points)
    has_core = lines.numbers(2, "the header")[1] > 0
    counts = [projector_count(count) for count in lines.numbers(header.highest_l + 1, "the projector counts")]
    extension = lines.numbers(1, "the header")[0]
    if extension not in (0, 1, 2, 3):
        raise InputError(f"its extension_switch, {extension:g}, is unknown")
    has_density, has_spin_orbit = extension in (1, 3), extension in (2, 3)
    spin_orbit_counts = lines.numbers(header.highest_l, "the spin-orbit projector counts") if has_spin_orbit else []

    # The local potential stands in place of its own channel, or after all of them.
    projectors = {}
    for l in sorted({header.local_l, *(l for l, count in enumerate(counts) if count)}):
        count = 0 if l == header.local_l else counts[l]
        radii, rows, energies = _psp8_block(
            lines, l, count, points, f"the channel l = {l}" if count else "the local potential"
        )
        if count:
            projectors[l] = rows, energies
        else:
            grid, local = RadialGrid(radii), rows[0]
    spin_orbit = [
        grid.channel(l, *_psp8_block(lines, l, projector_count(count), points, f"the spin-orbit channel l = {l}")[1:])
        for l, count in enumerate(spin_orbit_counts, 1)
        if count
    ]
    core = lines.table(points, 3, "the core density")[2] / (4 * np.pi) if has_core else None
    density = lines.table(points, 3, "the valence density")[2] / (4 * np.pi) if has_density else None
    channels = [grid.channel(l, *channel) for l, channel in projectors.items()]
    return grid.pseudopotential(header.symbol, header.valence, header.xc, local, channels, core, density, spin_orbit)


def _psp8_block(lines: Lines, l: int, count: int, points: int, what: str) -> tuple[Array, Array, Array]:
    """The radii, the `count` projectors times r (or, with none, the local potential), and their couplings."""
    label, *energies = lines.numbers(1 + count, what)
    if label != l:
        raise InputError(f"it is damaged: {what} is not where the header puts it")
    columns = 2 + max(count, 1)
    table = lines.table(points, columns, what)
    return table[1], table[2:columns], np.diag(energies)


# h₁₂/h₂₂, h₁₃/h₃₃ and h₂₃/h₃₃ for l = 0, 1, 2: Hartwigsen, Goedecker and Hutter, Phys. Rev. B 58, 3641 (1998).
_OFF_DIAGONAL = (
    (-sqrt(3 / 5) / 2, sqrt(5 / 21) / 2, -sqrt(100 / 63) / 2),
    (-sqrt(5 / 7) / 2, sqrt(35 / 11) / 6, -14 / sqrt(11) / 6),
    (-sqrt(7 / 9) / 2, sqrt(63 / 143) / 2, -18 / sqrt(143) / 2),
)


def read_gth(header: Header, lines: Lines) -> Pseudopotential:
    """Format 2: two s projectors and one p projector, uncoupled."""
    local = lines.numbers(5, "the local part")
    rows = [lines.numbers(3, "the s channel"), lines.numbers(2, "the p channel")]
    channels = [(radius, np.diag(diagonal)) for radius, *diagonal in rows]
    return gaussian_pseudopotential(header.symbol, header.valence, header.xc, local, channels)


def read_hgh(header: Header, lines: Lines) -> Pseudopotential:
    """Format 3: the diagonals of h and k, which fix the rest."""
    check_highest_l(header.highest_l)
    local = lines.numbers(5, "the local part")
    channels, spin_orbit = [], []
    for l in range(header.highest_l + 1):
        what = f"the {'spdf'[l]} channel"
        radius, *diagonal = lines.numbers(4, what)
        channels.append((radius, _from_diagonal(l, *diagonal)))
        if l:
            spin_orbit.append(_from_diagonal(l, *lines.numbers(3, what)))
    return gaussian_pseudopotential(header.symbol, header.valence, header.xc, local, channels, spin_orbit)


def read_full_matrices(header: Header, lines: Lines) -> Pseudopotential:
    """Format 10: the upper triangles of h and k, one row a line."""
    radius, strengths = counted_row(lines, "the local part")
    channels, spin_orbit = read_channels(lines, with_spin_orbit=True)
    local = [radius, *strengths]
    return gaussian_pseudopotential(header.symbol, header.valence, header.xc, local, channels, spin_orbit)


def _from_diagonal(l: int, *diagonal: float) -> Array:
    first, second, third = diagonal
    if l == 3 and (second or third):
        raise InputError("format 3 defines only one f projector")
    r12, r13, r23 = _OFF_DIAGONAL[l] if l < 3 else (0, 0, 0)
    return from_upper_triangle([first, r12 * second, r13 * third, second, r23 * third, third])


_MOST_PREAMBLE_LINES = 15  # free text and unused numbers; fewer where some are blank


def read_fhi(header: Header, lines: Lines) -> Pseudopotential:
    """Format 6: FHI98PP's semilocal potentials, made separable after Kleinman and Bylander."""
    check_highest_l(header.highest_l)
    points = radius_count(header.points)
    has_core = _announces_core(lines.peek())
    for _ in range(_MOST_PREAMBLE_LINES):
        if not _begins_channel(lines, points):
            lines.take(1, "the header")
    # A file may hold more channels than its header uses.
    tables: list[Array] = []
    while _begins_channel(lines, points):
        lines.take(1, "a channel")
        tables.append(lines.table(points, 4, f"the channel l = {len(tables)}"))
    if not 0 <= header.local_l <= header.highest_l:
        raise InputError(f"its local channel, l = {header.local_l}, is not among its channels")
    if len(tables) <= header.highest_l:
        raise InputError(f"it is truncated or damaged: it has no channel l = {len(tables)} of {points} points")
    grid, local = RadialGrid(tables[0][1]), tables[header.local_l][3]
    channels = []
    for l, (_, _, orbital, potential, *_) in enumerate(tables[: header.highest_l + 1]):
        channels += grid.kleinman_bylander(l, potential - local, [orbital])
    core = lines.table(points, 2, "the core density")[1] / (4 * np.pi) if has_core else None
    return grid.pseudopotential(header.symbol, header.valence, header.xc, local, channels, core, None)


def _announces_core(line: str) -> bool:
    """The line is `rchrg fchrg qchrg`, or in old files a comment."""
    if not line.strip()[:1].isdigit() and not line.strip().startswith(".") or "--" in line.split()[0]:
        return False
    return len(line.split()) > 1 and Lines(line).numbers(2, "the line of the core correction")[1] > 0


def _begins_channel(lines: Lines, points: int) -> bool:
    words = lines.peek().split()
    return len(words) >= 2 and words[0] == str(points) and words[1][0] in "01."


def read_pspnc(header: Header, lines: Lines) -> Pseudopotential:
    """Format 1 (`.pspnc`): semilocal Troullier-Martins potentials, made separable after Kleinman and Bylander."""
    check_highest_l(header.highest_l)
    if not 0 <= header.local_l <= header.highest_l:
        raise InputError(f"its local channel, l = {header.local_l}, is not among its channels")
    points, momenta = radius_count(header.points), range(header.highest_l + 1)
    counts = []
    for l in momenta:
        label, _, _, count = lines.numbers(4, "the header")
        if label != l or count not in (0, 1, 2):
            raise InputError(f"it is damaged: its header does not give 0, 1 or 2 projectors for l = {l}")
        counts.append(0 if l == header.local_l else int(count))
        lines.take(1, "the header")
    core_radius, core_height = lines.numbers(2, "the line of the core correction")

    # The file holds no radii: the format fixes them.
    x = np.linspace(0, 1, points) + 0.01
    grid = RadialGrid(np.maximum(100 * x**5 - 1e-8, 0), 500 * x**4 / (points - 1))
    potentials = [_pspnc_block(lines, l, points, "the potential") for l in momenta]
    orbitals = [[_pspnc_block(lines, l, points, "the orbital") for l in momenta] for _ in range(max(counts))]
    local = potentials[header.local_l]
    channels = [
        channel
        for l in momenta
        for channel in grid.kleinman_bylander(l, potentials[l] - local, [each[l] for each in orbitals[: counts[l]]])
    ]
    core = core_height * _core_shape(grid.radii / core_radius) if core_height > 0 and core_radius > 0 else None
    return grid.pseudopotential(header.symbol, header.valence, header.xc, local, channels, core, None)


def _pspnc_block(lines: Lines, l: int, points: int, name: str) -> Array:
    """A line that begins with l, then the values."""
    what = f"{name} of l = {l}"
    if lines.words(what)[0].partition("=")[0] != str(l):
        raise InputError(f"it is damaged: {what} is not where the header puts it")
    words: list[str] = []
    while len(words) < points:
        words += lines.words(what)
    if len(words) != points:
        raise InputError(f"it is damaged: {what} does not hold {points} values")
    return parse_numbers(" ".join(words), what)


def _core_shape(x: Array) -> Array:
    """[sin(2πx)/(2πx (1 − 4x²)(1 − x²))]² up to x = 3, as a sum of sincs, which has no poles to cancel."""
    amplitude = sum(weight * np.sinc(2 * x + shift) for shift, weight in enumerate((1, 4, 6, 4, 1), -2)) / 6
    return np.where(x < 3, amplitude**2, 0)
