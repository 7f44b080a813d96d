"""Tensors belong to the crystal, not to the way in which it is written down."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from aiida_longwave.engine.execution.pipeline import run_stages
from aiida_longwave.engine.settings import Resources, Settings
from aiida_longwave.engine.system.crystal import Crystal

ATOM_AXES = {
    "displacement_potential_valence": [0],
    "displacement_potential_conduction": [0],
    "forces": [0],
    "valence_charges": [0],
    "born_charges": [0],
    "force_constants": [0, 2],
    "internal_strain": [0],
    "quadrupoles": [0],
    "polarization_moment": [0],
    "polarization_moment_magnetic": [0],
    "force_constant_moment": [0, 2],
    "flexoelectric_force_response": [0],
}
DIAMOND = Crystal(5.13 * (1 - np.eye(3)), ("Si", "Si"), [[0, 0, 0], [0.25, 0.25, 0.25]])


def assert_same(found, expected, relative=1e-6):
    assert found.keys() == expected.keys()
    for name, tensor in expected.items():
        assert_allclose(found[name], tensor, rtol=0, atol=relative * max(abs(tensor).max(), 1e-2), err_msg=name)


def transformed(tensors, rotation, order):
    result = {}
    for name, tensor in tensors.items():
        for axis in range(name == "flexoelectric_terms", tensor.ndim):
            if axis in ATOM_AXES.get(name, []):
                tensor = tensor.take(order, axis)
            else:
                tensor = np.moveaxis(np.tensordot(rotation, tensor, (1, axis)), 0, axis)
        result[name] = tensor
    return result


@pytest.fixture(scope="module")
def scalar(compute):
    """For changes that leave the spins alone."""
    return partial(compute, ecut=2.5, kmesh=(2, 2, 2), kshifts=[[0, 0, 0]])


@pytest.fixture(scope="module", params=[False, True], ids=["scalar", "spin-orbit"])
def run(request, scalar):
    return partial(scalar, spin_orbit=request.param)


@pytest.fixture(scope="module", params=["crooked", "wurtzite"])
def case(request, run):
    crystal = request.getfixturevalue(request.param)
    return crystal, run(crystal)


@pytest.mark.parametrize("hand", [1, -1])
def test_other_axes_another_order_and_atoms_outside_the_cell(run, case, hand):
    crystal, tensors = case
    rotation, order = hand * Rotation.random(random_state=3).as_matrix(), np.roll(np.arange(len(crystal)), 1)
    positions = crystal.reduced_positions[order] + np.random.default_rng(4).integers(-3, 4, (len(crystal), 3))
    other = Crystal(crystal.lattice @ rotation.T, tuple(crystal.symbols[atom] for atom in order), positions)
    assert_same(run(other), transformed(tensors, rotation, order))


def test_origin(scalar, crooked):
    """Only the xc grid stays behind, so it is made fine."""
    moved = Crystal(crooked.lattice, crooked.symbols, crooked.reduced_positions + np.random.default_rng(5).random(3))
    assert_same(*(scalar(crystal, fft_grid=(40, 40, 40)) for crystal in (moved, crooked)))


@pytest.mark.parametrize("grids", [(None, None), ((40, 64, 54), (40, 40, 40))])
def test_skewed_cell(scalar, crooked, grids):
    lattice = np.array([[1, 0, 0], [1, 1, 0], [0, -2, 1]]) @ crooked.lattice
    skewed = Crystal(lattice, crooked.symbols, crooked.positions @ np.linalg.inv(lattice))
    assert_same(scalar(skewed, fft_grid=grids[0]), scalar(crooked, fft_grid=grids[1]), 1e-6 if grids[0] else 1e-3)


@pytest.mark.parametrize(
    ("xc", "spin_orbit", "shift"), [("pbe", False, [0.5, 0, 0.25]), ("lda-pw92", True, [0, 0, 0.25])]
)
def test_symmetry_switched_off(scalar, wurtzite, xc, spin_orbit, shift):
    """On grids that have the crystal's symmetry, and meshes that lack it."""
    run = partial(scalar, spin_orbit=spin_orbit)
    for crystal, grid in [(wurtzite, (12, 12, 18)), (DIAMOND, (12, 12, 12))]:
        mesh = {"kmesh": (1, 1, 1), "kshifts": [shift] if crystal is wurtzite else [[0.25] * 3]}
        assert_same(*(run(crystal, xc=xc, fft_grid=grid, symmetry=on, **mesh) for on in (True, False)))


