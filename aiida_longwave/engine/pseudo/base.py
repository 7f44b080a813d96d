"""The one form in which the engine sees a norm-conserving pseudopotential, and its limits of size."""

from dataclasses import dataclass

from ..arrays import Array
from ..errors import InputError
from .radial import RadialFunction


@dataclass(frozen=True, eq=False)
class Channel:
    """Σ_ij Σ_m |β_i Y_lm⟩ couplings[i, j] ⟨β_j Y_lm|, in Hartree; `projectors` are the transforms of β_i."""

    l: int
    projectors: tuple[RadialFunction, ...]
    couplings: Array


@dataclass(frozen=True, eq=False)
class Pseudopotential:
    """The local potential is v(r) = −valence erf(r/(√2 ion_radius))/r + `short_range`.

    So v(q) = −4π valence exp(−(q ion_radius)²/2)/q² + short_range(q).

    `channels` is the scalar part of the separable potential. The rest is the sum over `spin_orbit` of L·S times each
    channel, with S = σ/2. A radial function that serves both parts is the same object in both.
    """

    symbol: str
    valence: float
    xc: str | None  # one of settings.FUNCTIONALS: what it was made for
    ion_radius: float
    short_range: RadialFunction
    channels: tuple[Channel, ...]
    core_density: RadialFunction | None = None
    valence_density: RadialFunction | None = None  # of the free atom; only a starting guess
    digest: str = ""  # SHA-256 of the file's content
    spin_orbit: tuple[Channel, ...] = ()
    builtin: bool = False  # whether it is an entry of the built-in table


# Limits of size that every format shares, set well above real use.

HIGHEST_L = 3
MOST_PROJECTORS = 8  # in one channel
FEWEST_RADII, MOST_RADII = 20, 50_000


def check_highest_l(l: int) -> None:
    if not -1 <= l <= HIGHEST_L:
        raise InputError(f"it has a channel with l = {l}, and the limit is {HIGHEST_L} (f)")


def projector_count(count: float) -> int:
    if count not in range(MOST_PROJECTORS + 1):
        raise InputError(f"it has {count:g} projectors in a channel, and the limit is {MOST_PROJECTORS}")
    return int(count)


def radius_count(count: float) -> int:
    if count != int(count) or not FEWEST_RADII <= count <= MOST_RADII:
        raise InputError(f"its radial grid has {count:g} points, outside the limits {FEWEST_RADII} to {MOST_RADII:,}")
    return int(count)
