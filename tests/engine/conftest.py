from dataclasses import replace

import numpy as np
import pytest

from aiida_longwave.engine.execution.pipeline import run_stages
from aiida_longwave.engine.plan import TENSORS, plan_stages
from aiida_longwave.engine.pseudo import builtin_content, read_pseudopotential
from aiida_longwave.engine.pseudo.base import Channel
from aiida_longwave.engine.pseudo.radial import GaussianSeries
from aiida_longwave.engine.runtime.process import own_process
from aiida_longwave.engine.settings import Resources, Settings
from aiida_longwave.engine.system.crystal import Crystal


@pytest.fixture(scope="session", autouse=True)
def as_the_executable():
    """Forks then see what a test has patched, whatever threads earlier tests have left."""
    own_process()


@pytest.fixture(scope="session")
def crooked():
    """AlP without any symmetry, so that every component of every tensor differs."""
    lattice = [[0.25, 5.05, 5.2], [5.3, -0.15, 4.95], [4.9, 5.25, 0.3]]
    return Crystal(lattice, ("Al", "P"), [[0.01, -0.02, 0.015], [0.27, 0.235, 0.26]])


@pytest.fixture(scope="session")
def wurtzite():
    """Hexagonal AlP: polar, with screw axes and glide planes."""
    lattice = [[7.3, 0, 0], [-3.65, 3.65 * np.sqrt(3), 0], [0, 0, 12.0]]
    positions = [[1 / 3, 2 / 3, 0], [2 / 3, 1 / 3, 0.5], [1 / 3, 2 / 3, 0.38], [2 / 3, 1 / 3, 0.88]]
    return Crystal(lattice, ("Al", "Al", "P", "P"), positions)


@pytest.fixture(scope="session")
def buckled():
    """A sheet of AlP with a dipole, and without any symmetry."""
    return Crystal([[7.2, 0, 0], [-3.5, 6.3, 0], [0, 0, 19]], ("Al", "P"), [[0.33, 0.66, 0], [0.67, 0.34, 0.04]])


@pytest.fixture(scope="session")
def pseudos():
    """Built-in potentials, made harder to get right: a core density, and channels up to f.

    A run with spin-orbit coupling finds antimony's on each atom, and some in d and f too.
    """
    found, heavy = {}, read_pseudopotential(builtin_content("Sb", "lda-pw92", spin_orbit=True), "Sb").spin_orbit
    for symbol, radius in [("Al", 0.9), ("P", 0.8), ("Si", 0.85), ("Mg", 0.9)]:
        plain = read_pseudopotential(builtin_content(symbol, "lda-pw92"), symbol)
        extra = [Channel(l, (GaussianSeries(0.6, (size,)),), np.array([[0.3]])) for l, size in [(2, 0.9), (3, 0.4)]]
        core = GaussianSeries(radius, (0.6, 0.05))
        found[symbol] = replace(
            plain, channels=(*plain.channels, *extra), core_density=core, spin_orbit=(*heavy, *extra)
        )
    return found


@pytest.fixture(scope="session")
def compute(pseudos):
    """The tensors of a crystal on small settings, converged far enough for finite differences."""

    def run(crystal, stages=None, resources=None, core=True, **changes):
        tight = {"scf_tolerance": 1e-10, "response_tolerance": 1e-9}
        settings = Settings(
            **{"xc": "lda-pw92", "ecut": 3.0, "kmesh": (2, 1, 1), "kshifts": [[0.5] * 3]} | tight | changes
        )
        stages = plan_stages(stages or TENSORS) if not isinstance(stages, dict) else stages
        used = pseudos if core else {symbol: replace(p, core_density=None) for symbol, p in pseudos.items()}
        results = run_stages(crystal, used, settings, stages, resources or Resources(threads=1))
        return {name: value for result in results.values() for name, value in result.tensors.items()}

    return run
