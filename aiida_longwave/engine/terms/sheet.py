"""The electrostatics of a sheet: the correction for its dipole, planar means, and the potential far from it."""

import numpy as np

from ..arrays import Array
from ..system.sphere import Sphere
from ..system.vacuum import Sheet
from .electrostatics import hartree_potential
from .series import StrainSeries

_SMOOTHING = 0.7  # bohr; a Gaussian average leaves a straight line as it is, and removes the ripples of the cutoff
_LAYER_WIDTH = 1.0  # bohr


class DipoleLayer:
    """A thin layer amid the vacuum, whose dipole p cancels the sheet's.

        E = ∫ ρ_layer V_electrostatic − 2πp²/Ω,      which is stationary in p where the vacuum has no field

    Only the ground state sets p. In a response the layer is a fixed charge that a strain carries along, so the cell
    stays a crystal in short circuit, and the long-wave formulas hold as they are. Charges count electrons as positive.
    """

    def __init__(self, sphere: Sphere, sheet: Sheet, ionic_potential: Array) -> None:
        self._sphere, self._ionic, (along, g) = sphere, ionic_potential, _along_normal(sphere, sheet)
        self._unit = np.zeros(len(sphere), complex)
        self._unit[along] = -1j * g * np.exp(-1j * g * _middle(sheet) - (g * _LAYER_WIDTH) ** 2 / 2)
        self._unit /= sphere.crystal.volume

    def dipole(self, density: Array) -> float:
        potential = self._ionic + hartree_potential(self._sphere, density).values
        return self._sphere.crystal.volume / (4 * np.pi) * float(self._sphere.overlap(self._unit, potential).real)

    def charge(self, density: Array) -> Array:
        return self.dipole(density) * self._unit

    def correction(self, density: Array, order: int) -> StrainSeries:
        """−2πp²/Ω, less the layer's own Hartree energy, which counting it as charge adds. Strain scales both alike."""
        own = hartree_potential(self._sphere, self._unit / 2).strained(self._unit, order)
        scale = -(self.dipole(density) ** 2) * (1 + 2 * np.pi / self._sphere.crystal.volume / own.value)
        return StrainSeries(scale * own.value, scale * own.first, scale * own.second)


def height_field(sphere: Sphere, sheet: Sheet) -> Array:
    """The height above the atoms' mean: a sawtooth, whose rounded jump lies in the middle of the vacuum."""
    (along, g), field = _along_normal(sphere, sheet), np.zeros(len(sphere), complex)
    teeth = 1j * np.exp(-1j * g * _middle(sheet) - (g * _SMOOTHING) ** 2 / 2) / np.where(abs(g) < 1e-9, 1, g)
    field[along] = np.where(abs(g) < 1e-9, _middle(sheet) - sheet.height / 2 - sheet.levels.mean(), teeth)
    return field


def planar_mean(sphere: Sphere, sheet: Sheet, field: Array) -> Array:
    """The mean over evenly spaced planes, from the origin along the normal through one height of the cell."""
    along, g = _along_normal(sphere, sheet)
    heights = np.linspace(0, sheet.height, len(along), endpoint=False)
    return (np.exp(1j * np.outer(heights, g)) @ field[along]).real


def vacuum_level(sphere: Sphere, sheet: Sheet, potential: Array) -> tuple[float, float]:
    """The planar mean in the middle of the vacuum, and its slope, for a potential without that of a dipole layer.

    With the layer, that is the mean of the levels on the two sides of the sheet.
    """
    (along, g), middle = _along_normal(sphere, sheet), _middle(sheet)
    terms = potential[along] * np.exp(1j * g * middle - (g * _SMOOTHING) ** 2 / 2)
    return float(terms.sum().real), float((1j * g * terms).sum().real)


def level_opposite(sphere: Sphere, sheet: Sheet, potential: Array) -> float:
    """The straight line of the vacuum, half a cell from the atoms' mean height, where a bent sheet has no strain."""
    level, slope = vacuum_level(sphere, sheet, potential)
    return level + slope * float(sheet.levels.mean() + sheet.height / 2 - _middle(sheet))


def _middle(sheet: Sheet) -> float:
    return float(sheet.levels.max() + sheet.gap / 2)


def _along_normal(sphere: Sphere, sheet: Sheet) -> tuple[Array, Array]:
    """The places of the plane waves that are constant on each plane, and their G along the normal."""
    along = np.flatnonzero(np.linalg.norm(sheet.plane @ sphere.vectors, axis=0) < 1e-6)
    return along, sheet.normal @ sphere.vectors[:, along]
