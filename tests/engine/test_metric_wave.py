"""The analytic q-derivatives of the metric wave, against the wave itself solved at a finite q."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

from aiida_longwave.engine.bands.anywhere import StatesAnywhere
from aiida_longwave.engine.model import AtomicFields, Model
from aiida_longwave.engine.perturbations.base import Fields, Orbitals
from aiida_longwave.engine.perturbations.combined import Perturbations
from aiida_longwave.engine.perturbations.field import ElectricField
from aiida_longwave.engine.perturbations.phonon import Displacements
from aiida_longwave.engine.response.first_order import FirstOrder
from aiida_longwave.engine.response.linear_problem import Bands, LinearProblem
from aiida_longwave.engine.runtime.context import Context
from aiida_longwave.engine.runtime.runtime import Runtime
from aiida_longwave.engine.runtime.storage import StageData
from aiida_longwave.engine.settings import Settings
from aiida_longwave.engine.stages.ground_state import ground_state
from aiida_longwave.engine.system.field_symmetry import Stars
from aiida_longwave.engine.system.grid_orbits import GridOrbits
from aiida_longwave.engine.system.sphere import Sphere
from aiida_longwave.engine.system.symmetry import LittleGroup, SpaceGroup
from aiida_longwave.engine.terms.electrostatics import hartree_potential
from aiida_longwave.engine.terms.sheet import height_field
from aiida_longwave.engine.terms.spin import PAULI
from aiida_longwave.engine.terms.xc import ExchangeCorrelation

Q = 2e-3 * np.array([0.48, -0.6, 0.64])
SETTINGS = {
    "ecut": 3.0,
    "kmesh": (2, 1, 1),
    "kshifts": [[0.5] * 3],
    "scf_tolerance": 1e-11,
    "response_tolerance": 1e-11,
}


def carried(field_at_q, field_at_rest):
    """M[f] = −i(G + q) f(G + q) + iG f(G)."""
    return field_at_q.displaced(0) - field_at_rest.displaced(0)


def kinetic_and_separable(projectors, states):
    kinetic = (projectors.momenta**2).sum(axis=0)[:, None] / 2
    return kinetic * states + projectors.expand(projectors.project(states, 0, 0)[0][0], 0)


def carrier(start, end, states, q):
    """A_β = (K + q/2)_β + (iq × e_β)·σ/4 on the states."""
    moved = (start.momenta + end.momenta)[..., None] / 2 * states
    if len(states) == start.momenta.shape[1] // start.components:
        return moved
    turns = np.tensordot(0.25j * np.cross(q, np.eye(3)), PAULI, 1)
    return moved + (turns[:, None] @ states.reshape(-1, 2, states.shape[1])).reshape(moved.shape)


class MetricWave(ElectricField):
    """Σ_κ phonon + i[A, H] at a finite q. Like a field, it has three components."""

    def __init__(self, model, atoms, density, xc):
        self.sphere, self.model, self.atoms, self.density, self.xc = atoms.sphere, model, atoms, density, xc

    def act(self, orbitals):
        start, end, u = orbitals.projectors, orbitals.shifted_projectors, orbitals.states
        phonons = Displacements(self.atoms).act(orbitals).reshape(-1, 3, *u.shape).sum(axis=0)
        after = carrier(start, end, kinetic_and_separable(start, u), self.sphere.q)
        before = [kinetic_and_separable(end, moved) for moved in carrier(start, end, u, self.sphere.q)]
        return phonons + 1j * (after - before)

    def fields(self):
        rest, q = self.model.atoms, self.sphere.q
        hartree = carried(
            *(hartree_potential(sphere, self.model.charge(self.density)) for sphere in (self.sphere, rest.sphere))
        )
        local = carried(self.atoms.local.total(), rest.local.total()) + hartree
        change = carried(self.atoms.core.total(), rest.core.total()) - 1j * q[:, None] * self.density
        for beta, slope in enumerate(1j * rest.sphere.vectors):
            fields = Fields(local[beta], change[beta])
            if self.xc.has_gradient:
                turned = -1j * q[:, None] * slope * self.xc.density
                fields = fields._replace(xc_potential=1j * slope * (q @ self.xc.flux), xc_gradient=turned)
            yield fields


class HeightWave(MetricWave):
    """The potential z exp(iq·r), three times."""

    def act(self, orbitals):
        return np.zeros((3, *orbitals.states.shape), complex)

    def fields(self):
        heights = height_field(self.model.sphere, self.model.sheet)
        return [Fields(heights, 0 * heights)] * 3


def nonvariational(model, ground, atoms, basis, xc):
    """⟨H^{ττ} + i[A, H^τ†]⟩ and the ions' term, at [κ, α, β], less their values at q = 0."""

    def local(fields, core):
        field, weights = (fields.core, xc.potential) if core else (fields.local, model.charge(ground.arrays["density"]))
        moved = -1j * (model.sphere if core else fields.sphere).vectors * weights
        return np.array([fields.sphere.overlap(field.atom(atom).displaced(0), moved) for atom in range(2)])

    def halfway(index, q):
        waves = model.basis_at(basis.points, q, fixed=True).pair(index)
        u, pair = ground.states["states", index], [each.projectors(0, complex) for each in waves]
        acted = Displacements(atoms).act(Orbitals(u, *pair))
        return np.einsum("bgm,lgm->lb", carrier(*pair, u, q).conj(), acted).reshape(2, 3, 3)

    def separable(q):
        terms = [1j * (halfway(index, -q) - halfway(index, q).conj()) for index in range(len(model.mesh))]
        return model.occupation * np.tensordot(model.mesh.weights, terms, 1)

    total = sum(local(atoms, core) - local(model.atoms, core) for core in (False, True))
    return total + separable(Q) - separable(0 * Q) + model.ewald.force_constants(Q)[0].sum(axis=2)


