"""Point ions have dipole forces and no others, so their interpolation must be exact."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from aiida_longwave.engine.system.crystal import Crystal
from aiida_longwave.engine.terms.ewald import Ewald
from aiida_longwave.properties.phonons.interpolation import Phonons
from aiida_longwave.properties.phonons.long_range import LongRange, Multipoles
from aiida_longwave.properties.phonons.qmesh import QMesh

WURTZITE = Crystal(
    [[5.8, 0, 0], [-2.9, 5.8 * 0.75**0.5, 0], [0, 0, 9.3]],
    ("Al", "Al", "N", "N"),
    [[1 / 3, 2 / 3, 0], [2 / 3, 1 / 3, 0.5], [1 / 3, 2 / 3, 0.38], [2 / 3, 1 / 3, 0.88]],
)
SKEWED = np.array([[1, 0, 0], [3, 1, 0], [0, -2, -1]])
TURNED = Crystal(
    SKEWED @ WURTZITE.lattice @ Rotation.random(rng=1).as_matrix(),
    WURTZITE.symbols,
    WURTZITE.reduced_positions @ np.linalg.inv(SKEWED) + 0.3,
)
CHARGES = np.array([1.0, 1.0, -1.0, -1.0])
QPOINTS = np.random.default_rng(0).uniform(-2, 2, (3, 3))


def point_ions(crystal, qpoints):
    ewald = Ewald(crystal, CHARGES)
    return np.array([ewald.force_constants(q, 0, bool(q.any()))[0] for q in qpoints @ crystal.reciprocal])


@pytest.mark.parametrize(("crystal", "counts"), [(WURTZITE, (5, 5, 3)), (TURNED, (5, 5, 5))])
def test_point_ions_are_interpolated_exactly(crystal, counts):
    mesh = QMesh(crystal, counts)
    qpoints = mesh.irreducible()[0]
    dipoles = Multipoles(np.eye(3), np.multiply.outer(CHARGES, np.eye(3)), np.zeros((4, 3, 3, 3)))
    phonons = Phonons(mesh, qpoints, point_ions(crystal, qpoints), dipoles, np.ones(4))
    assert phonons.dynamical_matrices(QPOINTS) == pytest.approx(point_ions(crystal, QPOINTS), abs=1e-7)


def test_a_quadrupole_is_two_opposite_dipoles():
    """A dipole Z at d and −Z at −d have the quadrupole Q_βγδ = 2 (Z_βγ d_δ + Z_βδ d_γ)."""
    random, lattice = np.random.default_rng(2), WURTZITE.lattice
    dielectric, sites = np.diag([3.0, 4.0, 5.0]) + 0.5, random.random((2, 3))
    small, large, arms = (
        random.normal(size=(2, 3, 3)),
        1e4 * random.normal(size=(2, 3, 3)),
        1e-4 * random.normal(size=(2, 3)),
    )
    quadrupoles = 2 * np.einsum("kbg,kd->kbgd", large, arms)
    whole = Multipoles(dielectric, small, quadrupoles + quadrupoles.swapaxes(2, 3))
    split = Multipoles(dielectric, np.concatenate([small, large, -large]), np.zeros((6, 3, 3, 3)))
    offsets = np.concatenate([0 * arms, arms, -arms])
    pairs = Crystal(lattice, ("H",) * 6, np.tile(sites, (3, 1)) + offsets @ np.linalg.inv(lattice))
    expected = LongRange(Crystal(lattice, ("H", "H"), sites), whole).matrices(QPOINTS)
    phases = np.exp(-1j * QPOINTS @ pairs.reciprocal @ offsets.T)  # all three move with their atom's phase
    found = np.einsum("qk,qkalb,ql->qkalb", phases.conj(), LongRange(pairs, split).matrices(QPOINTS), phases)
    assert found.reshape(3, 3, 2, 3, 3, 2, 3).sum(axis=(1, 4)) == pytest.approx(
        expected, abs=1e-5 * abs(expected).max()
    )


def test_irreducible_points():
    zincblende = Crystal(5 * (1 - np.eye(3)), ("Ga", "P"), [[0, 0, 0], [0.25] * 3])
    qpoints, weights = QMesh(zincblende, (4, 4, 4)).irreducible()
    assert not qpoints[0].any() and sorted(64 * weights) == [1, 3, 4, 6, 6, 8, 12, 24]
    assert QMesh(zincblende, (4, 4, 4)).is_symmetric and not QMesh(zincblende, (4, 4, 2)).is_symmetric
