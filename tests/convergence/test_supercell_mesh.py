"""A supercell's mesh gets the symmetry of the crystal, not only that of the supercell."""

import numpy as np
import pytest
from ase.build import make_supercell

from aiida_longwave.engine.system.kpoints import Mesh
from aiida_longwave.engine.system.supercells import with_hidden_symmetry
from aiida_longwave.engine.system.symmetry import SpaceGroup
from aiida_longwave.io.structures import from_atoms, to_atoms


def supercell(crystal, multiples):
    return from_atoms(make_supercell(to_atoms(crystal), multiples), "supercell")


def mesh_of(crystal, counts, shift=(0, 0, 0)):
    return Mesh.regular(crystal, crystal.reciprocal, counts, np.array([shift]))


def unfolded(mesh, primitive):
    """The weight of each point of the primitive zone."""
    vectors = np.indices((6, 6, 6)).reshape(3, -1).T @ mesh.crystal.reciprocal
    points = (mesh.points + vectors[:, None]).reshape(-1, 3)
    return Mesh(primitive, points, np.tile(mesh.weights, len(vectors)) / len(vectors)).reduced_by(np.eye(3)[None])


def by_label(mesh, matrix=None):
    return dict(zip(mesh.labels(mesh.points, matrix).tolist(), mesh.weights, strict=True))


@pytest.mark.parametrize(
    ("multiples", "counts", "shift"),
    [
        (np.diag([2, 1, 1]), (1, 4, 4), (0, 0, 0)),
        (np.diag([1, 3, 1]), (2, 1, 1), (0.5, 0.25, 0)),
        ([[1, 1, -1], [-1, 1, 0], [0, 0, 1]], (2, 2, 3), (0.5, 0.5, 0.5)),
    ],
)
def test_the_completed_mesh_has_the_whole_point_group(aluminium_phosphide, multiples, counts, shift):
    cell = supercell(aluminium_phosphide, multiples)
    given = mesh_of(cell, counts, shift)
    before, after = (
        unfolded(m, aluminium_phosphide) for m in (given, with_hidden_symmetry(given, SpaceGroup.of(cell)))
    )
    rotations = SpaceGroup.of(aluminium_phosphide).rotations
    assert any(by_label(before, rotation).keys() != by_label(before).keys() for rotation in rotations)
    assert all(by_label(after, rotation) == pytest.approx(by_label(after)) for rotation in rotations)
    assert by_label(before).keys() <= by_label(after).keys()
    assert after.weights.sum() == pytest.approx(1)


def test_a_mesh_that_has_the_symmetry_stays(silicon):
    double = supercell(silicon, np.diag([2, 1, 1]))
    given = mesh_of(double, (2, 4, 4))
    assert by_label(with_hidden_symmetry(given, SpaceGroup.of(double))) == pytest.approx(by_label(given))
    for cell in (silicon, supercell(silicon, 1 - 2 * np.eye(3))):
        given = mesh_of(cell, (1, 2, 3))
        assert with_hidden_symmetry(given, SpaceGroup.of(cell)) is given
