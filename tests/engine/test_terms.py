"""The building blocks, each against an independent evaluation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import eval_legendre, spherical_jn

from aiida_longwave.engine.kernels.hamiltonian import Hamiltonian, LocalPotential
from aiida_longwave.engine.model import Model
from aiida_longwave.engine.perturbations.wavevector import curvature, curvature_between, velocity
from aiida_longwave.engine.pseudo.radial import RadialTable
from aiida_longwave.engine.settings import Settings
from aiida_longwave.engine.stages.ground_state import charge_second_moment
from aiida_longwave.engine.system.crystal import Crystal
from aiida_longwave.engine.terms.ewald import Ewald
from aiida_longwave.engine.terms.functionals import GRADIENT, LOCAL, Dual
from aiida_longwave.engine.terms.harmonics import harmonic_polynomials, monomials
from aiida_longwave.engine.terms.interpolation import Interpolant

# From libxc 5.2.3, at the three points below: ε, then ∂f and ∂²f for f = ρε, in the order ρ, σ, ρρ, ρσ, σσ.
POINTS = np.array([[1e-3, 0.05, 2.0], [1e-7, 2e-3, 9.0]])
LIBXC = {
    "lda-pw92": [
        [-0.098791977776, -0.32038672144, -1.007536664],
        [-0.12828790028, -0.41806454392, -1.3262176886],
        [-38.301688686, -2.5676718956, -0.21120892373],
    ],
    "lda-pz": [
        [-0.098861634626, -0.32069203961, -1.0069699318],
        [-0.12843022771, -0.41827505397, -1.3257036815],
        [-38.404629935, -2.5620220371, -0.21130940142],
    ],
    "lda-teter": [
        [-0.09884605734, -0.32009478865, -1.007793798],
        [-0.12836500924, -0.41760730488, -1.3270663989],
        [-38.296042319, -2.5651825515, -0.21160360493],
    ],
    "pbe": [
        [-0.098815403906, -0.32119684787, -1.0082571029],
        [-0.12820208618, -0.41551073126, -1.3238408815],
        [-0.750701837, -0.037072492967, -0.0002971821318],
        [-38.88280588, -2.7668492823, -0.21606768248],
        [3318.4725639, 2.2028725432, 0.00046693371489],
        [-14434207.248, -13.911895683, -2.6073241697e-05],
    ],
    "pbesol": [
        [-0.098305739326, -0.31968427962, -1.0069466489],
        [-0.12881864671, -0.41806671698, -1.3262338438],
        [4.2660308724, 0.0072214206071, 5.7036070847e-05],
        [-37.546060776, -2.625127719, -0.21240982553],
        [-2963.0249228, 0.63742810673, 0.00011569989897],
        [-13166277.045, -9.1787915014, -1.4789618471e-05],
    ],
}


@pytest.mark.parametrize("name", LIBXC)
def test_functionals_against_libxc(name):
    variables = Dual.variables(POINTS if name in GRADIENT else POINTS[:1], 2)
    energy = (LOCAL | GRADIENT)[name](*variables)
    f = variables[0] * energy
    assert_allclose([energy.value, *f.first, *f.second[np.triu_indices(len(variables))]], LIBXC[name], rtol=1e-8)


@pytest.mark.parametrize("l", range(4))
def test_harmonics_obey_the_addition_theorem(l):
    directions = np.random.default_rng(l).normal(size=(3, 5))
    directions /= np.linalg.norm(directions, axis=0)
    values = harmonic_polynomials(l)[0] @ monomials(directions)
    assert_allclose(values.T @ values, (2 * l + 1) / (4 * np.pi) * eval_legendre(l, directions.T @ directions))


@pytest.mark.parametrize("l", range(4))
def test_radial_transforms_and_their_derivatives(l):
    r, q, step = np.linspace(0.01, 6, 300), np.array([0.05, 0.7, 3.0, 7.9]), 1e-4
    table = RadialTable(r, 0.02 * r**l * np.exp(-(r**2)) * np.cos(2 * r), l)
    found = Interpolant([table], 8.0)(q, 2)[:, 0]
    direct = 4 * np.pi * spherical_jn(l, np.outer(q, r)) @ (r**2 * table.weighted) / q**l
    assert_allclose(found[0], direct, atol=1e-11)
    above, below = (table(np.sqrt(q**2 + 2 * s), 1) for s in (step, -step))
    assert_allclose(found[1:], (above - below) / (2 * step), atol=1e-7)


def test_madelung_constant_of_rock_salt():
    crystal = Crystal(1 - np.eye(3), ("Na", "Cl"), [[0, 0, 0], [0.5, 0.5, 0.5]])
    assert Ewald(crystal, np.array([1.0, -1.0])).strained(1).value == pytest.approx(-1.747564594633, abs=1e-11)


@pytest.fixture(scope="module")
def model(crooked, pseudos):
    return Model(crooked, pseudos, Settings("lda-pw92", 3.4, (3, 2, 1)))


def test_hamiltonian_equals_its_dense_matrix(model):
    local = LocalPotential(model.basis.box, model.sphere, model.atoms.local.total().values, np.complex128)
    for index in range(len(model.mesh)):
        operator, size = Hamiltonian(model.basis[index], local), len(model.basis[index])
        assert_allclose(operator(np.eye(size, dtype=complex)), operator.lowest_block(size), atol=1e-13)


def test_k_derivatives_of_the_hamiltonian(model):
    """At Γ, so that K = 0 is among the plane waves."""
    waves, step = model.basis[0], 1e-5 * np.array([0.48, -0.6, 0.64])
    assert not waves.momenta[:, 0].any()
    states = np.random.default_rng(0).normal(size=(len(waves), 4)).view(complex)

    def at(shift):
        projectors = model.separable.projectors(waves.miller, waves.momenta + shift[:, None], 2, complex)
        separable = projectors.expand(projectors.project(states, 0, 0)[0][0], 0)
        value = (projectors.momenta**2).sum(axis=0)[:, None] / 2 * states + separable
        return value, velocity(projectors, states), curvature(projectors, states)

    for order in range(2):
        difference = (at(step)[order] - at(-step)[order]) / 2
        assert_allclose(np.tensordot(step, at(0 * step)[order + 1], 1), difference, atol=1e-13)
    projectors = waves.projectors(2, complex)
    assert_allclose(curvature_between(projectors, states), states.conj().T @ curvature(projectors, states), atol=1e-10)


def test_a_mesh_is_completed_under_the_point_group(pseudos):
    diamond = Crystal(5.13 * (1 - np.eye(3)), ("Si", "Si"), [[0, 0, 0], [0.25, 0.25, 0.25]])
    shifts = [[0.5, 0.5, 0.5], [0.5, 0, 0], [0, 0.5, 0], [0, 0, 0.5]]
    one, four = (Model(diamond, pseudos, Settings("lda-pw92", 3, (4, 4, 4), given)) for given in (shifts[:1], shifts))
    assert len(one.mesh) == 10  # Chadi and Cohen's special points
    assert len(one.whole_mesh()) == 256
    assert_allclose(one.mesh.weights, four.mesh.weights)


def test_second_moment_of_a_gaussian_atom(pseudos):
    model = Model(Crystal(12 * np.eye(3), ("Mg",), [[0.1, 0.2, 0.3]]), pseudos, Settings("lda-pw92", 6, (1, 1, 1)))
    density = 2 * np.exp(-((0.9 * model.sphere.lengths) ** 2) / 2) * model.sphere.phases[0] / 12**3
    assert charge_second_moment(model, density) == pytest.approx(-2 * 0.9**2, rel=1e-5)
