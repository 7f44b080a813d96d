import numpy as np
from ase.calculators.emt import EMT

from aiida_longwave.engine.system.crystal import Crystal
from aiida_longwave.engine.system.symmetry import SpaceGroup
from aiida_longwave.io.structures import to_atoms
from aiida_longwave.properties.relaxation import next_structure
from aiida_longwave.properties.units import BOHR_IN_ANGSTROM, HARTREE_IN_EV

START = Crystal(np.diag([5.4, 5.4, 6.2]), ("Cu", "Au"), [[0, 0, 0], [0.5, 0.5, 0.53]])


def noisy_model(crystal, random):
    """ASE's effective-medium potential, with errors that have no symmetry."""
    atoms = to_atoms(crystal)
    atoms.calc = EMT()
    forces = atoms.get_forces() * BOHR_IN_ANGSTROM / HARTREE_IN_EV
    stress = atoms.get_stress(voigt=False) * BOHR_IN_ANGSTROM**3 / HARTREE_IN_EV
    noise = random.normal(size=(3, 3)) * 1e-8
    return forces + random.normal(size=forces.shape) * 1e-6, stress + noise + noise.T


def relax(move_cell):
    crystal, history, random = START, [], np.random.default_rng(4)
    while len(history) < 15:
        history.append(noisy_model(crystal, random))
        forces, stress = history[-1]
        if abs(forces).max() < 1e-5 and (abs(stress).max() < 1e-6 or not move_cell):
            return crystal
        crystal = next_structure(START, history, move_cell)
        assert SpaceGroup.of(crystal).number in (99, 123)  # P4mm, until the gold atom reaches the centre
    raise AssertionError("not relaxed")


def test_cell_and_atoms_relax_in_their_space_group_and_axes():
    relaxed = relax(move_cell=True)
    assert abs(relaxed.lattice - np.diag(np.diag(relaxed.lattice))).max() < 1e-10
    assert abs(relaxed.volume / START.volume - 1) > 0.01
    assert abs(np.diff(relaxed.reduced_positions, axis=0) - 0.5).max() < 1e-4


def test_the_cell_can_stay():
    assert abs(relax(move_cell=False).lattice - START.lattice).max() < 1e-12
