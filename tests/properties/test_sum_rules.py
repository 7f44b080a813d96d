import numpy as np
import pytest

from aiida_longwave.properties.polar import rotatory_power
from aiida_longwave.properties.sum_rules import elastic_from_force_response, martin_piezoelectric, residuals
from aiida_longwave.properties.units import ATOMIC_UNIT_IN, SPEED_OF_LIGHT

# Tetragonal PbTiO3 from Royo and Stengel, Phys. Rev. X 9, 021050 (2019): Pb, Ti, O1, O2, O3.
PAPER_VOLUME = 1.046 * 7.275**3
PAPER_QUADRUPOLES = {
    (2, 0, 0): [2.264, -3.545, 2.884, -4.186, 0.406],
    (2, 1, 1): [2.264, -3.545, -4.186, 2.884, 0.406],
    (0, 2, 0): [-0.062, -3.799, 3.123, -1.115, -1.784],
    (1, 2, 1): [-0.062, -3.799, -1.115, 3.123, -1.784],
    (2, 2, 2): [1.240, -0.195, 2.027, 2.027, 6.653],
}


@pytest.fixture
def quadrupoles():
    tensor = np.zeros((5, 3, 3, 3))
    for (move, first, second), values in PAPER_QUADRUPOLES.items():
        tensor[:, move, first, second] = tensor[:, move, second, first] = values
    return tensor


def test_martins_formula_turns_the_papers_quadrupoles_into_its_coefficients(quadrupoles):
    piezoelectric = martin_piezoelectric(quadrupoles, PAPER_VOLUME) * ATOMIC_UNIT_IN["C/m^2"]
    # Rounding in the paper allows 5.3e-4 from the 15 quadrupoles in a sum, and 2.5e-4 from the volume.
    assert piezoelectric[[0, 2, 2], [0, 0, 2], [2, 0, 2]] == pytest.approx([0.1548, 0.3614, -0.8347], abs=7.8e-4)
    assert piezoelectric == pytest.approx(piezoelectric.swapaxes(1, 2))


def test_residuals_measure_what_is_off(quadrupoles):
    tensors = {
        "quadrupoles": 1.02 * quadrupoles,
        "piezoelectric_clamped": martin_piezoelectric(quadrupoles, PAPER_VOLUME),
        "born_charges": np.array([2.0 * np.eye(3), -2.3 * np.eye(3)]),
    }
    assert residuals(tensors, PAPER_VOLUME) == pytest.approx({"martin": 0.02, "charge_neutrality": 0.3})
    tensors["piezoelectric_clamped"] *= 1e-9
    assert "martin" not in residuals(tensors, PAPER_VOLUME)


def test_elastic_sum_rule_of_a_stressed_lattice_of_springs():
    """One atom a cell with a pair potential, for which both sides are sums over the bonds."""
    random = np.random.default_rng(2)
    bonds, slope, curvature = random.normal(size=(7, 3)), random.normal(size=7), random.normal(size=7)
    # E = Σ V(s) with s = R²/2, so that a Lagrangian strain changes s by R·η·R.
    stress = np.einsum("n,na,nb->ab", slope, bonds, bonds)
    elastic = np.einsum("n,na,ng,nb,nd->agbd", curvature, bonds, bonds, bonds, bonds)
    springs = np.einsum("n,na,nb->nab", curvature, bonds, bonds) + np.multiply.outer(slope, np.eye(3))
    bracket = np.einsum("nab,ng,nd->abgd", springs, bonds, bonds)
    type_two = np.einsum("abgd->agbd", bracket) + np.einsum("adbg->agbd", bracket) - bracket
    assert elastic_from_force_response(type_two[None], stress, 1.0) == pytest.approx(elastic)


def test_rotatory_power_is_that_of_the_circular_waves():
    activity, dielectric, frequency = np.zeros((3, 3, 3)), 2.4, 0.05
    activity[0, 1, 2], activity[1, 0, 2] = 0.02, -0.02
    permittivity = dielectric * np.eye(3) + 1j * np.sqrt(dielectric) * frequency / SPEED_OF_LIGHT * activity[:, :, 2]
    waves = np.array([[1, 1j, 0], [1, -1j, 0]]) / np.sqrt(2)
    indices = np.sqrt(np.einsum("wa,ab,wb->w", waves.conj(), permittivity, waves).real)
    field = np.exp(1j * indices * frequency / SPEED_OF_LIGHT) @ waves  # x-polarized light, one bohr further along z
    counterclockwise = np.arctan((field[1] / field[0]).real)
    assert rotatory_power(activity)[2, 2] * frequency**2 == pytest.approx(-counterclockwise, rel=1e-5)
