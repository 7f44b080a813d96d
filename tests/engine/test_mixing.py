"""The estimate of screening that guides the mixer."""

import numpy as np
import pytest

from aiida_longwave.engine.bands import mixing
from aiida_longwave.engine.execution.pipeline import run_stages
from aiida_longwave.engine.pseudo import builtin_content, read_pseudopotential
from aiida_longwave.engine.settings import Resources, Settings
from aiida_longwave.engine.system.crystal import Crystal

SETTINGS = Settings("lda-pw92", 5.0, (4, 4, 4), [[0.5] * 3])


@pytest.mark.parametrize("qpoint", [[0.005, 0, 0], [2.005, -1, 0]])
def test_a_long_wave_is_screened_about_as_the_dielectric_constant_says(silicon, pseudos, monkeypatch, qpoint):
    monkeypatch.setattr(mixing, "_POINTS_A_SAMPLE", 1)
    monkeypatch.setattr(mixing, "_MOST_SAMPLES", 32)  # so that the formula is tested, and not the luck of the draw
    found, polarization = [], mixing._polarization
    monkeypatch.setattr(mixing, "_polarization", lambda *given: found.append(polarization(*given)) or found[-1])
    stages = {
        "ground_state": {},
        "k_response": {"order": 1},
        "response": {"perturbations": ["field"]},
        "phonon": {"qpoint": qpoint, "loose": True, "displacements": [[0, [1, 0, 0]]]},
    }
    dielectric = run_stages(silicon, pseudos, SETTINGS, stages, Resources(1))["response"].tensors["dielectric"]
    estimate = 1 / np.linalg.inv(np.eye(len(found[-1])) + found[-1])[0, 0].real
    assert 0.5 < estimate / dielectric[0, 0] < 1.5


def test_the_estimate_saves_iterations_and_changes_no_result(monkeypatch):
    """A uniform gas describes tight ions and vacuum badly."""
    sheet = Crystal([[4.7, 0, 0], [-2.35, 2.35 * 3**0.5, 0], [0, 0, 14]], ("B", "N"), [[0, 0, 0], [1 / 3, 2 / 3, 0]])
    pseudos = {symbol: read_pseudopotential(builtin_content(symbol, "lda-pw92"), symbol) for symbol in sheet.species}
    settings = Settings("lda-pw92", 12.0, (2, 2, 1), scf_tolerance=1e-8, response_tolerance=1e-7)
    stages = {"ground_state": {"states_only": True}, "phonon": {"qpoint": [0.5, 0, 0]}}
    guided = run_stages(sheet, pseudos, settings, stages, Resources(1))
    monkeypatch.setattr(mixing, "_LONG_WAVES", 0.8)
    uniform = run_stages(sheet, pseudos, settings, stages, Resources(1))
    for stage in stages:
        assert guided[stage].diagnostics["iterations"] < uniform[stage].diagnostics["iterations"]
    found, expected = (run["phonon"].tensors["dynamical_matrix"] for run in (guided, uniform))
    assert found == pytest.approx(expected, abs=1e-7)
