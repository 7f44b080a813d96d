"""The next structure of a relaxation, by ASE's BFGS on the positions and the cell.

The optimizer is replayed from the history at each step, so that a workflow keeps no state but its finished jobs. It
sees forces and stress alone: at a fixed cutoff the energy jumps whenever a plane wave enters the basis.
"""

from collections.abc import Sequence

import numpy as np

from ..engine.arrays import Array
from ..engine.system.crystal import Crystal
from ..engine.system.symmetry import SpaceGroup
from ..engine.system.vacuum import Vacuum
from .units import BOHR_IN_ANGSTROM, HARTREE_IN_EV

# First guesses, of the size that oxides and semiconductors have. They set the number of steps, not their end.
ATOM_STIFFNESS = 15.0  # eV/Å²
CELL_STIFFNESS = 2.0  # eV/Å³
LONGEST_STEP = 0.15  # Å

ATOM_DIAMETER = 6.3  # bohr; the spacing of graphite, which a sheet adds to the distance between its outer nuclei


def relaxable_stress(crystal: Crystal, stress: Array) -> Array:
    """The stress along the directions in which the atoms hold together, so that no vacuum is relaxed.

    That of a sheet is taken over its own thickness and not the cell's, which would dilute it.
    """
    vacuum = Vacuum.of(crystal)
    return vacuum.bound @ stress @ vacuum.bound / _filled(vacuum)


def _filled(vacuum: Vacuum) -> float:
    return (vacuum.sheet.thickness + ATOM_DIAMETER) / vacuum.sheet.height if vacuum.sheet else 1.0


def next_structure(start: Crystal, history: Sequence[tuple[Array, Array]], move_cell: bool = True) -> Crystal:
    """`history` has the forces and the stress of `start` and of each structure that this function gave after it."""
    from ase import Atoms
    from ase.calculators.singlepoint import SinglePointCalculator
    from ase.filters import UnitCellFilter
    from ase.optimize import BFGS

    group, vacuum = SpaceGroup.of(start), Vacuum.of(start)
    atoms = Atoms(start.symbols, start.positions * BOHR_IN_ANGSTROM, cell=start.lattice * BOHR_IN_ANGSTROM, pbc=True)
    # Scales the strain so that the one starting curvature of BFGS suits the cell as well as the atoms.
    cell_factor = np.sqrt(_filled(vacuum) * atoms.get_volume() * CELL_STIFFNESS / ATOM_STIFFNESS)
    moving = UnitCellFilter(atoms, cell_factor=cell_factor) if move_cell else atoms
    optimizer = BFGS(moving, logfile=None, maxstep=LONGEST_STEP, alpha=ATOM_STIFFNESS)  # type: ignore[arg-type]
    for forces, stress in history:
        atoms.calc = SinglePointCalculator(
            atoms,
            energy=0.0,
            forces=group.symmetrize(forces - forces.mean(axis=0), "ax") * HARTREE_IN_EV / BOHR_IN_ANGSTROM,
            stress=group.symmetrize(vacuum.bound @ stress @ vacuum.bound, "xx") * HARTREE_IN_EV / BOHR_IN_ANGSTROM**3,
        )
        optimizer.step()
    return Crystal(atoms.cell.array / BOHR_IN_ANGSTROM, start.symbols, atoms.get_scaled_positions(wrap=False))
