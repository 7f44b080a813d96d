"""Unfolding, on a model charge whose moments are known: Gaussians around the displaced atom."""

from itertools import permutations

import numpy as np
import pytest

from aiida_longwave.engine.errors import InputError
from aiida_longwave.engine.system.crystal import Crystal
from aiida_longwave.properties.checks import check_unfolding, require_piezoelectric, require_quadrupoles
from aiida_longwave.properties.unfolding import choose_plane, primitive_miller, unfold

DIELECTRIC, ION, BORN, QUADRUPOLE = 10.0, 3.0, 2.0, 12.0


@pytest.fixture
def values():
    quadrupoles = np.zeros((2, 3, 3, 3))
    for index in permutations(range(3)):
        quadrupoles[:, *index] = 5.0, -QUADRUPOLE
    born_charges = np.multiply.outer([-BORN, BORN], np.eye(3))
    return {"dielectric": DIELECTRIC * np.eye(3), "born_charges": born_charges, "quadrupoles": quadrupoles}


def model_charge(plane, count, width=2.0, ion=ION, quadrupole=QUADRUPOLE):
    along = plane.displacement @ plane.normal
    dipole, second_moment = (BORN / DIELECTRIC - ion) * along, -quadrupole * 2 / np.sqrt(3) / DIELECTRIC * along
    miller = np.vstack([np.outer(np.arange(-6, 7), plane.miller), [[1, 2, 0]]])  # the last is off the line
    responses = []
    for qpoint in plane.qpoints(count):
        k = (miller + qpoint) @ plane.crystal.reciprocal @ plane.normal
        charge = (-1j * k * dipole - k**2 * second_moment / 2) * np.exp(-((k * width) ** 2) / 2)
        phases = np.exp(-2j * np.pi * miller @ plane.crystal.reduced_positions[plane.atom])
        responses.append((miller, -charge * phases / plane.crystal.volume))
    return unfold(plane, responses)


def test_the_default_plane_of_zincblende_is_111_in_any_cell(aluminium_phosphide, values):
    skew = np.array([[1, 0, 0], [3, 1, 0], [0, -2, 1]])
    lattice = skew @ aluminium_phosphide.lattice
    skewed = Crystal(lattice, aluminium_phosphide.symbols, aluminium_phosphide.positions @ np.linalg.inv(lattice))
    for crystal in (aluminium_phosphide, skewed):
        plane = choose_plane(crystal, values["quadrupoles"])
        assert plane.atom == 1
        assert abs(plane.normal) == pytest.approx([3**-0.5] * 3)
        assert plane.displacement == pytest.approx(plane.normal)
        assert plane.spacing == pytest.approx(10.3 / np.sqrt(3))


def test_the_moments_of_a_known_charge(aluminium_phosphide, values):
    plane = choose_plane(aluminium_phosphide, values["quadrupoles"], np.array([1, 1, 1]))
    verdict = check_unfolding(values, plane, model_charge(plane, 6), ION, 1e-6)
    assert verdict["passed"]
    assert verdict["dipole"] == pytest.approx(BORN / DIELECTRIC - ION)
    assert verdict["components"][0][1] == pytest.approx(-QUADRUPOLE * 2 / np.sqrt(3))


@pytest.mark.parametrize(
    ("corruption", "reason"),
    [({"quadrupole": 1.02 * QUADRUPOLE}, "differ"), ({"ion": 1.02 * ION}, "dipole"), ({"width": 9.0}, "not decayed")],
)
def test_each_condition_can_fail(aluminium_phosphide, values, corruption, reason):
    plane = choose_plane(aluminium_phosphide, values["quadrupoles"], np.array([1, 1, 1]))
    verdict = check_unfolding(values, plane, model_charge(plane, 6, **corruption), ION, 0.01)
    assert not verdict["passed"]
    assert reason in " ".join(verdict["failures"])


def test_a_check_that_could_not_fail_is_refused(silicon, values):
    with pytest.raises(InputError, match="along the normal"):
        choose_plane(silicon, values["quadrupoles"], primitive_miller(silicon, np.array([0, 0, 1.0])))
    with pytest.raises(InputError, match="vanishes by symmetry"):
        require_quadrupoles(Crystal(silicon.lattice, ("Mg", "O"), [[0, 0, 0], [0.5] * 3]))
    with pytest.raises(InputError, match="no piezoelectric"):
        require_piezoelectric(silicon)
