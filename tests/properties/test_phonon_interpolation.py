"""Point ions have dipole forces and no others, so their interpolation must be exact."""

import numpy as np
import pytest
import seekpath
from scipy.spatial.transform import Rotation

from aiida_longwave.engine.errors import InputError
from aiida_longwave.engine.system.crystal import Crystal
from aiida_longwave.engine.terms.ewald import Ewald
from aiida_longwave.engine.terms.multipoles import LongRange, Multipoles
from aiida_longwave.properties.phonons.band_path import standard_path
from aiida_longwave.properties.phonons.force_constants import ForceConstants, Slopes
from aiida_longwave.properties.phonons.interpolation import Phonons
from aiida_longwave.properties.phonons.long_waves import LongWaves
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
QPOINTS = np.random.default_rng(0).uniform(-2, 2, (3, 3))


def charges_of(crystal):
    return np.where(np.array(crystal.symbols) == "N", -1.0, 1.0)


def dipoles_of(crystal):
    charges, quadrupoles = np.multiply.outer(charges_of(crystal), np.eye(3)), np.zeros((len(crystal), 3, 3, 3))
    values = {"dielectric": np.eye(3), "born_charges": charges, "quadrupoles": quadrupoles}
    values |= {"polarizability_2d": np.zeros((3, 3)), "born_charges_2d": charges, "quadrupoles_2d": quadrupoles}
    return LongWaves(crystal, values, np.ones(len(crystal)))


def point_ions(crystal, qpoints):
    ewald = Ewald(crystal, charges_of(crystal))
    return np.array([ewald.force_constants(q, 0, bool(q.any()))[0] for q in qpoints @ crystal.reciprocal])


@pytest.mark.parametrize(("crystal", "counts"), [(WURTZITE, (5, 5, 3)), (TURNED, (5, 5, 5))])
def test_point_ions_are_interpolated_exactly(crystal, counts):
    mesh = QMesh(crystal, counts)
    qpoints = mesh.irreducible()[0]
    phonons = Phonons(mesh, qpoints, point_ions(crystal, qpoints), dipoles_of(crystal), "quadrupole", False)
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


def flat_sheet(third, turn=np.eye(3)):  # noqa: B008
    lattice = np.array([[4.7, 0, 0], [-2.35, 4.7 * 0.75**0.5, 0], third])
    positions = np.array([[0, 0, 0], lattice[0] / 3 + 2 * lattice[1] / 3 + lattice[2]]) + 0.4
    return Crystal(lattice @ turn, ("B", "N"), positions @ np.linalg.inv(lattice))


@pytest.mark.parametrize("sheet", [flat_sheet([0, 0, 20]), flat_sheet([1, 2, -24], Rotation.random(rng=3).as_matrix())])
def test_a_sheet_of_point_ions_is_freed_from_its_images(sheet):
    """The reference is the same sheet, with its images so far away that waves of these lengths do not reach them."""
    mesh = QMesh(sheet, (9, 9, 1))
    qpoints = mesh.to_cell(mesh.irreducible()[0])
    phonons = Phonons(mesh, qpoints, point_ions(sheet, qpoints), dipoles_of(sheet), "quadrupole", False)
    lattice = mesh.crystal.lattice * [[1], [1], [20]]
    alone = Crystal(lattice, sheet.symbols, mesh.crystal.positions @ np.linalg.inv(lattice))
    wanted = np.array([[0.03, 0, 0], [0.21, -0.1, 0]])
    expected = point_ions(alone, np.vstack([wanted, [0, 0, 0]]))[:2]
    assert phonons.dynamical_matrices(mesh.to_cell(wanted)) == pytest.approx(expected, abs=2e-5)
    assert abs(point_ions(sheet, mesh.to_cell(wanted)) - expected).max() > 2e-3
    with pytest.raises(InputError, match="one point along its normal, as 3 3 1"):
        QMesh(sheet, (3, 3, 3))


@pytest.mark.parametrize(("crystal", "counts"), [(WURTZITE, (3, 3, 2)), (TURNED, (2, 2, 2)), (TURNED, (1, 1, 1))])
def test_the_constraints_set_the_slopes_and_keep_the_mesh_and_the_symmetry(crystal, counts):
    """Without their long range, the forces of screened point ions reach beyond any small mesh."""
    mesh, multipoles = QMesh(crystal, counts), dipoles_of(crystal).multipoles
    ions, none = LongRange(crystal, multipoles), LongRange(crystal, multipoles.up_to("none"))
    to_reduced = np.linalg.inv(crystal.reciprocal)
    wanted, on_mesh = Slopes.of(lambda q: ions.without_field(q @ to_reduced), np.eye(3)), ions.matrices(mesh.points)
    held, free = ForceConstants(mesh, on_mesh, none, wanted), ForceConstants(mesh, on_mesh, none)
    assert held.at(mesh.points) == pytest.approx(on_mesh, abs=1e-10)
    for constants, agrees in ((held, True), (free, False)):
        found = Slopes.of(lambda q, constants=constants: constants.at(q @ to_reduced), np.eye(3))
        assert all(np.allclose(x, y, rtol=0, atol=2e-6) == agrees for x, y in zip(found, wanted, strict=True))
    star = np.linalg.eigvalsh(held.at(mesh.group.momentum_maps @ [0.1, 0.2, 0.3] @ to_reduced).reshape(-1, 12, 12))
    assert np.ptp(star, axis=0).max() < 1e-7


def corners(crystal):
    path = standard_path(QMesh(crystal, (1, 1, 1)))
    return {name: path.qpoints[index] @ crystal.reciprocal for index, name in path.labels}


def test_the_path_turns_with_the_cell_and_needs_only_what_seekpath_1_has(monkeypatch):
    get_path, old = seekpath.get_path, ("point_coords", "path", "reciprocal_primitive_lattice")
    monkeypatch.delattr(seekpath, "get_path_orig_cell", raising=False)
    monkeypatch.setattr(seekpath, "get_path", lambda *cell, **more: {key: get_path(*cell, **more)[key] for key in old})
    found, (a, _, c) = corners(TURNED), np.linalg.inv(SKEWED) @ TURNED.lattice
    assert abs(found["A"] @ c) == pytest.approx(np.pi) and found["K"] @ c == pytest.approx(0, abs=1e-9)
    assert np.linalg.norm(found["K"]) == pytest.approx(4 * np.pi / 3 / 5.8)
    assert np.cos(found["M"] @ a) ** 2 == pytest.approx(1)


def test_a_cell_that_is_not_primitive_gets_the_path_of_its_own_zone():
    sites = [[0, 0, 0], [0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]]
    found = corners(Crystal(10 * np.eye(3), ("Ar",) * 4, sites))
    assert set(found) == {"GAMMA", "X", "M", "R"} and np.linalg.norm(found["X"]) == pytest.approx(np.pi / 10)


def test_the_path_of_a_sheet_lies_in_its_plane():
    turn = Rotation.random(rng=3).as_matrix()
    found = corners(flat_sheet([1, 2, -24], turn))
    assert list(found) == ["GAMMA", "M", "K"] and found["K"] @ turn[2] == pytest.approx(0, abs=1e-9)
    assert np.linalg.norm(found["K"]) == pytest.approx(4 * np.pi / 3 / 4.7)
