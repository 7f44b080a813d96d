"""The dual-space Gaussian form of Hartwigsen, Goedecker and Hutter, Phys. Rev. B 58, 3641 (1998), Eqs. 1 to 3."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..text import Lines, parse_integer
from .base import Channel, Pseudopotential, check_highest_l, projector_count
from .radial import GaussianSeries

WIDEST_GAUSSIAN = 20.0  # bohr


def gaussian_pseudopotential(
    symbol: str,
    valence: float,
    xc: str | None,
    local: Sequence[float],
    channels: Sequence[tuple[float, Array]],
    spin_orbit: Sequence[Array] = (),
) -> Pseudopotential:
    """`local` is r_loc, C₁, C₂, …; `channels` holds r_l and the matrix h for l = 0, 1, …; `spin_orbit` k from l = 1."""
    check_highest_l(len(channels) - 1)
    radius, *strengths = local
    _check_radius(radius)
    polynomial = np.zeros(max(len(strengths), 1))
    for n, strength in enumerate(strengths):
        polynomial[: n + 1] += strength * radius**3 * _transform(0, n)
    projector = cache(lambda l, n: _projector(l, n, channels[l][0]))
    return Pseudopotential(
        symbol,
        valence,
        xc,
        radius,
        GaussianSeries(radius, tuple(polynomial)),
        _channels({l: matrix for l, (_, matrix) in enumerate(channels)}, projector),
        spin_orbit=_channels(dict(enumerate(spin_orbit, 1)), projector),
    )


def gaussian_density(radius: float, height: float) -> GaussianSeries:
    """The transform of height exp(−r²/2 radius²)."""
    _check_radius(radius)
    return GaussianSeries(radius, tuple(height * radius**3 * _transform(0, 0)))


def from_upper_triangle(values: Sequence[float]) -> Array:
    size = math.isqrt(2 * len(values))
    if size * (size + 1) != 2 * len(values):
        raise InputError(f"{len(values)} couplings do not fill the triangle of a matrix")
    matrix = np.zeros((size, size))
    matrix[np.triu_indices(size)] = values
    return matrix + np.triu(matrix, 1).T


def read_channels(lines: Lines, with_spin_orbit: bool) -> tuple[list[tuple[float, Array]], list[Array]]:
    """Their number, then for each its radius, its size, h and k: the layout of format 10 and of CP2K."""
    highest_l = parse_integer(lines.words("the number of channels")[0].rstrip(","), "the number of channels") - 1
    check_highest_l(highest_l)
    channels, spin_orbit = [], []
    for l in range(highest_l + 1):
        what = f"the {'spdf'[l]} channel"
        radius, first_row = counted_row(lines, what)
        channels.append((radius, from_upper_triangle(first_row + _triangle(lines, len(first_row) - 1, what))))
        if l and with_spin_orbit:
            spin_orbit.append(from_upper_triangle(_triangle(lines, len(first_row), what)))
    return channels, spin_orbit


def counted_row(lines: Lines, what: str) -> tuple[float, list[float]]:
    """A radius, a count, and that many numbers."""
    count = projector_count(Lines(lines.peek()).numbers(2, what)[1])
    radius, _, *values = lines.numbers(2 + count, what)
    return radius, values


def _triangle(lines: Lines, size: int, what: str) -> list[float]:
    return [value for length in range(size, 0, -1) for value in lines.numbers(length, what)]


def _channels(matrices: Mapping[int, Array], projector: Callable[[int, int], GaussianSeries]) -> tuple[Channel, ...]:
    """Without the projectors that nothing couples."""
    channels = []
    for l, matrix in matrices.items():
        if used := np.flatnonzero(matrix.any(axis=0)).tolist():
            channels.append(Channel(l, tuple(projector(l, n) for n in used), matrix[np.ix_(used, used)]))
    return tuple(channels)


def _projector(l: int, n: int, radius: float) -> GaussianSeries:
    _check_radius(radius)
    norm = math.sqrt(2 / math.gamma(l + 2 * n + 1.5))
    return GaussianSeries(radius, tuple(norm * radius ** (l + 1.5) * _transform(l, n)))


def _transform(l: int, n: int) -> Array:
    """r^(l+2n) exp(−r²/2) transforms to exp(−q²/2) times this polynomial in q², a Laguerre polynomial."""
    return (2 * math.pi) ** 1.5 * np.array(
        [
            (-1) ** k * 2 ** (n - k) * math.comb(n, k) * math.gamma(n + l + 1.5) / math.gamma(k + l + 1.5)
            for k in range(n + 1)
        ]
    )


def _check_radius(radius: float) -> None:
    if not 0 < radius <= WIDEST_GAUSSIAN:
        raise InputError(f"a Gaussian's radius must be above 0 and at most {WIDEST_GAUSSIAN:g} bohr, not {radius:g}")
