"""Spin-orbit coupling with a heavy atom. The tests of derivatives and of invariance run with it too."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from aiida_longwave import compute
from aiida_longwave.engine.errors import PseudopotentialError
from aiida_longwave.engine.execution.pipeline import run_stages
from aiida_longwave.engine.plan import TENSORS, plan_stages
from aiida_longwave.engine.settings import Resources, Settings
from aiida_longwave.engine.system.crystal import Crystal
from aiida_longwave.engine.terms.spin import spin_orbit_matrix
from aiida_longwave.io.result_file import result_values
from aiida_longwave.reports.text import render_report

FCC = (1 - np.eye(3)) / 2
ALSB = Crystal(11.5 * FCC, ("Al", "Sb"), [[0, 0, 0], [0.25, 0.25, 0.25]])
FOUR_SHIFTS = [(0.5, 0.5, 0.5), (0.5, 0, 0), (0, 0.5, 0), (0, 0, 0.5)]
QUICK = {"provenance": False, "threads": 1, "ecut": 5, "kmesh": (2, 2, 2), "kshifts": FOUR_SHIFTS}


@pytest.mark.parametrize("l", [1, 2, 3])
def test_l_dot_s_has_the_levels_of_both_j(l):
    expected = [-(l + 1) / 2] * (2 * l) + [l / 2] * (2 * l + 2)
    assert_allclose(np.linalg.eigvalsh(spin_orbit_matrix(l)), expected, atol=1e-12)


@pytest.mark.parametrize("name", ["crooked", "wurtzite"])
def test_no_coupling_gives_the_scalar_run(request, pseudos, name):
    crystal, tensors = request.getfixturevalue(name), []
    off = {
        symbol: replace(pseudo, spin_orbit=tuple(replace(c, couplings=0 * c.couplings) for c in pseudo.spin_orbit))
        for symbol, pseudo in pseudos.items()
    }
    for spin_orbit, used in [(False, pseudos), (True, off), (True, pseudos)][: 3 if name == "crooked" else 2]:
        settings = Settings("pbe", 2.5, (2, 1, 1), [[0.5] * 3], None, True, 1e-10, 1e-9, spin_orbit=spin_orbit)
        stages = run_stages(crystal, used, settings, plan_stages(TENSORS), Resources(threads=1))
        tensors.append({key: value for stage in stages.values() for key, value in stage.tensors.items()})
    scalar, uncoupled, *others = tensors
    for key, tensor in scalar.items():
        assert_allclose(uncoupled[key], tensor, rtol=0, atol=1e-6 * max(abs(tensor).max(), 1e-2), err_msg=key)
    for coupled in others:
        assert abs(coupled["quadrupoles"] - scalar["quadrupoles"]).max() > 1e-3 * abs(scalar["quadrupoles"]).max()


def test_the_sum_rules_hold_on_a_dense_mesh():
    result = compute(ALSB, spin_orbit=True, **QUICK | {"ecut": 12, "kmesh": (6, 6, 6)})
    assert result["diagnostics"]["residuals"]["martin"] < 2e-3
    assert result["diagnostics"]["residuals"]["elastic"] < 1e-2
    assert "with spin-orbit" in render_report(result)
    assert any("Zeeman" in text for text in result["warnings"])


def test_the_coupling_narrows_the_gap_and_a_scalar_run_suggests_it():
    """The top of AlSb's valence band rises by a third of its splitting, which is about 0.7 eV."""
    scalar, coupled = (compute(ALSB, spin_orbit=on, properties=["dielectric"], **QUICK) for on in (False, True))
    assert scalar["diagnostics"]["gap_ev"] - coupled["diagnostics"]["gap_ev"] == pytest.approx(0.23, abs=0.05)
    assert any("--spin-orbit" in text for text in scalar["warnings"])
    assert not any("--spin-orbit" in text or "Zeeman" in text for text in coupled["warnings"])


def test_without_a_relativistic_file_it_is_an_error():
    with pytest.raises(PseudopotentialError, match="fully relativistic"):
        compute(Crystal(7.6 * FCC, ("Li", "H"), [[0, 0, 0], [0.5] * 3]), spin_orbit=True, **QUICK)


def test_a_job_gives_what_one_process_does(profile):
    choices = QUICK | {"spin_orbit": True, "ecut": 4, "properties": ["total_energy"]}
    here, stored = (compute(ALSB, **choices | {"provenance": recorded}) for recorded in (False, True))
    assert stored["settings"]["spin_orbit"]
    assert stored["diagnostics"]["stages"]["ground_state"]["bands"] == 8
    assert_allclose(*(result["results"]["total_energy"]["value"] for result in (here, stored)), atol=1e-6)


@pytest.mark.parametrize("kind", ["upf", "psp8"])
def test_against_ph_x(shared, kind):
    """Quantum ESPRESSO 6.7 with PseudoDojo's UPF files and tr2_ph = 1e-17. At 1e-14 it is 0.3% off in Φ."""
    files = {"Al": shared / "pseudos" / f"Al.lda-fr.{kind}", "Sb": shared / "pseudos" / f"Sb-d.lda-fr.{kind}"}
    settings = QUICK | {"ecut": 20, "fft_grid": (36, 36, 36), "kshifts": FOUR_SHIFTS[:1], "pseudos": files}
    found = result_values(compute(ALSB, spin_orbit=True, properties=["born_charges"], **settings))
    assert found["dielectric"][0, 0] == pytest.approx(20.74886, rel=1e-4)
    assert_allclose(found["born_charges"][:, 0, 0], [1.552396, -2.838519], rtol=1e-4)
    assert_allclose(found["force_constants"][:, 0, :, 0], [[0.085812, -0.085807], [-0.085807, 0.085804]], rtol=2e-4)