CASES = [
    ("buckled", {"xc": "lda-pw92"}),
    ("crooked", {"xc": "pbe"}),
    ("crooked", {"xc": "lda-pw92", "spin_orbit": True}),
]


@pytest.fixture(scope="module", params=CASES, ids=str)
def both(request, pseudos, compute):
    """The analytic tensors, and at Q the electrons [β] and the force constants [κ, α, β] of the metric wave."""
    crystal, settings = request.getfixturevalue(request.param[0]), request.param[1] | SETTINGS
    model = Model(crystal, pseudos, Settings(**settings))
    solution, frozen = solve_at(Q, model, MetricWave)
    constants = solution.energies[:6, 6:].reshape(2, 3, 3) + frozen
    return compute(crystal, **settings), solution.densities[6:, 0], constants


def solve_at(q, model, kind):
    """The response to all displacements and to three more perturbations, and the terms at fixed wavefunctions."""
    with Runtime() as runtime:
        ground = StageData()
        ground_state(Context(model, runtime, {}, ground, dict))
        context = Context(model, runtime, {"ground_state": ground}, StageData(), dict)
        sphere, density = Sphere(model.crystal, model.sphere.miller, q), ground.arrays["density"]
        atoms, xc = AtomicFields(sphere, model.pseudos), model.exchange_correlation(density, 2)
        group = LittleGroup.of(model.group, model.crystal.lattice, q)
        mesh = model.whole_mesh()
        basis = model.basis_at(mesh.points, q, fixed=True)
        runtime.sweep(StatesAnywhere(context, basis).prepare, len(mesh))
        problem = LinearProblem(
            runtime,
            Perturbations({"phonon": Displacements(atoms), "other": kind(model, atoms, density, xc)}),
            sphere,
            group,
            Stars(sphere, group),
            basis,
            mesh.weights,
            lambda index: Bands(*(context.data.states[n, index] for n in ("states", "energies", "shifted_states"))),
            partial(model.local_potential, ground.arrays["potential"]),
            xc,
        )
        solution = FirstOrder(context, problem, context.model.settings.response_tolerance).solve("metric wave")
        return solution, nonvariational(model, ground, atoms, model.basis, xc)


def assert_close(found, expected):
    assert_allclose(found, expected, atol=5e-4 * abs(expected).max())


def test_piezoelectric_and_flexoelectric_charge(both):
    """A displacement exp(iq·r) is a strain iq, and the charge is −iq·P."""
    analytic, electrons, _ = both
    assert_close(-electrons.real, np.einsum("abd,a,d->b", analytic["piezoelectric_clamped"], Q, Q))
    assert_close(-electrons.imag, np.einsum("agbd,a,g,d->b", analytic["flexoelectric_clamped"], Q, Q, Q))


def test_force_response(both):
    analytic, _, constants = both
    assert_close(constants.real, np.einsum("kagbd,g,d->kab", analytic["flexoelectric_force_response"], Q, Q))


def test_the_quadrupole_that_a_field_induces_in_a_sheet(buckled, pseudos, compute):
    """It is exact where the sheet's electrons do not reach the sawtooth's jump, which takes a higher cutoff."""
    q, settings = Q * [1, 1, 0], SETTINGS | {"xc": "lda-pw92", "ecut": 6.0, "response_tolerance": 1e-9}
    electrons = solve_at(q, Model(buckled, pseudos, Settings(**settings)), HeightWave)[0].densities[6, 0]
    analytic = compute(buckled, ["field_quadrupole"], **settings)["field_quadrupole"]
    assert 2 * buckled.volume * electrons.real == pytest.approx(q @ analytic @ q, rel=1e-2)


def test_gga_terms_equal_the_laboratory_frame(crooked, pseudos):
    """The xc potential of a metric wave is K_xc(q) on the density's change in the laboratory, plus ∂_β v_xc."""
    model = Model(crooked, pseudos, Settings("pbe", 8.0, (1, 1, 1)))
    rest, density = model.sphere, np.where(model.sphere.lengths < 1.2, 0.002 * model.sphere.phases[0], 0)
    density[0] = 0.06
    sphere = Sphere(model.crystal, rest.miller, np.array([0.2, -0.1, 0.3]))
    xc = ExchangeCorrelation(
        "pbe", rest, GridOrbits(rest.crystal.lattice, (36, 36, 36), SpaceGroup.trivial(1)), density, 2
    )
    wave = MetricWave(model, AtomicFields(sphere, model.pseudos), density, xc)
    for beta, fields in enumerate(wave.fields()):
        moving = xc.respond(sphere, -1j * sphere.q[beta] * density, fields.xc_gradient).potential + fields.xc_potential
        laboratory = xc.respond(sphere, -1j * sphere.vectors[beta] * density).potential
        assert_allclose(moving, laboratory + 1j * rest.vectors[beta] * xc.potential, atol=1e-12)
        assert abs(fields.xc_potential).max() > 1e-8  # far above the tolerance
