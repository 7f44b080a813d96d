"""Finds a crystal's symmetry within a tolerance, and makes it exact."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import spglib

from ...engine.arrays import Array
from ...engine.errors import InputError
from ...engine.system.crystal import Crystal
from .notation import ANGSTROM

# Rounding reduced coordinates to four digits moves an atom from its image by up to 2.5e-4 of the cell.
RELATIVE_TOLERANCE = 2.5e-4
LEAST_TOLERANCE, LARGEST_TOLERANCE = 0.001 * ANGSTROM, 0.004 * ANGSTROM
EXACT = 1e-10  # bohr

_USUAL_ENTRIES = np.array([0, 0.5, np.sqrt(0.75), 1])  # of rotations whose axes lie as the textbooks put them


def tolerance_for(crystal: Crystal) -> float:
    longest = np.linalg.norm(crystal.lattice, axis=1).max()
    return float(np.clip(RELATIVE_TOLERANCE * longest, LEAST_TOLERANCE, LARGEST_TOLERANCE))


def space_group_number(crystal: Crystal) -> int:
    return _ask(spglib.get_symmetry_dataset, crystal, tolerance_for(crystal)).number


def reduced_rotations(crystal: Crystal) -> Array:
    """Integer matrices: `rotation @ position` turns a reduced position, and `k @ rotation` a reduced wave vector."""
    return np.unique(_ask(spglib.get_symmetry, crystal, tolerance_for(crystal))["rotations"], axis=0)


def primitive_lattice(crystal: Crystal, tolerance: float) -> Array:
    """Short vectors of the crystal's own lattice, in the same Cartesian axes."""
    standard = _ask(
        spglib.standardize_cell, crystal.with_short_lattice(), tolerance, to_primitive=True, no_idealize=True
    )
    short = Crystal(standard[0], crystal.symbols[:1], np.zeros((1, 3))).with_short_lattice().lattice
    return short * np.sign(np.linalg.det(short))


def symmetrize(primitive: Crystal, tolerance: float) -> Crystal:
    """The average of the crystal over its approximate symmetry operations."""
    symmetry = _ask(spglib.get_symmetry, primitive, tolerance)
    positions, shifts = primitive.reduced_positions, np.zeros((len(primitive), 3))
    for rotation, translation in zip(symmetry["rotations"], symmetry["translations"], strict=True):
        partners, misses = nearest_atoms(positions @ rotation.T + translation, positions, primitive.lattice)
        # spglib's translations are only as good as the input; those that keep the centroid form an exact group.
        shifts[partners] += misses - misses.mean(axis=0)
    lattice = _symmetric_lattice(primitive.lattice, symmetry["rotations"])
    return Crystal(lattice, primitive.symbols, positions + shifts / len(symmetry["rotations"]))


def nearest_atoms(points: Array, atoms: Array, lattice: Array) -> tuple[Array, Array]:
    """For each point the index of the atom that it nearly coincides with, and its reduced offset from that atom."""
    offsets = points[:, None] - atoms
    offsets -= np.rint(offsets)
    nearest = np.linalg.norm(offsets @ lattice, axis=2).argmin(axis=1)
    return nearest, offsets[np.arange(len(points)), nearest]


def _symmetric_lattice(lattice: Array, rotations: Array) -> Array:
    inverse = np.linalg.inv(lattice)
    cartesian = lattice.T @ rotations @ inverse.T
    # A pure stretch, which turns nothing.
    squares, axes = np.linalg.eigh((cartesian.mT @ cartesian).mean(axis=0))
    stretched = lattice @ (axes * np.sqrt(squares)) @ axes.T
    if np.abs(stretched - lattice).max() < EXACT:
        return lattice
    # Symmetry axes that only rounding took off the Cartesian ones go back, so that zeros in tensors are exact.
    usual = np.sign(cartesian) * _USUAL_ENTRIES[np.abs(np.abs(cartesian)[..., None] - _USUAL_ENTRIES).argmin(axis=-1)]
    if np.abs(usual - cartesian).max() < RELATIVE_TOLERANCE:
        return (usual.mT @ lattice.T @ rotations).mean(axis=0).T
    return stretched


def _ask(function: Callable[..., Any], crystal: Crystal, tolerance: float, **options: bool) -> Any:
    kinds = [crystal.species.index(symbol) for symbol in crystal.symbols]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # spglib is moving from returning None to raising
        try:
            answer = function((crystal.lattice, crystal.reduced_positions, kinds), symprec=tolerance, **options)
        except getattr(spglib, "SpglibError", ()):
            answer = None
    if answer is None:
        crystal.refuse_overlap()
        raise InputError("the structure's symmetry cannot be found")
    return answer
