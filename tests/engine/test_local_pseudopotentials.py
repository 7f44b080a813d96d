"""Crystals in which some atoms, or all, have no separable projectors."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from aiida_longwave.engine.execution.pipeline import run_stages
from aiida_longwave.engine.plan import TENSORS, plan_stages
from aiida_longwave.engine.pseudo import builtin_content, read_pseudopotential
from aiida_longwave.engine.pseudo.base import Channel
from aiida_longwave.engine.pseudo.radial import GaussianSeries
from aiida_longwave.engine.settings import Resources, Settings
from aiida_longwave.engine.system.crystal import Crystal

STAGES = plan_stages(TENSORS) | {"phonon": {"qpoint": [0.25, 0, 0.1]}}
TIGHT = {"scf_tolerance": 1e-11, "response_tolerance": 1e-8}
FCC = 1 - np.eye(3)
IDLE = Channel(1, (GaussianSeries(0.6, (1.0,)),), np.array([[1e-12]]))


@pytest.mark.parametrize(
    ("crystal", "spin_orbit"),
    [
        (Crystal(3.8 * FCC, ("Li", "H"), [[0, 0, 0], [0.46, 0.46, 0.46]]), False),
        (Crystal(4.6 * np.eye(3), ("He",), [[0, 0, 0]]), False),
        (Crystal(5.5 * FCC, ("H", "I"), [[0, 0, 0], [0.16, 0.16, 0.16]]), True),
    ],
    ids=["LiH", "He", "HI"],
)
def test_no_projectors_act_as_ones_of_no_strength(crystal, spin_orbit):
    pseudos = {
        s: read_pseudopotential(builtin_content(s, "lda-pw92", spin_orbit=spin_orbit), s) for s in crystal.species
    }
    assert not pseudos[crystal.symbols[0]].channels
    padded = {symbol: replace(pseudo, channels=pseudo.channels or (IDLE,)) for symbol, pseudo in pseudos.items()}
    settings = Settings("lda-pw92", 3.0 if spin_orbit else 6.0, (1, 1, 2), [[0.5] * 3], spin_orbit=spin_orbit, **TIGHT)
    found, expected = (run_stages(crystal, used, settings, STAGES, Resources(threads=1)) for used in (pseudos, padded))
    for stage in STAGES:
        for name, tensor in expected[stage].tensors.items():
            assert_allclose(found[stage].tensors[name], tensor, atol=1e-5 * abs(tensor).max() + 1e-8, err_msg=name)
