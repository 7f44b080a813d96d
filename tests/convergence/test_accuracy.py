"""The search for a cutoff and a mesh, on tensors whose limits are known."""

import numpy as np
import pytest

from aiida_longwave.convergence.search import AccuracySearch

LENGTHS = [2, 3, 4, 5, 6, 8, 10, 12]


def searched(rate, cutoff_error, tolerance=0.02, left_out=None, **changes):
    """ε = 10, with a mesh error that falls as the sum rule does, times the length."""

    def tensors(cutoff, mesh):
        residual = np.exp(-rate * LENGTHS[mesh])
        error = 2 * LENGTHS[mesh] * residual + cutoff_error * 0.2**cutoff
        return {
            "dielectric": np.array([10 * (1 + error)]),
            "total_energy": np.array(1.0),
            "residual": np.array(residual),
        }

    def evaluate(found):
        return {name: found[name] for name in ("dielectric", "total_energy")}

    options = {"cutoffs": 5, "meshes": len(LENGTHS), "lengths": LENGTHS, "coarsest": 0, "first_candidate": 2} | changes
    search = AccuracySearch(
        tolerance, **options, evaluate=evaluate, targets=lambda _: ["dielectric"], roughness=lambda t: t["residual"]
    )
    computed = {}
    while points := search.next_points(computed):
        assert not set(points) & set(computed)
        computed |= {point: tensors(*point) for point in points if point != left_out}
    best = search.best(computed)
    assert best[1] >= search.first_candidate
    return best, abs(computed[best]["dielectric"][0] - 10), search.errors(computed, best)["dielectric"], computed


@pytest.mark.parametrize("rate", [0.8, 1.1, 1.6, 3.0])
@pytest.mark.parametrize("cutoff_error", [0.0, 0.003, 0.1])
def test_the_uncertainty_covers_the_error_and_meets_the_tolerance(rate, cutoff_error):
    _, error, bound, computed = searched(rate, cutoff_error)
    assert error <= bound.total <= 0.02 * bound.scale
    assert bound.total < max(5 * error, 0.05)
    assert len(computed) <= 9


def test_an_easy_crystal_stops_at_the_first_candidate():
    best, _, _, computed = searched(3.0, 0.001)
    assert best == (0, 2)
    assert len(computed) == 4


@pytest.mark.parametrize(("rate", "cutoff_error"), [(3.0, 0.001), (3.0, 0.1), (1.1, 0.003)])
def test_the_search_does_without_the_spare_pilot(rate, cutoff_error):
    _, error, bound, computed = searched(rate, cutoff_error, left_out=(0, 1))
    assert error <= bound.total <= 0.02 * bound.scale
    assert min(mesh for _, mesh in computed if mesh) == 2


def test_a_hard_crystal_ends_at_the_limits_and_knows_it():
    best, error, bound, _ = searched(0.45, 5.0)
    assert best == (3, len(LENGTHS) - 1)
    assert bound.total >= error > 0.2


def test_held_settings_are_not_varied():
    assert {cutoff for cutoff, _ in searched(1.1, 0.1, cutoffs=1)[3]} == {0}
    best, _, bound, _ = searched(1.1, 0.3, meshes=2, lengths=[], first_candidate=1)
    assert best == (2, 1)
    assert bound.mesh == 0