@pytest.mark.parametrize(
    ("qpoint", "field"),
    [([0.13, 0.13, 0.13], True), ([0.5, 0, 0.5], True), ([0.5, 0.25, 0.75], True), ([0.5] * 3, False)],
)
def test_phonons_with_symmetry_switched_off(run, qpoint, field):
    stages = {"ground_state": {}, "phonon": {"qpoint": qpoint, "macroscopic_field": field}}
    assert_same(*(run(DIAMOND, stages, fft_grid=(12, 12, 12), symmetry=on) for on in (True, False)))


def test_one_displacement_is_a_combination_of_all(run):
    options = [{"displacements": [[1, [1, 1, 1]], [1, [2, 2, 2]]]}, {}]
    stages = [{"ground_state": {}, "phonon": {"qpoint": [0.25] * 3} | extra} for extra in options]
    one, every = (run(DIAMOND, plan, fft_grid=(12, 12, 12))["density"] for plan in stages)
    assert_allclose(one, np.outer([1, 2], every[3:].sum(axis=0)), atol=1e-8)


def test_a_loose_phonon_takes_fewer_steps_to_the_same_matrix(crooked, pseudos):
    settings = Settings("lda-pw92", 4.0, (2, 2, 1))
    plans = ({"ground_state": {}, "phonon": {"qpoint": [0.5, 0, 0.1], "loose": loose}} for loose in (False, True))
    tight, loose = (run_stages(crooked, pseudos, settings, plan, Resources(1))["phonon"] for plan in plans)
    assert loose.diagnostics["hamiltonian_applications"] < 0.9 * tight.diagnostics["hamiltonian_applications"]
    for name, share in {"dynamical_matrix": 1e-6, "density": 1e-3}.items():
        assert_allclose(loose.tensors[name], tight.tensors[name], rtol=0, atol=share * abs(tight.tensors[name]).max())


def test_phonon_at_the_zone_boundary_equals_the_supercell(run, crooked):
    stages = {"ground_state": {}, "phonon": {"qpoint": [0.5, 0, 0]}}
    matrix = run(crooked, stages, kmesh=(2, 1, 1), kshifts=[[0.5] * 3], fft_grid=(12, 12, 12))["dynamical_matrix"]
    reduced = np.vstack([crooked.reduced_positions, crooked.reduced_positions + [1, 0, 0]])
    doubled = Crystal(crooked.lattice * [[2], [1], [1]], crooked.symbols * 2, reduced / [2, 1, 1])
    found = run(doubled, ["force_constants"], kmesh=(1, 1, 1), kshifts=[[0.5] * 3], fft_grid=(24, 12, 12))
    pattern = np.exp(1j * np.pi * reduced[:, 0])
    folded = np.einsum("k,kalb,l->kalb", pattern.conj(), found["force_constants"], pattern)[:2]
    assert_allclose(matrix, folded[:, :, :2] + folded[:, :, 2:], atol=1e-6)


def test_single_precision_on_forks_and_threads(run, case):
    crystal, tensors = case
    quick = run(crystal, resources=Resources(threads=16), scf_tolerance=2e-7, response_tolerance=3e-6)
    if run.keywords["spin_orbit"]:  # the valence top of a polar crystal is then a ring, with no one place
        ring = "displacement_potential_valence"
        assert_same({ring: quick.pop(ring)}, {ring: tensors[ring]}, 1e-3)
    assert_same(quick, {name: tensors[name] for name in quick}, 2e-4)
