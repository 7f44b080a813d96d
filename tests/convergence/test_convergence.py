import numpy as np
import pytest

from aiida_longwave.convergence.scan import Ladders
from aiida_longwave.convergence.study import ConvergenceStudy, best_point
from aiida_longwave.engine.errors import InputError
from aiida_longwave.engine.settings import Settings
from aiida_longwave.properties.catalogue import PROPERTIES
from aiida_longwave.properties.record import FLOORS as SMALLEST_SCALE

SETTINGS = Settings("pbe", 10, (6, 6, 2))
LIMIT = 13.0
# The relative error at rung i of the cutoff and rung j of the mesh.
ERRORS = {
    "fast": lambda i, j: 0.05 * 0.2**i + 0.3 * 0.25**j,
    "slow": lambda i, j: 0.04 * 0.7**i + 0.02 * 0.7**j,
    "opposed": lambda i, j: 0.1 * 0.5**i - 0.1 * 0.5**j,
    "oscillating": lambda i, j: 0.05 * (-0.5) ** i + 0.2 * (-0.4) ** j,
    "turning point": lambda i, j: [0.2, 0.03, 0.0299, 0.004, 0.001, 0, 0, 0, 0, 0, 0, 0][j] + 0.01 * 0.1**i,
    "seen only together": lambda i, j: 0.1 * 0.3 ** min(i, j),
}


def climb(study, error, at_once=8):
    computed = {}
    while points := study.next_points(computed):
        assert not computed.keys() & points
        computed |= {point: {"quadrupoles": np.array([LIMIT * (1 + error(*point)), 0])} for point in points[:at_once]}
    return computed


@pytest.mark.parametrize("at_once", [1, 8])
@pytest.mark.parametrize("shape", ERRORS)
def test_the_uncertainty_covers_the_error(shape, at_once):
    study = ConvergenceStudy(["quadrupoles"], 0.02, (12, 12))
    computed = climb(study, ERRORS[shape], at_once)
    error = abs(computed[best_point(computed)]["quadrupoles"][0] - LIMIT)
    uncertainty = study.uncertainties(computed)["quadrupoles"]
    assert error <= uncertainty * (1 + 1e-9)
    assert uncertainty <= 0.0205 * LIMIT


def test_only_the_setting_that_matters_is_raised():
    computed = climb(ConvergenceStudy(["quadrupoles"], 0.01, (9, 9)), lambda i, j: 0.5**j)
    assert best_point(computed) == (2, 7)


def test_at_the_limit_the_best_point_is_computed_and_stays_uncertain():
    study = ConvergenceStudy(["quadrupoles"], 0.001, (3, 4))
    computed = climb(study, ERRORS["slow"])
    assert best_point(computed) == (2, 3)
    assert study.uncertainties(computed)["quadrupoles"] > 0.01 * LIMIT


def test_a_tensor_that_tends_to_zero_converges():
    study = ConvergenceStudy(["quadrupoles"], 0.01, (9, 9))
    assert best_point(climb(study, lambda i, j: -1 + 1e-6 * 0.5**j)) == (2, 2)
    assert {entry.unit for entry in PROPERTIES.values()} == set(SMALLEST_SCALE)


def test_ladders_rise_in_every_direction():
    ladders = Ladders.of({"max_ecut": 22, "max_kmesh": 12}, SETTINGS)
    assert ladders == Ladders([10, 13, 17, 22], [[6, 6, 2], [8, 8, 3], [10, 10, 4], [12, 12, 5]], (3, 3))


def test_lists_are_sorted_and_computed_whole():
    ladders = Ladders.of({"cutoffs": [20, 8, 12, 8.0, 30], "kmeshes": [[4, 4, 4]]}, SETTINGS)
    assert ladders == Ladders([8, 12, 20, 30], [[4, 4, 4]], (4, 1))


@pytest.mark.parametrize(
    "scan",
    [
        {"cutoffs": []},
        {"cutoffs": [10, -1]},
        {"kmeshes": [4, 6]},
        {"max_ecut": 11},
        {"max_kmesh": "many"},
        {"cutoffs": [10, 20], "max_ecut": 15},
        {"cutoffs": [10], "kmeshes": [[2, 2, 2]]},
        {"meshes": [[2, 2, 2]]},
    ],
)
def test_an_unusable_scan_is_refused(scan):
    with pytest.raises(InputError):
        Ladders.of(scan, SETTINGS)
