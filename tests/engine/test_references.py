"""Agreement with ABINIT 9.6.2.

abinit_references.json has its tensors, in the units of the result file, for four crystals with HGH potentials.
"""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from aiida_longwave import compute
from aiida_longwave.engine.bands import refinement
from aiida_longwave.engine.response import first_order
from aiida_longwave.engine.system.crystal import Crystal

REFERENCES = json.loads(Path(__file__).with_name("abinit_references.json").read_text())
# What ABINIT gives for tensors that vanish by symmetry, such as 6e-5 C/m² for the piezoelectric one of silicon.
NOISE = {"e bohr": 2e-5, "C/m^2": 1e-4, "Ha/bohr": 1e-6, "Ha/bohr^2": 1e-6, "Ha/bohr^3": 1e-8}


def assert_agrees(name):
    case, lines = REFERENCES[name], []
    result = compute(Crystal(**case["crystal"]), provenance=False, progress=lines.append, threads=1, **case["settings"])
    for tensor, expected in case["expected"].items():
        found = result["results"][tensor]
        allowed = 5e-5 * np.abs(expected).max() + NOISE.get(found["unit"], 1e-12)
        assert_allclose(found["value"], expected, rtol=0, atol=allowed, err_msg=tensor)
    return result, lines


@pytest.mark.parametrize("name", REFERENCES)
def test_built_in_table_against_abinit(name):
    result, lines = assert_agrees(name)
    assert not any("double" in line for line in lines)
    assert result["diagnostics"]["stages"]["response"]["iterations"] <= 12


def test_a_stall_in_single_precision_goes_on_in_double(monkeypatch):
    update, random = first_order.FirstOrderStates.update, np.random.default_rng(0)

    def noisy(self, grids, *rest):
        sums, local = update(self, grids, *rest), grids.local
        return sums | {"densities": sums["densities"] * (1 + (local.dtype == np.complex64) * 1e-3 * random.normal())}

    monkeypatch.setattr(first_order.FirstOrderStates, "update", noisy)
    monkeypatch.setattr(first_order, "_PATIENCE", 3)
    assert any("going on in double" in line for line in assert_agrees("si-small")[1])


def test_a_newton_step_that_stalls_gives_way_to_the_eigensolver(monkeypatch):
    monkeypatch.setattr(refinement, "_MOST_STEPS", 2)
    assert_agrees("si-small")


@pytest.mark.parametrize("case", ["gap-tm", "alp-pbe", "alp-core"])
def test_reference_case(shared, case):
    command = Path(sys.executable).with_name("aiida-longwave")
    check = [sys.executable, shared / "tools" / "check_case.py", shared / "cases" / case, "--command", command]
    done = subprocess.run(check, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_a_protocols_loose_solvers_keep_the_forces_on_a_hard_atom(shared):
    """With the first-order densities on the grid that suffices for H, silver's are off by 0.01 Ha."""
    crystal = Crystal(5.2 * (1 - np.eye(3)), ("Ag", "Cl"), [[0, 0, 0], [0.5, 0.5, 0.5]])
    choices = {"pseudo_dir": shared / "pseudos" / "dojo-pbesol", "properties": ["flexoelectric_force_response"]}
    choices |= {"ecut": 46, "kmesh": (1, 1, 1), "kshifts": [(0.5, 0.5, 0.5)], "provenance": False, "threads": 1}
    loose, tight = (
        compute(crystal, settings={"response_tolerance": tolerance}, **choices)["results"] for tolerance in (5e-5, 1e-6)
    )
    assert_allclose(*(results["flexoelectric_force_response"]["value"] for results in (loose, tight)), atol=1e-3)
