"""What a cell is taken for, and what follows from that for the mesh, a relaxation and the warnings."""

import numpy as np
import pytest
from ase import build
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from aiida_longwave.convergence.kmesh import choose_kmesh
from aiida_longwave.convergence.scan import scan_ladders
from aiida_longwave.engine.errors import InputError
from aiida_longwave.engine.settings import Settings
from aiida_longwave.engine.system.crystal import Crystal
from aiida_longwave.engine.system.symmetry import SpaceGroup
from aiida_longwave.engine.system.vacuum import Vacuum, with_vacuum
from aiida_longwave.properties.catalogue import require_applicable
from aiida_longwave.properties.marks import MARKS, vacuum_marks
from aiida_longwave.properties.relaxation import next_structure, relaxable_stress
from aiida_longwave.properties.units import BOHR_IN_ANGSTROM

TURN = Rotation.random(random_state=5).as_matrix()
CELLS = {
    "upright": np.eye(3),
    "normal first": [[0, 0, 1], [1, 0, 0], [0, 1, 0]],
    "slanting": [[1, 0, 0], [0, 1, 0], [0.3, 0.2, 1]],
    "oblique": [[1, 0, 1], [0, 1, 0], [0, 1, -1]],
}


def crystal_of(atoms):
    return Crystal(atoms.cell.array / BOHR_IN_ANGSTROM, atoms.get_chemical_symbols(), atoms.get_scaled_positions())


def argon(*edges):
    return Crystal(np.diag(edges), ("Ar",), [[0, 0, 0]])


def disulfide(vacuum=6.0):
    return crystal_of(build.mx2(vacuum=vacuum))


def disguised(crystal, cell):
    """In another cell, turned, and cut by the cell's boundary."""
    lattice, positions = CELLS[cell] @ crystal.lattice, crystal.positions - crystal.positions[0] + [0.4, 0.1, 0.5]
    return Crystal(lattice @ TURN.T, crystal.symbols, positions @ np.linalg.inv(lattice) % 1)


@pytest.mark.parametrize("cell", CELLS)
def test_a_sheet_is_found_however_it_lies(cell):
    crystal = disguised(disulfide(), cell)
    sheet = Vacuum.of(crystal).sheet
    sign = sheet.normal @ TURN[:, 2]
    assert abs(sign) == pytest.approx(1)
    assert sheet.gap * BOHR_IN_ANGSTROM == pytest.approx(12)
    assert sign * sheet.heights * BOHR_IN_ANGSTROM == pytest.approx([0, 1.595, -1.595])
    assert SpaceGroup.of(sheet.upright).number == 187
    assert vacuum_marks(crystal) == {}

    mesh, shifts = choose_kmesh(crystal, 0.3)
    assert mesh[sheet.axis] == 1 and not np.array(shifts)[:, sheet.axis].any()
    assert np.prod(mesh) * len(shifts) <= np.prod(choose_kmesh(disulfide(), 0.3)[0]) == 49
    ladder = np.array([m["kmesh"] for m in scan_ladders({}, 0.1, Settings("pbe", 20, mesh), crystal, None).meshes])
    assert (ladder[:, sheet.axis] == 1).all() and (np.diff(np.delete(ladder, sheet.axis, 1), axis=0) > 0).all()


@pytest.mark.parametrize(
    ("crystal", "dimensions", "marks"),
    [
        (crystal_of(build.bulk("Xe")), 3, []),
        (disulfide(1.8), 3, []),
        (disulfide(3.5), 2, ["thin_vacuum"]),
        (argon(11, 11, 22), 2, ["loose_layer"]),
        (argon(14, 14, 14), 0, ["cell_dependent"]),
        (argon(20, 20, 30), 0, ["cell_dependent"]),
        (crystal_of(build.molecule("C6H6", vacuum=5)), 0, ["cell_dependent"]),
        (crystal_of(build.nanotube(6, 0, vacuum=5)), 1, ["cell_dependent"]),
        (Crystal(np.diag([6, 6, 50]), ("Ar", "Ne"), [[0, 0, 0], [0, 0, 0.45]]), 2, ["cell_dependent"]),
        (
            Crystal(np.diag([7, 7, 28]), ("Zn", "Cl", "Cl"), [[0, 0, 0], [0.5, 0, 0.09], [0, 0.5, -0.09]]),
            2,
            ["asymmetric_sheet"],
        ),
    ],
)
def test_each_kind_of_cell_gets_its_warning(crystal, dimensions, marks):
    assert Vacuum.of(crystal).dimensions == dimensions
    assert list(vacuum_marks(crystal)) == marks and set(marks) <= set(MARKS)


def test_only_a_sheet_has_2d_results():
    require_applicable(["quadrupoles_2d"], disulfide())
    with pytest.raises(InputError, match="only a sheet has quadrupoles_2d"):
        require_applicable(["dielectric", "quadrupoles_2d"], disulfide(1.8))


def test_vacuum_is_added_only_where_there_is_none():
    roomy = disulfide()
    assert with_vacuum(roomy.lattice, roomy.positions, (True, True, False)) is roomy.lattice
    for scale in (0, 0.4):
        lattice = with_vacuum(roomy.lattice * [[1], [1], [scale]], roomy.positions, (True, True, False))
        padded = Crystal(lattice, roomy.symbols, roomy.positions @ np.linalg.inv(lattice))
        assert Vacuum.of(padded).sheet.gap == pytest.approx(24)
    with pytest.raises(InputError, match="fewer than two"):
        with_vacuum(roomy.lattice, roomy.positions, (True, False, False))


@pytest.mark.parametrize("cell", ["upright", "slanting"])
def test_a_sheet_relaxes_in_its_plane_only(cell):
    start, stress = disguised(disulfide(), cell), 1e-4 * np.eye(3)
    before, after = Vacuum.of(start).sheet, Vacuum.of(next_structure(start, [(np.zeros((3, 3)), stress)] * 2)).sheet
    assert after.height == pytest.approx(before.height) and after.normal == pytest.approx(before.normal)
    assert after.crystal.volume < 0.995 * start.volume
    assert_allclose(relaxable_stress(start, stress) @ before.normal, 0, atol=1e-15)
    taller = disulfide(12)
    diluted = relaxable_stress(taller, stress * start.volume / taller.volume)
    assert diluted.trace() == pytest.approx(relaxable_stress(start, stress).trace())
