"""The relaxation that an input describes, as a pressure and a choice of `fix`.

The programs hold cells and atoms in many more ways than `fix` has. Most come to one of ours by the crystal's symmetry.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...engine.arrays import Array
from ...engine.errors import InputError
from ...engine.system.crystal import Crystal
from ...engine.system.vacuum import Vacuum
from ...properties.relaxation import CellConditions

ANY_STRAIN = np.eye(9).reshape(9, 3, 3)
_NEGLIGIBLE = 1e-3  # of strains and directions of order one


@dataclass(frozen=True, eq=False)
class Relaxation:
    """`strains` span the deformations that the cell may take. Each `…_by` names the variables, for messages."""

    strains: Array = field(default_factory=lambda: ANY_STRAIN)
    cell_by: str = ""
    stress: Array = field(default_factory=lambda: np.zeros((3, 3)))  # the target, in GPa
    stress_by: str = ""
    held: Sequence[tuple[int, Array]] = ()  # an atom, and a direction in which it may not move
    atoms_by: str = ""

    def as_choices(self, crystal: Crystal, pressure: float | None, fix: str | None) -> dict[str, Any]:
        """`pressure` and `fix` are the user's, and override the input's."""
        if fix is None and not (pressure and not len(self.strains)):
            fix = self._fix(crystal)
        conditions = CellConditions.of(crystal, None, fix)
        if pressure is None and not conditions.rigid:
            pressure = self._pressure(np.eye(3) if conditions.normal is None else conditions.normal[None]) or None
        if self._hinders_atoms(crystal, conditions):
            raise InputError(f"it holds atoms that would move ({self.atoms_by}), and --relax moves all: free them")
        return {"pressure": pressure, "fix": fix}

    def _fix(self, crystal: Crystal) -> str | None:
        """The one whose deformations the input allows too, while it allows no other that the stress would drive."""
        bound = Vacuum.of(crystal).bound
        allowed = bound @ (self.strains + self.strains.mT) @ bound
        for fix in (None, "cell", "plane"):
            with suppress(InputError):
                conditions = CellConditions.of(crystal, None, fix)
                across = bound if conditions.normal is None else np.outer(conditions.normal, conditions.normal)
                rotations = conditions.symmetry(crystal).rotations
                ours = invariant_part(bound @ ANY_STRAIN @ across * (not conditions.rigid), rotations)
                if _spans(allowed, ours) and _spans(ours, invariant_part(allowed, rotations)):
                    return fix
        raise InputError(f"it holds its cell in a way that --relax cannot ({self.cell_by}); free it, or give --fix")

    def _pressure(self, directions: Array) -> float:
        pressure = -float(directions[0] @ self.stress @ directions[0])
        if abs(directions @ self.stress + pressure * directions).max() > _NEGLIGIBLE:
            raise InputError(f"its target stress is no hydrostatic pressure ({self.stress_by}); give --pressure")
        return round(pressure, 9)

    def _hinders_atoms(self, crystal: Crystal, conditions: CellConditions) -> bool:
        """Not if the holds only repeat what symmetry holds, or pin the origin."""
        holds = np.zeros((len(self.held), len(crystal), 3))
        for hold, (atom, direction) in zip(holds, self.held, strict=True):
            hold[atom] = direction / np.linalg.norm(direction)
        holds = conditions.symmetry(crystal).symmetrize(holds, "-ax") if self.held else holds
        return _rank(holds) > _rank(holds.sum(axis=1))


def strains_moving(lattice: Array, components: Any) -> Array:
    """Those that change only the `components` of the lattice vectors that are not zero, a vector a row."""
    free = np.broadcast_to(components, (3, 3)).ravel().astype(bool)
    return np.linalg.inv(lattice) @ ANY_STRAIN[free] * abs(np.linalg.det(lattice)) ** (1 / 3)


def keeping_size(strains: Array, axes: Array) -> Array:
    """Without their change of the volume or area along the projector `axes`."""
    return strains - np.trace(strains @ axes, axis1=1, axis2=2)[:, None, None] * axes / axes.trace()


def invariant_part(strains: Array, rotations: Array) -> Array:
    return (rotations[:, None] @ (strains + strains.mT) @ rotations[:, None].mT).mean(axis=0) / 2


def _spans(strains: Array, others: Array) -> bool:
    return _rank(np.concatenate([strains, others])) == _rank(strains)


def _rank(vectors: Array) -> int:
    return int(np.linalg.matrix_rank(vectors.reshape(len(vectors), -1), _NEGLIGIBLE)) if len(vectors) else 0
