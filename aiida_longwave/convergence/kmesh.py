"""The k-mesh of a protocol.

A mesh integrates exp(ik·R) exactly for every lattice vector R that does not belong to its supercell, and its error
comes from the shortest ones that do. So a spacing Δk asks that none be shorter than 2π/Δk, which does not depend on
the choice of cell. Shifts that the point group turns into each other cancel some of those vectors (Monkhorst and
Pack, Phys. Rev. B 13, 5188), and a shift keeps the mesh off Γ, where the long-wave integrands often peak.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from ..engine.arrays import Array
from ..engine.system.crystal import Crystal
from ..engine.system.symmetry import SpaceGroup
from ..engine.system.vacuum import Vacuum
from ..properties.units import BOHR_IN_ANGSTROM

Mesh = tuple[tuple[int, ...], tuple[tuple[float, ...], ...]]

_GROWTH = 1.7  # of the number of points, from one mesh of a ladder to the next
_NEIGHBOURS = np.array([steps for steps in product(range(-3, 4), repeat=3) if any(steps)])


class _Option(NamedTuple):
    points: int
    reach: float  # of the shortest lattice vector that it does not integrate exactly
    mesh: Mesh


def choose_kmesh(crystal: Crystal, spacing: float, shifted: bool = True) -> Mesh:
    """The mesh with the fewest points that has the crystal's symmetry and this spacing (1/Å), and its shifts."""
    reach = 2 * np.pi / (spacing * BOHR_IN_ANGSTROM)
    options = _options(crystal, reach, np.linspace(0.3, 1, 71), shifted)
    return min((option for option in options if option.reach >= reach), key=lambda option: option.points).mesh


def mesh_ladder(crystal: Crystal, spacing: float, most_points: int, shifted: bool = True) -> list[Mesh]:
    """Ever denser meshes, from the first with this spacing (1/Å) up to `most_points`; four at least."""
    first, sheet = 2 * np.pi / (spacing * BOHR_IN_ANGSTROM), Vacuum.of(crystal).sheet
    cell = (crystal.volume / sheet.height) ** (1 / 2) if sheet else crystal.volume ** (1 / 3)
    longest = max(5 * first, 6 * cell, 1.8 * cell * most_points ** (1 / (2 if sheet else 3)))
    options = _options(crystal, longest, np.geomspace(0.3 * first / longest, 1, 150), shifted)
    ladder: list[_Option] = []
    # Three shifts are no lattice of points, and cancel only the first shell of vectors: their errors fall irregularly.
    for option in sorted(
        (o for o in options if len(o.mesh[1]) != 3), key=lambda option: (option.points, -option.reach)
    ):
        if len(ladder) >= 4 and option.points > most_points:
            break
        if option.reach >= (1.15 * ladder[-1].reach if ladder else first) and (
            not ladder or option.points >= _GROWTH * ladder[-1].points
        ):
            ladder.append(option)
    return [option.mesh for option in ladder]


def _options(crystal: Crystal, reach: float, fractions: Array, shifted: bool) -> Iterator[_Option]:
    """Meshes with the crystal's symmetry, up to one that has `reach`."""
    turns, sheet = SpaceGroup.of(crystal).rotations, Vacuum.of(crystal).sheet
    sampled = np.full(3, True)
    if sheet and sheet.axis is not None:
        # One point along the normal: the mesh is that of the plane lattice, stacked farther apart than the reach.
        sampled[sheet.axis] = False
        reciprocal = crystal.reciprocal @ sheet.plane
        reciprocal[sheet.axis] = np.pi / reach * sheet.normal
        crystal = Crystal(2 * np.pi * np.linalg.inv(reciprocal).T, crystal.symbols, crystal.reduced_positions)
    lattice = crystal.lattice
    # n @ rotation turns the lattice vector n @ lattice; rotation @ k turns a reduced wave vector.
    rotations = np.rint(lattice @ turns @ np.linalg.inv(lattice)).astype(int)
    halves = sorted(product((1, 0), repeat=3), key=sum, reverse=True)[:-1] if shifted else [(0, 0, 0)]
    if not sampled.all():  # no single shift suits a hexagonal plane, so a sheet may also keep Γ
        halves = [half for half in dict.fromkeys([*halves, (0, 0, 0)]) if not np.any(half * ~sampled)]

    def symmetric(mesh: Array) -> bool:
        scaled = rotations * mesh[:, None] / mesh
        return bool(abs(scaled - np.rint(scaled)).max() < 1e-6)

    meshes = np.where(sampled, _proportional(crystal, reach, fractions), 1)
    if not all(map(symmetric, meshes)):
        meshes = np.vstack([meshes, np.where(sampled, _uniform(crystal, reach), 1)])
    for mesh in filter(symmetric, np.unique(meshes, axis=0)):
        counts, scaled = tuple(mesh.tolist()), rotations * mesh[:, None] / mesh
        supercell = Crystal(mesh[:, None] * lattice, ("X",), np.zeros((1, 3)))
        vectors = _NEIGHBOURS @ supercell.with_short_lattice().lattice
        steps, lengths = (
            np.rint(vectors @ np.linalg.inv(supercell.lattice)).astype(int),
            np.linalg.norm(vectors, axis=1),
        )
        for half in halves:
            star = np.array(sorted(set(map(tuple, (np.rint(scaled @ half).astype(int) % 2).tolist())), reverse=True))
            leftover = (1 - 2 * (steps @ star.T % 2)).sum(axis=1) != 0
            shifts = tuple(map(tuple, (star / 2).tolist()))
            yield _Option(int(mesh.prod()) * len(star), round(float(lengths[leftover].min()), 6), (counts, shifts))


def _proportional(crystal: Crystal, reach: float, fractions: Array) -> Array:
    """Meshes in proportion to the reciprocal vectors."""
    full = reach * np.linalg.norm(crystal.reciprocal, axis=1) / (2 * np.pi)
    return np.ceil(fractions[:, None] * full.round(6)).astype(int)


def _uniform(crystal: Crystal, reach: float) -> Array:
    """n×n×n has the symmetry of any cell, but wastes points in a long one."""
    shortest = np.linalg.norm(crystal.with_short_lattice().lattice, axis=1).min()
    return np.arange(1, int(reach / shortest) + 2)[:, None].repeat(3, axis=1)
