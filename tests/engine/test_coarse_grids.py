"""What the solvers' coarser grid may cost."""

import numpy as np

from aiida_longwave.engine.execution.pipeline import run_stages
from aiida_longwave.engine.kernels.coarsening import coarse_box
from aiida_longwave.engine.pseudo import builtin_content, read_pseudopotential
from aiida_longwave.engine.response import first_order
from aiida_longwave.engine.runtime.context import Context
from aiida_longwave.engine.settings import Resources, Settings
from aiida_longwave.engine.system.crystal import Crystal


def test_with_a_vacuum_the_densities_lose_nothing_to_a_coarse_grid(compute, buckled, monkeypatch):
    choices = {"xc": "pbe", "ecut": 6.0, "kmesh": (1, 1, 1), "kshifts": [[0.5, 0.5, 0]], "response_tolerance": 2e-5}
    stages = {"ground_state": {}, "response": {"perturbations": ["displacement"]}}
    exact_boxes = []

    def coarse_for_the_response(context, box, tolerance):
        exact_boxes.append(box)
        return coarse_box(box, 1.45) if context.parents else box

    monkeypatch.setattr(Context, "coarsened", coarse_for_the_response)
    found = compute(buckled, stages, core=False, **choices)["force_constants"]
    monkeypatch.setattr(first_order, "box_for_densities", lambda _: exact_boxes[-1])
    assert abs(compute(buckled, stages, core=False, **choices)["force_constants"] - found).max() < 1e-6


def test_nor_do_they_in_a_crystal_with_voids():
    """On the grid that suffices elsewhere, this phonon is off by 70 times its size."""
    crystal = Crystal(5.25 * (1 - np.eye(3)), ("Cd", "He"), [[0, 0, 0], [0.5] * 3])
    pseudos = {symbol: read_pseudopotential(builtin_content(symbol, "pbesol"), symbol) for symbol in crystal.species}

    def phonon(tolerance):
        settings = Settings("pbesol", 30, (2, 2, 2), [[0.5] * 3], response_tolerance=tolerance)
        stages = {"ground_state": {}, "phonon": {"qpoint": [0.5, 0, 0], "loose": True}}
        return run_stages(crystal, pseudos, settings, stages, Resources(1))["phonon"].tensors["dynamical_matrix"]

    assert abs(phonon(5e-5) - phonon(1e-8)).max() < 2e-5


def test_small_changes_take_coarser_grids_and_lose_nothing(compute, crooked, monkeypatch):
    choices, stages = {"ecut": 16.0, "kmesh": (1, 1, 1), "response_tolerance": 3e-6}, ["quadrupoles"]
    grids_for, points = first_order.FirstOrder._grids, []

    def recorded(self, dtype, size):
        grids = grids_for(self, dtype, size)
        points.append((grids.local.box.points, grids.box.points))
        return grids

    monkeypatch.setattr(first_order.FirstOrder, "_grids", recorded)
    found = compute(crooked, stages, scf_tolerance=1e-7, **choices)
    assert all(last < first / 2 for first, last in zip(points[0], points[-1], strict=True))
    monkeypatch.setattr(first_order.FirstOrder, "_grids", lambda self, dtype, _: grids_for(self, dtype, 1.0))
    for name, tensor in compute(crooked, stages, scf_tolerance=1e-7, **choices).items():
        assert abs(found[name] - tensor).max() <= 1e-5 * abs(tensor).max(), name
