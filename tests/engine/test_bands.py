"""A loose solve from a cold start skips no state."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import eigvalsh

from aiida_longwave.engine.bands import eigenstates
from aiida_longwave.engine.bands.eigenstates import solve_bands
from aiida_longwave.engine.bands.guesses import first_guess
from aiida_longwave.engine.execution.pipeline import run_stages
from aiida_longwave.engine.kernels.hamiltonian import Hamiltonian, LocalPotential
from aiida_longwave.engine.model import Model
from aiida_longwave.engine.pseudo import builtin_content, read_pseudopotential
from aiida_longwave.engine.settings import Resources, Settings
from aiida_longwave.engine.system.crystal import Crystal
from aiida_longwave.engine.terms.electrostatics import hartree_potential


@pytest.mark.parametrize(
    ("symbols", "half_edge", "ecut"), [(("Zn", "S"), 5.11, 14), (("Ag", "Cl"), 5.3, 14), (("Cu", "I"), 5.7, 22)]
)
@pytest.mark.parametrize("orbitals", [True, False], ids=["from the atoms' orbitals", "from slow waves alone"])
def test_tight_shells_against_dense_diagonalization(monkeypatch, symbols, half_edge, ecut, orbitals):
    """Without the orbitals the block solve skips d states, which only the search after it finds."""
    if not orbitals:
        monkeypatch.setattr(eigenstates, "first_guess", lambda h, count: first_guess(h, count)[:, :count])
    crystal = Crystal(half_edge * (1 - np.eye(3)), symbols, [[0, 0, 0], [0.25, 0.25, 0.25]])
    pseudos = {symbol: read_pseudopotential(builtin_content(symbol, "lda-pw92"), symbol) for symbol in symbols}
    model = Model(crystal, pseudos, Settings("lda-pw92", ecut, (2, 2, 2)))
    density = model.atoms.valence.total().values
    screening = hartree_potential(model.sphere, density).values + model.exchange_correlation(density, 1).potential
    local = LocalPotential(model.basis.box, model.sphere, model.atoms.local.total().values + screening, np.complex64)
    for index in range(len(model.mesh)):
        hamiltonian = Hamiltonian(model.basis[index], local)
        exact = eigvalsh(hamiltonian.lowest_block(len(model.basis[index])), subset_by_index=(0, model.bands))
        found = solve_bands(hamiltonian, model.bands, None, 3e-3, 3e-3).values
        assert_allclose(found[: model.bands + 1], exact, atol=2e-4)


def test_the_sigma_states_of_a_light_sheet_do_not_hide_behind_those_of_the_vacuum():
    """Neither atom has a p projector. If the probe at Γ skips a state, the bands seem to overlap."""
    lattice = [[4.7, 0, 0], [-2.35, 2.35 * 3**0.5, 0], [0, 0, 24]]
    crystal = Crystal(lattice, ("B", "N"), [[1 / 3, 2 / 3, 0], [2 / 3, 1 / 3, 0]])
    pseudos = {symbol: read_pseudopotential(builtin_content(symbol, "lda-pw92"), symbol) for symbol in crystal.symbols}
    settings = Settings("lda-pw92", 15, (4, 4, 1))
    found = run_stages(crystal, pseudos, settings, {"ground_state": {}}, Resources(threads=1))
    assert found["ground_state"].diagnostics["gap"] > 0.15


def test_silver_iodide_is_no_metal():
    """Slow plane waves alone miss a d state of silver at the zone's boundary, and the bands then seem to overlap."""
    crystal = Crystal(6.13 * (1 - np.eye(3)), ("Ag", "I"), [[0, 0, 0], [0.25, 0.25, 0.25]])
    pseudos = {symbol: read_pseudopotential(builtin_content(symbol, "lda-pw92"), symbol) for symbol in crystal.symbols}
    settings = Settings("lda-pw92", 25, (2, 2, 2), [[0.5] * 3])
    assert (
        run_stages(crystal, pseudos, settings, {"ground_state": {}}, Resources(threads=1))["ground_state"].diagnostics[
            "gap"
        ]
        > 0.02
    )
