"""Whether a cell holds a bulk crystal, a sheet, a wire or a molecule, judged by the empty slabs between its atoms."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .crystal import Crystal
from .symmetry import SpaceGroup

# Widths of empty slabs, from nucleus to nucleus, in bohr.
LEAST_VACUUM = 9.5  # the van der Waals gaps of layered crystals stay below 8.5
ENOUGH_VACUUM = 18.0
ADDED_VACUUM = 24.0
# Separate atoms or molecules form a layer if no wider slab runs between them, and its images are this much farther.
_LOOSEST_LAYER, _LAYER_RATIO = 15.0, 1.4

_MILLER = np.array([m for m in product(range(-2, 3), repeat=3) if m > (0, 0, 0) and np.gcd.reduce(m) == 1])


@dataclass(frozen=True, eq=False)
class Sheet:
    """The atoms between two empty slabs. Lengths along the normal are in bohr."""

    crystal: Crystal
    normal: Array
    height: float  # of the cell
    levels: Array  # each atom's position along the normal, with the sheet in one piece

    @classmethod
    def facing(cls, crystal: Crystal, vector: Array) -> "Sheet":
        """Cut at the widest gap between the planes of the primitive reciprocal `vector`."""
        height = 2 * np.pi / float(np.linalg.norm(vector))
        normal = vector * np.sign(vector[abs(vector).round(6).argmax()]) * height / (2 * np.pi)
        levels = crystal.positions @ normal % height
        ordered = np.sort(levels)
        top = ordered[np.diff(ordered, append=ordered[0] + height).argmax()]
        return cls(crystal, normal, height, np.where(levels > top, levels - height, levels))

    @property
    def heights(self) -> Array:
        """Of the atoms, above their mean."""
        return self.levels - self.levels.mean()

    @property
    def thickness(self) -> float:
        return float(np.ptp(self.levels))

    @property
    def gap(self) -> float:
        return self.height - self.thickness

    @property
    def plane(self) -> Array:
        """The projector onto the sheet's plane."""
        return np.eye(3) - np.outer(self.normal, self.normal)

    @property
    def axis(self) -> int | None:
        """The direction of a k-mesh that needs only one point; None in a cell so oblique that there is none."""
        steps = abs(np.rint(self.crystal.lattice @ self.normal / self.height))
        return int(np.flatnonzero(steps == 1)[-1]) if (steps == 1).any() else None

    @cached_property
    def is_polar(self) -> bool:
        """Whether it may have a dipole, since no operation turns it over."""
        return bool((SpaceGroup.of(self.upright).rotations @ self.normal @ self.normal > 0).all())

    @cached_property
    def upright(self) -> Crystal:
        """The same sheet with its images straight above it. A slanting cell hides some of the sheet's symmetry."""
        vectors = self.crystal.lattice.copy()
        while np.count_nonzero(steps := np.rint(vectors @ self.normal / self.height)) > 1:  # Euclid's algorithm
            pivot = np.where(steps == 0, np.inf, abs(steps)).argmin()
            vectors -= np.outer(np.where(np.arange(3) == pivot, 0, steps // steps[pivot]), vectors[pivot])
        across = abs(steps).argmax()
        cells = np.rint((self.levels - self.crystal.positions @ self.normal) / self.height)
        positions = self.crystal.positions + np.outer(cells * steps[across], vectors[across])
        vectors[across] = self.height * self.normal
        return Crystal(vectors, self.crystal.symbols, positions @ np.linalg.inv(vectors))


@dataclass(frozen=True, eq=False)
class Vacuum:
    """`bound` projects onto the directions in which the atoms hold together.

    A cell can have two `dimensions` and no `sheet`, if it holds several sheets; and a `sheet` of separate atoms.
    """

    bound: Array
    sheet: Sheet | None

    @classmethod
    def of(cls, crystal: Crystal) -> "Vacuum":
        vectors = _MILLER @ crystal.with_short_lattice().reciprocal
        far_apart = np.linalg.norm(vectors, axis=1) <= 2 * np.pi / LEAST_VACUUM  # no slab is wider than their planes
        cuts = [Sheet.facing(crystal, vector) for vector in vectors[far_apart]]
        cuts = sorted((cut for cut in cuts if cut.gap >= LEAST_VACUUM), key=lambda cut: -cut.gap)
        if not cuts:
            return cls(np.eye(3), None)
        normals, (widest, *others) = np.array([cut.normal for cut in cuts]), cuts
        alone = np.diff(np.sort(widest.levels)).max(initial=0) < LEAST_VACUUM
        layer = all(
            cut.gap < _LOOSEST_LAYER and min(widest.gap / cut.gap, widest.height / cut.height) >= _LAYER_RATIO
            for cut in others
        )
        return cls(np.eye(3) - np.linalg.pinv(normals, 1e-6) @ normals, widest if alone and layer else None)

    @property
    def dimensions(self) -> int:
        """3 for a bulk crystal, 2 for a sheet, 1 for a wire and 0 for a molecule."""
        return 2 if self.sheet else round(self.bound.trace())


def with_vacuum(lattice: Array, positions: Array, periodic: Sequence[bool]) -> Array:
    """The lattice of a structure that may be periodic in a plane only, with vacuum added where it has none."""
    if all(periodic):
        return lattice
    if sum(map(bool, periodic)) < 2:
        raise InputError("it is periodic in fewer than two directions; put a wire or a molecule in a periodic box")
    across = [bool(flag) for flag in periodic].index(False)
    first, second = lattice[across - 2], lattice[across - 1]
    normal = np.cross(first, second)
    if not np.linalg.norm(normal) > 1e-6 or not len(positions):
        raise InputError("it has no cell or no atoms")
    normal /= np.linalg.norm(normal)
    if abs(lattice[across] @ normal) > LEAST_VACUUM:
        given = Crystal(lattice, ("X",) * len(positions), positions @ np.linalg.inv(lattice))
        if (sheet := Vacuum.of(given).sheet) and abs(sheet.normal @ normal) > 0.999:
            return lattice
    padded = lattice.copy()
    padded[across] = (np.ptp(positions @ normal) + ADDED_VACUUM) * normal
    return padded
