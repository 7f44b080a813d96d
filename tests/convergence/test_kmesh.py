from itertools import product

import numpy as np
import pytest

from aiida_longwave.convergence.kmesh import choose_kmesh, mesh_ladder
from aiida_longwave.engine.system.crystal import Crystal
from aiida_longwave.engine.system.symmetry import SpaceGroup
from aiida_longwave.properties.units import BOHR_IN_ANGSTROM

FCC = (1 - np.eye(3)) / 2
LATTICES = {
    "cubic": 7.3 * np.eye(3),
    "fcc": 10.2 * FCC,
    "skewed fcc": [[1, 0, 0], [2, 1, 0], [-1, 3, 1]] @ (10.2 * FCC),
    "bcc": 4.5 * (1 - 2 * np.eye(3)),
    "hexagonal": [[5.9, 0, 0], [-2.95, 5.9 * 0.75**0.5, 0], [0, 0, 9.4]],
    "body-centred tetragonal": (1 - 2 * np.eye(3)) * [3.6, 3.6, 9.0],
    "face-centred orthorhombic": FCC * [8, 11, 15],
    "triclinic": [[6, 0.3, 0.2], [1, 7, -0.5], [2, 1, 9]],
}


def one_atom(name):
    return Crystal(LATTICES[name], ("Ar",), [[0, 0, 0]])


@pytest.mark.parametrize("name", LATTICES)
@pytest.mark.parametrize("shifted", [True, False])
def test_the_mesh_is_symmetric_and_integrates_every_short_lattice_vector_exactly(name, shifted):
    crystal, spacing = one_atom(name), 0.4
    mesh, shifts = choose_kmesh(crystal, spacing, shifted)
    reduced = np.array([np.add(n, shift) / mesh for n in np.ndindex(mesh) for shift in shifts])
    assert (abs(reduced).sum(axis=1) > 0).all() == shifted

    points = reduced @ crystal.reciprocal
    vectors = np.array(list(product(range(-8, 9), repeat=3))) @ crystal.with_short_lattice().lattice
    lengths = np.linalg.norm(vectors, axis=1)
    short = vectors[(lengths > 0) & (lengths < 2 * np.pi / spacing / BOHR_IN_ANGSTROM)]
    assert len(short) > 50
    assert abs(np.exp(1j * short @ points.T).mean(axis=1)).max() < 1e-10

    def labels(points):
        return {
            tuple(row) for row in np.rint(points @ crystal.lattice.T / np.pi * mesh).astype(int) % np.multiply(mesh, 2)
        }

    for rotation in SpaceGroup.of(crystal).rotations:
        assert labels(points @ rotation.T) == labels(points)


def test_the_usual_lattices_get_their_usual_shifts():
    mesh, shifts = choose_kmesh(one_atom("fcc"), 0.2)
    assert (mesh, set(shifts)) == ((6, 6, 6), {(0.5, 0.5, 0.5), (0.5, 0, 0), (0, 0.5, 0), (0, 0, 0.5)})
    assert choose_kmesh(one_atom("cubic"), 0.2)[1] == ((0.5, 0.5, 0.5),)
    assert choose_kmesh(one_atom("hexagonal"), 0.2)[1] == ((0, 0, 0.5),)


def test_a_skewed_choice_of_cell_costs_no_more_points():
    plain, skewed = (choose_kmesh(one_atom(name), 0.2) for name in ("fcc", "skewed fcc"))
    assert (skewed[0], len(skewed[1])) == (plain[0], len(plain[1]))


def test_a_long_cell_gets_fewer_points_along_its_axis_on_every_rung():
    lattice = np.array([[8.6, 0, 0], [-4.3, 4.3 * 3**0.5, 0], [0, 0, 13.2]])
    crystal = Crystal(lattice, ("Pb", "I", "I"), [[0, 0, 0], [1 / 3, 2 / 3, 0.265], [2 / 3, 1 / 3, 0.735]])
    assert all(mesh[2] < mesh[0] for mesh, _ in mesh_ladder(crystal, 0.9, 5000)[2:])
