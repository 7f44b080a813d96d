"""Quick checks of a calculation's input, made before any work."""

from collections.abc import Mapping

import numpy as np

from ..errors import InputError, OddElectrons, PseudopotentialError
from ..pseudo.base import Pseudopotential
from ..settings import LONGEST_GRID, Settings
from .crystal import Crystal
from .sphere import miller_indices


def density_radius(ecut: float) -> float:
    return 2 * float(np.sqrt(2 * ecut))


def plane_wave_count(crystal: Crystal, ecut: float) -> float:
    """The mean over k."""
    return crystal.volume * (2 * ecut) ** 1.5 / (6 * np.pi**2)


def check_inputs(crystal: Crystal, pseudos: Mapping[str, Pseudopotential], settings: Settings) -> None:
    crystal.refuse_overlap()
    for symbol in crystal.species:
        if symbol not in pseudos:
            raise PseudopotentialError(f"there is no pseudopotential for {symbol}")
        if pseudos[symbol].symbol != symbol:
            raise PseudopotentialError(f"the pseudopotential given for {symbol} is one for {pseudos[symbol].symbol}")
    if settings.spin_orbit and not any(pseudos[symbol].spin_orbit for symbol in crystal.species):
        raise PseudopotentialError(
            f"spin-orbit coupling was asked for, but none of the pseudopotentials of {', '.join(crystal.species)} has "
            "it: give a fully relativistic file for the heavy elements"
        )
    electrons = sum(pseudos[symbol].valence for symbol in crystal.symbols)
    if abs(electrons / 2 - round(electrons / 2)) > 1e-6:
        raise OddElectrons(
            f"the cell has {electrons:g} valence electrons; an odd number makes a metal or a magnet, "
            "and only non-magnetic insulators can be computed"
        )
    if (count := plane_wave_count(crystal, settings.ecut)) < 2 * electrons + 12:
        raise InputError(f"a cutoff of {settings.ecut:g} Ha gives only {count:.0f} plane waves: raise it")
    require_plane_waves(_fewest_plane_waves(crystal, settings.ecut), round(electrons / 2), settings.ecut)
    lattice = (crystal if settings.fft_grid else crystal.with_short_lattice()).lattice
    needed = 2 * (density_radius(settings.ecut) * np.linalg.norm(lattice, axis=1) / (2 * np.pi)).astype(int) + 1
    if needed.max() > LONGEST_GRID:
        raise InputError(f"this cell and cutoff need an FFT grid of more than {LONGEST_GRID} points a side")
    if settings.fft_grid and (settings.fft_grid < needed).any() and not _holds_density(crystal, settings):
        grid, enough = ("×".join(map(str, counts)) for counts in (settings.fft_grid, needed))
        raise InputError(f"the FFT grid {grid} does not hold the density at {settings.ecut:g} Ha; {enough} does")


def require_plane_waves(count: float, pairs: int, ecut: float) -> None:
    """At one k-point, for so many pairs of electrons and for the empty bands that the solvers carry."""
    if count < (needed := 2 * pairs + 6):
        raise InputError(
            f"a cutoff of {ecut:g} Ha gives only {count:.0f} plane waves at some k-points, "
            f"where the bands need {needed}: raise it"
        )


def _fewest_plane_waves(crystal: Crystal, ecut: float) -> float:
    """Among samples of the whole zone, which the band edges and the phonons visit. In a thin cell the count varies."""
    short, radius = crystal.with_short_lattice(), float(np.sqrt(2 * ecut))
    if radius > np.linalg.norm(short.reciprocal, axis=1).max():
        return np.inf
    samples = np.indices((3, 3, 3)).reshape(3, -1).T / 4 @ short.reciprocal
    return min(len(miller_indices(short, radius, k)) for k in samples)


def _holds_density(crystal: Crystal, settings: Settings) -> bool:
    """A plane of the lattice may cut the sphere without having a point in it."""
    radius, reciprocal = density_radius(settings.ecut), crystal.reciprocal
    reach = (radius * np.linalg.norm(crystal.lattice, axis=1) / (2 * np.pi)).astype(int)
    for axis, count in enumerate(settings.fft_grid or ()):
        a, b = (np.arange(-reach[other], reach[other] + 1) for other in range(3) if other != axis)
        plane = np.stack(np.meshgrid(a, b), axis=-1) @ np.delete(reciprocal, axis, axis=0)
        for index in range((count + 1) // 2, reach[axis] + 1):
            if np.linalg.norm(plane + index * reciprocal[axis], axis=-1).min() <= radius:
                return False
    return True
