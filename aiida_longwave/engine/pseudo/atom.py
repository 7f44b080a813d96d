"""The free atom of a pseudopotential: its orbitals start the eigensolver, and their kinetic energy gives cutoffs.

The atom is rough (spherical, Slater exchange only), but tells how hard its orbitals are, and shows a ghost.
"""

import math
from collections.abc import Iterable, Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import PseudopotentialError
from .base import Channel, Pseudopotential
from .builtin import builtin_content
from .elements import SYMBOLS
from .radial import GaussianSeries
from .reading import read_pseudopotential

BOX = 8.0  # bohr
LARGEST_WAVENUMBER = 32.0  # 512 Ha
_STEP = 0.025  # bohr
_RADII = np.arange(_STEP / 2, BOX, _STEP)
_ITERATIONS, _MIXING = 12, 0.35
_BOUND = 0.0  # Ha; an empty orbital below this may be occupied in a crystal
_NODE = 0.01  # of the norm, beyond a change of sign; sound files have below 1e-4, and ghosts had 0.09 or more
WAVENUMBERS = np.arange(0.05, LARGEST_WAVENUMBER, 0.1)


class Orbital(NamedTuple):
    l: int
    occupation: float
    transform: Array  # q f(q) at WAVENUMBERS, normalized


class FreeAtom(NamedTuple):
    orbitals: list[Orbital]  # the occupied ones, and the empty ones that are bound
    ghosts: list[tuple[int, bool]]  # the l of each, and whether it needs the spin-orbit coupling


def refuse_ghosts(pseudos: Iterable[Pseudopotential], spin_orbit: bool) -> None:
    """A separable potential can bind a state that the true atom lacks. The lowest state of its l then has a node."""
    for pseudo in pseudos:
        for l, coupled in free_atom(pseudo).ghosts:
            if spin_orbit or not coupled:
                raise PseudopotentialError(
                    f"the pseudopotential of {pseudo.symbol} binds a ghost, a false {'spdf'[l]} state that would take "
                    f"the electrons of a true one: give another file with --pseudo {pseudo.symbol}=FILE"
                )


@lru_cache(maxsize=128)
def free_atom(pseudo: Pseudopotential) -> FreeAtom:
    radii, shells = _RADII, valence_shells(pseudo.symbol, pseudo.valence)
    # The radial functions r R(r) are expanded in the box's sine waves, which serve every l.
    wavenumbers = np.arange(1, int(LARGEST_WAVENUMBER * BOX / np.pi)) * np.pi / BOX
    waves = np.sqrt(2 * _STEP / BOX) * np.sin(np.outer(radii, wavenumbers))
    q, angular = WAVENUMBERS, {*shells, *(channel.l for channel in pseudo.channels)}

    def to_real_space(transform: Array, l: int) -> Array:
        return _hankel(l) @ (transform * q ** (l + 1)) * 0.1 / (2 * np.pi) ** 1.5

    def separable(channels: Sequence[Channel], l: int) -> Array:
        matrix = np.zeros((len(wavenumbers),) * 2)
        for channel in (channel for channel in channels if channel.projectors and channel.l == l):
            projectors = np.array([to_real_space(projector(q)[0], l) for projector in channel.projectors])
            overlaps = np.sqrt(_STEP) * projectors @ waves
            matrix += overlaps.T @ channel.couplings @ overlaps
        return matrix

    def has_node(energies: Array, vectors: Array) -> bool:
        lowest = waves @ vectors[:, 0]
        return bool(energies[0] < _BOUND and _NODE < (lowest[lowest > 0] ** 2).sum() < 1 - _NODE)

    screened = np.array([math.erf(x) for x in radii / (math.sqrt(2) * pseudo.ion_radius)])
    local = (to_real_space(pseudo.short_range(q)[0], 0) - pseudo.valence * screened) / radii
    fixed = {l: np.diag(wavenumbers**2 / 2) + (waves.T * (local + l * (l + 1) / 2 / radii**2)) @ waves for l in angular}
    fixed = {l: matrix + separable(pseudo.channels, l) for l, matrix in fixed.items()}

    charges = radii**2 * np.exp(-2 * radii)  # the electrons in each shell of the grid
    charges *= pseudo.valence / charges.sum()
    for _ in range(_ITERATIONS):
        hartree = np.cumsum(charges) / radii + np.cumsum((charges / radii)[::-1])[::-1] - charges / radii
        exchange = -np.cbrt(3 / np.pi * charges / (4 * np.pi * radii**2 * _STEP))
        screening = (waves.T * (hartree + exchange)) @ waves
        orbitals = {
            l: waves @ np.linalg.eigh(fixed[l] + screening)[1][:, : len(occupations)] * np.sqrt(occupations)
            for l, occupations in shells.items()
        }
        charges += _MIXING * ((np.hstack(list(orbitals.values())) ** 2).sum(axis=1) - charges)

    # The wall puts a kink into each orbital, whose slow tail in q is no part of the atom.
    window, found = np.exp(-((radii / (0.7 * BOX)) ** 8)), FreeAtom([], [])
    for l in sorted(angular):
        (energies, vectors), occupations = np.linalg.eigh(fixed[l] + screening), shells.get(l, [])
        count = max(len(occupations), int((energies < _BOUND).sum()))
        transforms = np.sqrt(_STEP) * ((waves @ vectors[:, :count]).T * window) @ _hankel(l)
        found.orbitals.extend(Orbital(l, *pair) for pair in zip([*occupations, *[0] * count], transforms, strict=False))
        if has_node(energies, vectors):
            found.ghosts.append((l, False))
        elif (coupling := separable(pseudo.spin_orbit, l)).any():
            by_j = (np.linalg.eigh(fixed[l] + screening + spin * coupling) for spin in (l / 2, -(l + 1) / 2))  # L·S
            found.ghosts.extend((l, True) for states in by_j if has_node(*states))
    return found


