"""Planar means across a sheet, and the electrostatic potential far from it."""

import numpy as np

from ..arrays import Array
from ..system.sphere import Sphere
from ..system.vacuum import Sheet

_SMOOTHING = 0.7  # bohr; a Gaussian average leaves a straight line as it is, and removes the ripples of the cutoff


def planar_mean(sphere: Sphere, sheet: Sheet, field: Array) -> Array:
    """The mean over evenly spaced planes, from the origin along the normal through one height of the cell."""
    along, g = _along_normal(sphere, sheet)
    heights = np.linspace(0, sheet.height, len(along), endpoint=False)
    return (np.exp(1j * np.outer(heights, g)) @ field[along]).real


def vacuum_level(sphere: Sphere, sheet: Sheet, potential: Array) -> tuple[float, float]:
    """The planar average half a cell from the atoms' mean height, and its slope; both from the middle of the vacuum."""
    (along, g), middle = _along_normal(sphere, sheet), sheet.levels.max() + sheet.gap / 2
    terms = potential[along] * np.exp(1j * g * middle - (g * _SMOOTHING) ** 2 / 2)
    slope = float((1j * g * terms).sum().real)
    return float(terms.sum().real + slope * (sheet.levels.mean() + sheet.height / 2 - middle)), slope


def _along_normal(sphere: Sphere, sheet: Sheet) -> tuple[Array, Array]:
    """The places of the plane waves that are constant on each plane, and their G along the normal."""
    along = np.flatnonzero(np.linalg.norm(sheet.plane @ sphere.vectors, axis=0) < 1e-6)
    return along, sheet.normal @ sphere.vectors[:, along]
