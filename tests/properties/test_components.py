import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from aiida_longwave.properties.components import cube_axes, in_axes, independent_components

TURN = Rotation.from_rotvec([0.3, -0.2, 0.25]).as_matrix()


def point_group(name):
    if name == "Td":
        tetrahedral = point_group("T")
        return np.concatenate([tetrahedral, tetrahedral[:, [1, 0, 2]]])
    if name == "Oh":
        return np.concatenate([point_group("O"), -point_group("O")])
    if name == "C6v":
        return np.concatenate([point_group("C6"), point_group("C6") * [1, -1, 1]])
    return Rotation.create_group(name).as_matrix()


# Counts of the elastic and piezoelectric constants as in any table of crystal classes; 54 is 9 × 6.
@pytest.mark.parametrize(
    ("name", "counts"),
    [
        ("C1", (21, 18, 54)),
        ("D3", (6, 2, 10)),
        ("C6v", (5, 3, 7)),
        ("T", (3, 1, 5)),
        ("Td", (3, 1, 3)),
        ("Oh", (3, 0, 3)),
    ],
)
@pytest.mark.parametrize("turn", [np.eye(3), TURN])
def test_number_of_independent_components(name, counts, turn):
    rotations = turn @ point_group(name) @ turn.T
    kinds = ("elastic", "piezoelectric", "flexoelectric")
    assert tuple(len(independent_components(rotations, kind)) for kind in kinds) == counts


def test_cubic_components_are_the_usual_ones():
    assert independent_components(point_group("Oh"), "flexoelectric") == [(0, 0, 0, 0), (0, 0, 1, 1), (0, 1, 0, 1)]
    assert independent_components(point_group("Td"), "piezoelectric") == [(0, 1, 2)]


@pytest.mark.parametrize("name", ["T", "Td", "Oh"])
def test_the_cube_is_found_however_it_is_turned(name):
    assert cube_axes(point_group(name)) == pytest.approx(np.eye(3))
    assert cube_axes(TURN @ point_group(name) @ TURN.T) == pytest.approx(TURN.T)


@pytest.mark.parametrize("name", ["C1", "D3", "D4", "C6v"])
def test_other_crystals_have_no_cube(name):
    assert cube_axes(point_group(name)) is None


def test_in_axes_leaves_the_atom_index():
    tensor = np.random.default_rng(0).normal(size=(2, 3, 3))
    assert in_axes(tensor, TURN, 2) == pytest.approx(TURN @ tensor @ TURN.T)
