"""The next structure of a relaxation, by ASE's BFGS on the positions and the cell.

The optimizer is replayed from the history at each step, so that a workflow keeps no state but its finished jobs. It
sees forces and stress alone: at a fixed cutoff the energy jumps whenever a plane wave enters the basis.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from ..engine.arrays import Array
from ..engine.errors import InputError
from ..engine.system.crystal import Crystal
from ..engine.system.symmetry import SpaceGroup
from ..engine.system.vacuum import Vacuum
from .units import ATOMIC_UNIT_IN, BOHR_IN_ANGSTROM, HARTREE_IN_EV

# First guesses, of the size that oxides and semiconductors have. They set the number of steps, not their end.
ATOM_STIFFNESS = 15.0  # eV/Å²
CELL_STIFFNESS = 2.0  # eV/Å³
STIFFENING = 0.075  # eV/Å³ for each GPa: a bulk modulus rises by about four times the pressure
LONGEST_STEP = 0.15  # Å

HIGHEST_PRESSURE = 1000  # GPa

ATOM_DIAMETER = 6.3  # bohr; the spacing of graphite, which a sheet adds to the distance between its outer nuclei

_OPERATIONS = ("rotations", "translations", "permutations")


def relaxable_stress(crystal: Crystal, stress: Array) -> Array:
    """The stress along the directions in which the atoms hold together, so that no vacuum is relaxed.

    That of a sheet is taken over its own thickness and not the cell's, which would dilute it.
    """
    vacuum = Vacuum.of(crystal)
    return vacuum.bound @ stress @ vacuum.bound / _filled(vacuum)


def _filled(vacuum: Vacuum) -> float:
    return (vacuum.sheet.thickness + ATOM_DIAMETER) / vacuum.sheet.height if vacuum.sheet else 1.0


@dataclass(frozen=True, eq=False)
class CellConditions:
    """What acts on the cell while it relaxes, and what holds it."""

    pressure: float = 0.0  # GPa
    rigid: bool = False
    normal: Array | None = None  # of a lattice plane that is held, as on a substrate

    @classmethod
    def of(cls, crystal: Crystal, pressure: float | None = None, fix: str | None = None) -> "CellConditions":
        """From the user's choices, which are checked. The plane is that of the first two vectors of `crystal`."""
        pressure = 0.0 if pressure is None else pressure
        if isinstance(pressure, bool) or not isinstance(pressure, Real) or not abs(pressure) <= HIGHEST_PRESSURE:
            raise InputError(f"the pressure must be a number of GPa up to {HIGHEST_PRESSURE}, not {pressure!r}")
        if fix not in (None, "cell", "plane"):
            raise InputError(f"fix must be 'cell' or 'plane', not {fix!r}")
        if pressure and fix == "cell":
            raise InputError("a pressure cannot act on a cell that is held: leave out --pressure or --fix cell")
        vacuum, normal = Vacuum.of(crystal), crystal.reciprocal[2] / np.linalg.norm(crystal.reciprocal[2])
        if pressure and vacuum.dimensions < 3:
            raise InputError("a pressure needs a bulk crystal, and this cell has vacuum: it would only squeeze that")
        if fix == "plane" and vacuum.dimensions == 3:
            return cls(float(pressure), normal=normal)
        if fix == "plane" and abs(vacuum.bound @ normal).max() > 1e-6:
            raise InputError("--fix plane holds the first two lattice vectors, and one of them crosses the vacuum")
        return cls(float(pressure), rigid=fix is not None)  # the plane is all that a sheet's cell has

    def symmetry(self, crystal: Crystal) -> SpaceGroup:
        """The operations that the relaxation keeps: a held plane breaks those that turn it."""
        group = SpaceGroup.of(crystal)
        if self.normal is None:
            return group
        kept = abs(self.normal @ group.rotations @ self.normal) > 1 - 1e-9
        return replace(group, **{name: getattr(group, name)[kept] for name in _OPERATIONS})

    def unbalanced_stress(self, crystal: Crystal, stress: Array) -> Array:
        """What the pressure does not balance. Of a held plane, only the traction across it counts."""
        excess = relaxable_stress(crystal, stress) + np.eye(3) * self.pressure / ATOMIC_UNIT_IN["GPa"]
        return excess if self.normal is None else excess @ self.normal


def check_relaxation(crystal: Crystal, relax: bool, pressure: float | None, fix: str | None) -> None:
    if not relax and (pressure is not None or fix is not None):
        raise InputError(f"{'--fix' if pressure is None else '--pressure'} acts on a relaxation: add --relax")
    if relax:
        CellConditions.of(crystal, pressure, fix)


def next_structure(
    start: Crystal,
    history: Sequence[tuple[Array, Array]],
    move_cell: bool = True,
    conditions: CellConditions = CellConditions(),  # noqa: B008
) -> Crystal:
    """`history` has the forces and the stress of `start` and of each structure that this function gave after it."""
    from ase import Atoms
    from ase.calculators.singlepoint import SinglePointCalculator
    from ase.filters import UnitCellFilter
    from ase.optimize import BFGS

    across = np.eye(3) if conditions.normal is None else np.outer(conditions.normal, conditions.normal)

    class CellFilter(UnitCellFilter):
        def get_forces(self, **options: Any) -> Array:
            """A deformation 1 + u ⊗ n leaves the plane normal to n as it is. ASE's masks know only symmetric ones."""
            forces = super().get_forces(**options)
            return np.vstack([forces[:-3], forces[-3:] @ across])

    group, vacuum = conditions.symmetry(start), Vacuum.of(start)
    atoms = Atoms(start.symbols, start.positions * BOHR_IN_ANGSTROM, cell=start.lattice * BOHR_IN_ANGSTROM, pbc=True)
    # Scales the strain so that the one starting curvature of BFGS suits the cell as well as the atoms.
    stiffness = CELL_STIFFNESS + STIFFENING * max(conditions.pressure, 0)
    cell_factor = np.sqrt(_filled(vacuum) * atoms.get_volume() * stiffness / ATOM_STIFFNESS)
    moving = CellFilter(atoms, cell_factor=cell_factor) if move_cell and not conditions.rigid else atoms
    optimizer = BFGS(moving, logfile=None, maxstep=LONGEST_STEP, alpha=ATOM_STIFFNESS)  # type: ignore[arg-type]
    for forces, stress in history:
        excess = vacuum.bound @ stress @ vacuum.bound + np.eye(3) * conditions.pressure / ATOMIC_UNIT_IN["GPa"]
        atoms.calc = SinglePointCalculator(
            atoms,
            energy=0.0,
            forces=group.symmetrize(forces - forces.mean(axis=0), "ax") * HARTREE_IN_EV / BOHR_IN_ANGSTROM,
            stress=group.symmetrize(excess, "xx") * HARTREE_IN_EV / BOHR_IN_ANGSTROM**3,
        )
        optimizer.step()
    return Crystal(atoms.cell.array / BOHR_IN_ANGSTROM, start.symbols, atoms.get_scaled_positions(wrap=False))
