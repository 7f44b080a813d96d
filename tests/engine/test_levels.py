"""The band edges against a scan of the zone, and the deformation potentials against differences of the levels."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from aiida_longwave.engine import model as model_module
from aiida_longwave.engine.bands import edges
from aiida_longwave.engine.bands.valley import EDGES, Valley
from aiida_longwave.engine.carriers.fine_mesh import in_first_zone
from aiida_longwave.engine.errors import NoGap
from aiida_longwave.engine.execution.pipeline import launch
from aiida_longwave.engine.kernels import basis as basis_module
from aiida_longwave.engine.kernels.hamiltonian import Hamiltonian, LocalPotential
from aiida_longwave.engine.model import Model
from aiida_longwave.engine.pseudo import builtin_content, read_pseudopotential
from aiida_longwave.engine.runtime.context import Context
from aiida_longwave.engine.runtime.runtime import Runtime
from aiida_longwave.engine.runtime.storage import StageData
from aiida_longwave.engine.settings import Resources, Settings
from aiida_longwave.engine.system.crystal import Crystal
from aiida_longwave.engine.system.kpoints import band_edge_probes
from aiida_longwave.engine.system.sphere import miller_indices
from aiida_longwave.engine.system.symmetry import SpaceGroup
from aiida_longwave.engine.terms.sheet import DipoleLayer

STEP = 1e-4
TIGHT = {"scf_tolerance": 1e-10, "response_tolerance": 1e-8}
MOVE = np.random.default_rng(1).normal(size=(2, 3))
STRAIN = (lambda matrix: (matrix + matrix.T) / 2)(np.random.default_rng(2).normal(size=(3, 3)))


def run(crystal, pseudos, settings, perturbations=(), forget=()):
    """The model, the potential of its ground state, and the result of each stage."""
    model, ground = Model(crystal, pseudos, settings), StageData()
    stages = {"ground_state": {}} | ({"response": {"perturbations": perturbations}} if perturbations else {})

    def work(pipeline):
        results = [pipeline.run("ground_state", {}, ground)]
        for name in forget:
            del ground.arrays[name]
        return results + [pipeline.run("response", {"ground_state": ground}, StageData()) for _ in perturbations[:1]]

    results = launch(work, model, stages, Resources(threads=1))
    return model, ground.arrays["potential"], *results


def bands_at(model, potential, reduced):
    """By dense diagonalization."""
    k = np.array(reduced) @ model.given_crystal.reciprocal
    basis = model.basis_at(k[None])
    hamiltonian = Hamiltonian(basis[0], LocalPotential(basis.box, model.sphere, potential, np.complex128))
    return np.linalg.eigvalsh(hamiltonian.lowest_block(len(hamiltonian.kinetic)))


def builtin(*symbols):
    return {symbol: read_pseudopotential(builtin_content(symbol, "lda-pw92"), symbol) for symbol in symbols}


@pytest.mark.parametrize(("xc", "sheet"), [("lda-pw92", False), ("pbe", True)])
def test_deformation_potentials_are_the_slopes_of_the_levels(crooked, buckled, pseudos, monkeypatch, xc, sheet):
    crystal, grid = (buckled, (12, 12, 30)) if sheet else (crooked, (15, 15, 15))
    settings = Settings(xc, 2.5, (2, 1, 1), [[0.5, 0.5, 0]], grid, **TIGHT)
    *_, at_rest, response = run(crystal, pseudos, settings, ["displacement", "strain"])
    if sheet:  # a response holds the dipole layer fixed
        monkeypatch.setattr(DipoleLayer, "dipole", lambda *_: at_rest.tensors["sheet_dipole"][2])
    edges = response.diagnostics["band_edges"]

    def unstrained_waves(strained, radius, centre):
        return miller_indices(crystal, radius, centre @ strained.lattice.T @ np.linalg.inv(crystal.lattice.T))

    def levels(step):
        positions = crystal.reduced_positions + step * move @ np.linalg.inv(crystal.lattice)
        moved = Crystal(crystal.lattice @ (np.eye(3) + step * strain), crystal.symbols, positions)
        model, potential, ground = run(moved, pseudos, settings)
        found = [bands_at(model, potential, edges[name]["k_reduced"])[3 + side] for side, name in enumerate(edges)]
        return np.array(found + [ground.diagnostics.get("vacuum_level")] * sheet)

    for module in (basis_module, model_module):
        monkeypatch.setattr(module, "miller_indices", unstrained_waves)
    move, strain = MOVE - MOVE.mean(axis=0), STRAIN * np.outer(*[[1, 1, not sheet]] * 2)
    analytic = [
        (response.tensors[f"deformation_potential_{level}"] * strain).sum()
        + (response.tensors[f"displacement_potential_{level}"] * move).sum()
        for level in [*edges] + ["vacuum"] * sheet
    ]
    assert abs(np.array(analytic)).min() > 1e-3
    assert_allclose((levels(STEP) - levels(-STEP)) / (2 * STEP), analytic, rtol=0, atol=1e-5)


@pytest.fixture(scope="module")
def silicon_stages(silicon):
    return run(silicon, builtin("Si"), Settings("lda-pw92", 12, (2, 2, 2), [[0.5] * 3]), ["strain"])


def test_the_conduction_minimum_of_silicon_lies_short_of_the_zone_face(silicon_stages):
    model, potential, ground, response = silicon_stages
    fractions = [0.8, 0.83, 0.85, 0.87, 0.9, 1]
    scan = [bands_at(model, potential, [0, x / 2, x / 2])[4] for x in fractions]
    assert ground.diagnostics["gap"] == pytest.approx(min(scan) - bands_at(model, potential, [0, 0, 0])[3], abs=2e-4)
    assert scan[-1] - min(scan) > 2e-3
    for stage in (ground, response):
        edges = stage.diagnostics["band_edges"]
        assert edges["valence"]["k"] == [0, 0, 0]
        assert_allclose(np.array(edges["conduction"]["k"]) * 10.2 / (2 * np.pi), [0.85, 0, 0], atol=0.02)
    for edge in edges:
        tensor = response.tensors[f"deformation_potential_{edge}"]
        assert_allclose(tensor, tensor[0, 0] * np.eye(3), atol=1e-12)


def test_a_ground_state_without_edges_serves_as_a_parent(silicon, silicon_stages):
    model, *_, expected = silicon_stages
    *_, found = run(silicon, model.pseudos, model.settings, ["strain"], forget=["edge_points"])
    for name, tensor in expected.tensors.items():
        assert_allclose(found.tensors[name], tensor, atol=2e-4)


def test_bands_that_touch_away_from_every_sample_are_found():
    """Strain moves the Dirac point of silicene off the corner of the zone."""
    silicene = Crystal(
        [[7.5, 0, 0], [-3.75, 6.1, 0], [0, 0, 16]], ("Si", "Si"), [[1 / 3, 2 / 3, 0], [2 / 3, 1 / 3, 0.05]]
    )
    with pytest.raises(NoGap, match="touch|overlap"):
        run(silicene, builtin("Si"), Settings("lda-pw92", 4, (4, 4, 1)))


@pytest.mark.parametrize("cell", [np.eye(3), [[1, 0, 0], [1, 1, 0], [2, -1, 1]]], ids=["short", "skewed"])
def test_the_probes_are_the_points_without_a_slope(cell, aluminium_phosphide, wurtzite):
    def lengths(crystal):
        lattice = cell @ crystal.lattice
        crystal = Crystal(lattice, crystal.symbols, crystal.positions @ np.linalg.inv(lattice))
        rotations = SpaceGroup.of(crystal).rotations
        probes = band_edge_probes(crystal, np.vstack([rotations, -rotations]), np.eye(3))
        return np.sort(np.linalg.norm(in_first_zone(crystal.with_short_lattice(), probes), axis=1))

    x = 2 * np.pi / (4 * aluminium_phosphide.volume) ** (1 / 3)
    assert lengths(aluminium_phosphide) == pytest.approx(x * np.sqrt([0, 3 / 4, 1, 5 / 4]), abs=1e-9)  # Γ, L, X, W
    assert len(lengths(wurtzite)) == 6  # Γ, A, M, L, K, H


@pytest.fixture(scope="module")
def scandium_nitride():
    """Zincblende. Both edges are flat from X to W, and tight d states lie just above them."""
    crystal = Crystal(4.6 * (1 - np.eye(3)), ("Sc", "N"), [[0, 0, 0], [0.25, 0.25, 0.25]])
    shifts = [[0.5] * 3, *(np.eye(3) / 2).tolist()]
    return run(crystal, builtin("Sc", "N"), Settings("lda-pw92", 40, (2, 2, 2), shifts))


def test_a_valley_at_the_end_of_a_flat_band_is_found(scandium_nitride):
    """The lowest empty band has a dip at X and a deeper one at W, and is steep across that line."""
    found = scandium_nitride[2].diagnostics["band_edges"]
    assert found["conduction"]["k"] == pytest.approx(np.pi / 4.6 * np.array([1, 0.5, 0]), abs=0.03)
    assert found["valence"]["k"] == pytest.approx(np.pi / 4.6 * np.array([1, 0, 0]), abs=1e-6)  # not where noise leads


@pytest.mark.parametrize("edge", EDGES)
def test_the_model_of_a_valley_has_the_curvature_of_the_band(scandium_nitride, edge):
    model, potential, _ = scandium_nitride
    with Runtime() as runtime:
        valley = Valley(Context(model, runtime, {}, StageData(), dict), potential, edge, np.eye(3), 2e-5)
        point, step = valley.centred_at(np.array([0.68, 0.2, 0.03])), np.array([0.002, 0.015, -0.004])
        place, matrices = valley._expansion(point)
        found = [valley._moved(point, sign * step).energies[valley.band] for sign in (1, -1)]
    powers = (np.concatenate([[1], sign * step, np.outer(step, step).ravel()]) for sign in (1, -1))
    foreseen = [np.linalg.eigvalsh(np.tensordot(each, matrices, 1))[place] for each in powers]
    assert (np.array(found) - point.energies[valley.band] - foreseen) / (step @ step) == pytest.approx([0, 0], abs=0.01)


def test_a_valley_that_the_samples_miss_is_found_from_the_other_edge(monkeypatch):
    """Both edges of zincblende HfC lie near W, where the two bands nearly cross."""
    crystal = Crystal(4.72 * (1 - np.eye(3)), ("Hf", "C"), [[0, 0, 0], [0.25, 0.25, 0.25]])
    job = crystal, builtin("Hf", "C"), Settings("lda-pw92", 22, (2, 2, 2), [[0.5] * 3])
    expected = run(*job)[2].diagnostics["gap"]
    best_samples = edges._starts

    def conduction_from_gamma(model, points, energies, bound):
        is_valence = energies.max() < 0
        return best_samples(model, points, energies, bound) if is_valence else [np.linalg.norm(points, axis=1).argmin()]

    monkeypatch.setattr(edges, "_starts", conduction_from_gamma)
    assert run(*job)[2].diagnostics["gap"] == pytest.approx(expected, abs=2e-4)
    monkeypatch.setattr(edges, "_CLEARLY_BETTER", np.inf)
    assert run(*job)[2].diagnostics["gap"] > expected + 0.01