def kinetic_spectrum(pseudo: Pseudopotential) -> tuple[Array, Array]:
    """Plane-wave energies q²/2, and the atom's kinetic energy in the interval that begins at each."""
    q = WAVENUMBERS
    kinetic = q**2 * sum(orbital.occupation * orbital.transform**2 for orbital in free_atom(pseudo).orbitals)
    kinetic[q > 0.85 * LARGEST_WAVENUMBER] = 0  # sine waves fit r² poorly, which shows at the edge of the basis
    return (q - 0.05) ** 2 / 2, kinetic * (0.1 / 2)


def valence_shells(symbol: str, valence: float) -> dict[int, list[float]]:
    """For each l the occupations of its valence shells, from the inside out, by Madelung's rule."""
    order = sorted(((n, l) for n in range(1, 8) for l in range(min(n, 4))), key=lambda shell: (sum(shell), shell[0]))
    if symbol in ("La", "Ac", "Th"):  # their f shell is empty
        order.remove((4, 3) if symbol == "La" else (5, 3))
    filled, left = {}, SYMBOLS.index(symbol) + 1
    for n, l in order:
        filled[n, l] = min(left, 4 * l + 2)
        left -= filled[n, l]
    shells: dict[int, list[float]] = {}
    for (_, l), electrons in sorted(filled.items(), reverse=True):
        if (taken := min(electrons, valence)) > 0:
            shells.setdefault(l, []).insert(0, taken)
            valence -= taken
    return shells


@cache
def _hankel(l: int) -> Array:
    """The unitary transform from q f(q) to r f(r), but for the steps of the two grids: √(2/π) x j_l(x), with x = qr."""
    x = np.outer(_RADII, WAVENUMBERS)
    previous, current = np.cos(x), np.sin(x)
    for n in range(l):
        previous, current = current, (2 * n + 1) / x * current - previous
    small = x < 0.05  # the leading power takes over where the recurrence would cancel
    current[small] = x[small] ** (l + 1) / math.prod(range(1, 2 * l + 2, 2))
    return np.sqrt(2 / np.pi) * current


# The share of the free atom's kinetic energy that may lie above the cutoff, and the least cutoff in Hartree.
RULES = {"fast": (4e-2, 8.0), "balanced": (1e-2, 14.0), "stringent": (1e-3, 24.0)}


def suggested_cutoffs(pseudo: Pseudopotential) -> dict[str, float]:
    """Whole Hartrees, for each protocol."""
    energies, kinetic = kinetic_spectrum(pseudo)
    above = np.cumsum(kinetic[::-1])[::-1] / kinetic.sum()

    def cutoff(share: float) -> float:
        loose, tight = np.interp(-np.log([share, share / 100]), -np.log(above + 1e-30), energies)
        # Tabulated potentials are optimized to end steeply: they are poor before the drop, and cheap to take past it.
        return float(np.ceil(loose if isinstance(pseudo.short_range, GaussianSeries) else min(tight, 2 * loose)))

    return {protocol: max(least, cutoff(share)) for protocol, (share, least) in RULES.items()}


def builtin_cutoffs(symbol: str, xc: str) -> dict[str, float]:
    return dict(_cutoffs_of(builtin_content(symbol, xc)))


@cache
def _cutoffs_of(content: bytes) -> dict[str, float]:
    return suggested_cutoffs(read_pseudopotential(content, "of the built-in table"))
