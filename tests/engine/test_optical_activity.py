"""The optical activity against ε(q) itself, from sums over all states of dense Hamiltonians at k and k + q."""

import numpy as np
from numpy.testing import assert_allclose

from aiida_longwave.engine.execution.pipeline import launch
from aiida_longwave.engine.kernels.hamiltonian import Hamiltonian
from aiida_longwave.engine.model import Model
from aiida_longwave.engine.plan import plan_stages
from aiida_longwave.engine.runtime.storage import StageData
from aiida_longwave.engine.settings import Resources, Settings
from aiida_longwave.engine.system.sphere import Sphere

STEP = 1e-4


def dielectric_at(q, model, ground):
    """For a slow field ℰ exp(iq·r), which acts as its vector potential on the current, with the local fields."""
    sphere, occupied, volume = Sphere(model.crystal, model.sphere.miller, q), model.bands, model.crystal.volume
    local, mesh = model.local_potential(ground["potential"], model.basis.box, np.complex128), model.whole_mesh()

    def hamiltonian(k, shift):
        waves = model.basis_at(k[None], shift, fixed=True).pair(0)[1]
        return Hamiltonian(waves, local).lowest_block(len(waves))

    bare = np.zeros((3 + len(sphere),) * 2, complex)  # between the fields and the potentials exp(i(G + q)·r)
    for k, weight in zip(mesh.points, mesh.weights, strict=True):
        (energies, states), (levels, empty) = (np.linalg.eigh(hamiltonian(k, shift)) for shift in (0 * q, q))
        states, empty, gaps = states[:, :occupied], empty[:, occupied:], levels[occupied:, None] - energies[:occupied]
        currents = [(hamiltonian(k, q / 2 + h) - hamiltonian(k, q / 2 - h)) / (2 * STEP) for h in STEP * np.eye(3)]
        miller = model.basis_at(k[None])[0].miller
        waves = sphere.find((miller[:, None] - miller).reshape(-1, 3)).reshape(len(miller), -1)
        moved = (waves == np.arange(len(sphere))[:, None, None]) @ states
        elements = np.vstack([-1j * (empty.conj().T @ currents @ states) / gaps, empty.conj().T @ moved])
        scaled = (elements / np.sqrt(gaps)).reshape(len(bare), -1)
        bare += 4 * weight / volume * scaled.conj() @ scaled.T
    xc = model.exchange_correlation(ground["density"], 2)
    kernel = xc.respond(sphere, np.eye(len(sphere), dtype=complex)).potential.T
    kernel += np.diag(np.where(sphere.dropped, 0, 4 * np.pi / sphere.lengths**2))
    screening = kernel @ np.linalg.solve(np.eye(len(sphere)) + bare[3:, 3:] @ kernel, bare[3:, :3])
    return np.eye(3) + 4 * np.pi * (bare[:3, :3] - bare[:3, 3:] @ screening)


def test_its_sign_and_size(crooked, pseudos):
    """ε(q) = ε + i q_γ η_γ."""
    settings = Settings("lda-pw92", 2.0, (2, 1, 1), [[0.5] * 3], scf_tolerance=1e-9, response_tolerance=1e-8)
    model, stages, data, tensors = Model(crooked, pseudos, settings), plan_stages(["optical_activity"]), {}, {}

    def work(pipeline):
        for name in stages:
            data[name] = StageData()
            tensors.update(pipeline.run(name, data, data[name]).tensors)
        return [dielectric_at(q, model, data["ground_state"].arrays) for q in STEP * np.eye(3)]

    dense = np.stack(launch(work, model, stages, Resources(threads=1)), axis=-1)
    assert_allclose(dense[..., 0].real, tensors["dielectric"], atol=1e-4)
    assert abs(tensors["optical_activity"]).max() > 0.1
    assert_allclose(dense.imag / STEP, tensors["optical_activity"], atol=1e-4 * abs(tensors["optical_activity"]).max())
