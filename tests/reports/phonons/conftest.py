"""Phonons runs without AiiDA, at settings that compare programs and not materials."""

from functools import cache

import numpy as np
import pytest

from aiida_longwave import compute
from aiida_longwave.convergence.qmesh import NextQpoints
from aiida_longwave.engine.execution.pipeline import run_stages
from aiida_longwave.engine.settings import Resources
from aiida_longwave.engine.system.crystal import Crystal
from aiida_longwave.io.choices import Choices
from aiida_longwave.io.phonons import with_bands, with_matrices
from aiida_longwave.io.plan import make_plan
from aiida_longwave.launch.phonons import compute_step
from aiida_longwave.properties.phonons.qmesh import QMesh

HEXAGONAL = np.array([[1, 0, 0], [-0.5, 0.75**0.5, 0], [0, 0, 1]])
TINY = {"ecut": 3.0, "kmesh": (2, 2, 2), "kshifts": [(0.5, 0.5, 0.5)], "threads": 1}
CASES = {
    "cubic": (Crystal(5.15 * (1 - np.eye(3)), ("Al", "P"), [[0, 0, 0], [0.25] * 3]), (3, 3, 3), TINY),
    "left-handed triclinic": (
        Crystal([[5.3, -0.1, 4.9], [0.2, 5.0, 5.2], [4.9, 5.2, 0.3]], ("Al", "P"), [[0, 0.02, 0], [0.24, 0.27, 0.26]]),
        (3, 2, 2),
        TINY,
    ),
    "sheet": (
        Crystal(HEXAGONAL * [6.2, 6.2, 15], ("P", "P"), [[1 / 3, 2 / 3, 0.078], [2 / 3, 1 / 3, -0.078]]),
        (3, 3, 1),
        TINY | {"kshifts": None, "kmesh": (3, 3, 1)},
    ),
    "screw axis": (
        Crystal(HEXAGONAL * [8.25, 8.25, 9.36], ("Se",) * 3, [[0.22, 0, 1 / 3], [0, 0.22, 2 / 3], [0.78, 0.78, 0]]),
        (2, 2, 3),
        TINY | {"kshifts": [(0, 0, 0.5)], "kmesh": (2, 2, 1)},
    ),
}


@pytest.fixture(scope="session")
def direct():
    """The tensors of the phonon stage for one of the cases."""

    def run(case, qpoint, **options):
        crystal, _, choices = CASES[case]
        job, stages = (
            make_plan(crystal, Choices(**choices)),
            {"ground_state": {}, "phonon": {"qpoint": qpoint} | options},
        )
        return run_stages(job.structure.computed, job.pseudos, job.settings, stages, Resources(1))["phonon"].tensors

    return run


@pytest.fixture(scope="session")
def phonons_run(direct):
    """The result file of one of the cases. It is shared, so leave it as it is."""

    @cache
    def run(case):
        crystal, qmesh, choices = CASES[case]
        qpoints = QMesh(crystal, qmesh).irreducible()[0][1:].tolist()
        result, step = (
            compute(crystal, provenance=False, **choices),
            NextQpoints(choices["ecut"], [*map(tuple, qpoints)], ""),
        )
        matrices = compute_step(result, make_plan(crystal, Choices(**choices)), step)
        return with_bands(with_matrices(result, qmesh, qpoints, list(matrices.values())), "quadrupole")

    return run
