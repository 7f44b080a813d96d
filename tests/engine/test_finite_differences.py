"""The derivatives of the energy against differences of it: LDA and GGA, core correction, spin-orbit coupling."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import sqrtm

from aiida_longwave.engine import model
from aiida_longwave.engine.kernels import basis
from aiida_longwave.engine.system.crystal import Crystal
from aiida_longwave.engine.system.sphere import miller_indices
from aiida_longwave.engine.terms import sheet

STEP = 1e-4
GRID = (15, 15, 15)
MOVE = np.random.default_rng(1).normal(size=(2, 3))
STRAIN = (lambda matrix: (matrix + matrix.T) / 2)(np.random.default_rng(2).normal(size=(3, 3)))


@pytest.fixture(
    scope="module", params=[{}, {"xc": "pbe"}, {"xc": "pbesol", "core": False}, {"spin_orbit": True}], ids=str
)
def run(request, compute):
    return partial(compute, fft_grid=GRID, **request.param)


@pytest.fixture(scope="module")
def analytic(run, crooked):
    return run(crooked)


def slope(pair, name):
    return (pair[0][name] - pair[1][name]) / (2 * STEP)


def without_mean(forces):
    return forces - forces.mean(axis=0)


def test_displacement(run, crooked, analytic):
    move = without_mean(MOVE)
    shift = move @ np.linalg.inv(crooked.lattice)
    crystals = [Crystal(crooked.lattice, crooked.symbols, crooked.reduced_positions + s * shift) for s in (STEP, -STEP)]
    pair = [run(crystal, ["forces"]) for crystal in crystals]
    assert slope(pair, "total_energy") == pytest.approx(-(analytic["forces"] * move).sum(), abs=1e-8)
    assert_allclose(slope(pair, "forces"), -without_mean(np.tensordot(analytic["force_constants"], move)), atol=1e-7)


def hold_plane_waves(at_rest, monkeypatch):
    def unstrained_waves(crystal, radius, centre):
        return miller_indices(at_rest, radius, centre @ crystal.lattice.T @ np.linalg.inv(at_rest.lattice.T))

    for module in (basis, model):
        monkeypatch.setattr(module, "miller_indices", unstrained_waves)


def strained_pair(run, at_rest, move=0 * MOVE):
    pair = []
    for step in (STEP, -STEP):
        stretch, shift = sqrtm(np.eye(3) + 2 * step * STRAIN), step * move @ np.linalg.inv(at_rest.lattice)
        crystal = Crystal(at_rest.lattice @ stretch, at_rest.symbols, at_rest.reduced_positions + shift)
        found, back = run(crystal, ["forces"]), np.linalg.inv(stretch)
        pair.append(found | {"lagrangian": back @ found["stress"] @ back * crystal.volume / at_rest.volume})
    return pair


def test_strain(run, crooked, analytic, monkeypatch):
    hold_plane_waves(crooked, monkeypatch)
    pair = strained_pair(run, crooked)
    assert slope(pair, "total_energy") == pytest.approx(crooked.volume * (analytic["stress"] * STRAIN).sum(), abs=1e-6)
    assert_allclose(slope(pair, "lagrangian"), np.tensordot(analytic["elastic_clamped"], STRAIN), atol=2e-8)
    assert_allclose(slope(pair, "forces"), without_mean(np.tensordot(analytic["internal_strain"], STRAIN)), atol=1e-6)


def test_a_sheet_with_a_dipole(compute, buckled, monkeypatch):
    """The energy is stationary in the layer's dipole, and the second derivatives are those with that held."""

    def run(crystal, tensors):
        """At this cutoff some electrons reach the layer, so it matters that a strain stretches it."""
        monkeypatch.setattr(sheet, "_LAYER_WIDTH", stretch(crystal))
        return compute(crystal, tensors, ecut=2.5, fft_grid=(12, 12, 30))

    def stretch(crystal):
        return np.linalg.norm(buckled.reciprocal[2]) / np.linalg.norm(crystal.reciprocal[2])

    analytic, move = run(buckled, ["internal_strain"]), without_mean(MOVE)
    hold_plane_waves(buckled, monkeypatch)
    pair = strained_pair(run, buckled, move)
    expected = buckled.volume * (analytic["stress"] * STRAIN).sum() - (analytic["forces"] * move).sum()
    assert slope(pair, "total_energy") == pytest.approx(expected, abs=1e-6)

    assert abs(analytic["sheet_dipole"][2]) > 0.1
    monkeypatch.setattr(sheet.DipoleLayer, "dipole", lambda *_: analytic["sheet_dipole"][2] * sheet._LAYER_WIDTH)
    pair = strained_pair(run, buckled, move)
    by_strain = np.tensordot(analytic["elastic_clamped"], STRAIN)
    by_moves = np.tensordot(move, analytic["internal_strain"]) / buckled.volume
    forces = np.tensordot(analytic["internal_strain"], STRAIN) - np.tensordot(analytic["force_constants"], move)
    pulled = np.einsum("ka,kb->ab", analytic["forces"], move)
    assert_allclose(slope(pair, "forces"), without_mean(forces), atol=1e-6)
    assert_allclose(
        slope(pair, "lagrangian"), by_strain - by_moves - (pulled + pulled.T) / 2 / buckled.volume, atol=2e-8
    )


@pytest.fixture(scope="module")
def small_q(run, crooked):
    """Phonons at a small q and at its opposite, with the plane waves held fixed and the field dropped."""
    q = 1e-3 * np.array([0.48, -0.6, 0.64])
    stages = [
        {"qpoint": crooked.lattice @ (sign * q) / (2 * np.pi), "macroscopic_field": False, "fixed_basis": True}
        for sign in (1, -1)
    ]
    return q, [run(crooked, {"ground_state": {}, "phonon": options}) for options in stages]


def test_the_f_sum_rule_gives_the_excess_charge(run, crooked):
    """On a fine grid, since the rule needs the crystal to be free to move."""
    found = run(crooked, ["born_charges"], fft_grid=(40, 40, 40))
    assert abs(found["excess_charge"]).max() > 0.1
    assert_allclose(found["excess_charge"], found["born_charges"].sum(axis=0), atol=1e-4)


def test_force_constant_moment(small_q, analytic):
    q, (plus, minus) = small_q
    assert_allclose((plus["dynamical_matrix"] + minus["dynamical_matrix"]) / 2, analytic["force_constants"], atol=2e-4)
    expected = analytic["force_constant_moment"] @ q
    found = 1j * (plus["dynamical_matrix"] - minus["dynamical_matrix"]) / 2
    assert_allclose(found.real, expected, atol=1e-4 * abs(expected).max())


def test_born_charges_and_quadrupoles(small_q, crooked, analytic):
    """The charge of a phonon is −i q·Z* − ½ q·Q·q + …"""
    q, (plus, _) = small_q
    electrons = plus["density"][:, ~plus["miller"].any(axis=1)].reshape(2, 3)
    charge = -1j * np.outer(analytic["valence_charges"], q) - crooked.volume * electrons
    for found, expected in [
        (charge.imag, -analytic["born_charges"] @ q),
        (charge.real, -analytic["quadrupoles"] @ q @ q / 2),
    ]:
        assert_allclose(found, expected, atol=3e-4 * abs(expected).max())
