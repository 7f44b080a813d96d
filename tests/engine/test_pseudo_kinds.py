"""Short crystals from all over the built-in table, through every stage."""

from dataclasses import replace
from itertools import cycle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from aiida_longwave.engine.execution.pipeline import run_stages
from aiida_longwave.engine.plan import TENSORS, plan_stages
from aiida_longwave.engine.pseudo import builtin_content, read_pseudopotential
from aiida_longwave.engine.pseudo.elements import SYMBOLS
from aiida_longwave.engine.pseudo.gaussian import gaussian_density
from aiida_longwave.engine.settings import FUNCTIONALS, Resources, Settings
from aiida_longwave.engine.system.crystal import Crystal

STAGES = plan_stages(TENSORS) | {"phonon": {"qpoint": [0, 0, 0]}}
# Insulators on an fcc lattice that keep their gap at a very low cutoff: the elements from which each site draws, the
# sites' places on the body diagonal, the lattice constant in bohr, the cutoff, and what else is tried.
FAMILIES = [
    (["Li", "H"], [0, 0.5], 7.6, 6, ""),
    (["Be", "S Se"], [0, 0.25], 9.4, 4, "core correction"),
    (["K Rb", "F Cl"], [0, 0.5], 11, 5, ""),
    (["Al", "P As"], [0, 0.25], 10.5, 3.5, "spin-orbit, core correction"),
    (["Cd Hg", "He"], [0, 0.5], 10.5, 8, ""),
    (["La", "F", "F", "F"], [0, 0.25, 0.5, 0.75], 11, 5, ""),
    (["Ca Sr", "S Se"], [0, 0.5], 11.2, 3.5, ""),
    (["Cs", "Br I"], [0, 0.5], 12.5, 3, "spin-orbit"),
]
RANDOM = np.random.default_rng(23)
CASES = [
    ([str(RANDOM.choice(site.split())) for site in sites], xc, *rest)
    for (sites, *rest), xc in zip(FAMILIES, cycle(FUNCTIONALS))
]


def builtin(symbol, xc, spin_orbit):
    return read_pseudopotential(builtin_content(symbol, xc, spin_orbit), symbol)


def kinds(pseudo):
    """What the engine's arrays and loops depend on."""
    return {
        ("highest l", max((channel.l for channel in pseudo.channels), default=None)),
        ("local terms", len(pseudo.short_range.coefficients)),
        *(("projectors", channel.l, len(channel.projectors)) for channel in pseudo.channels),
        *(("spin-orbit", channel.l) for channel in pseudo.spin_orbit),
    }


def test_the_crystals_have_every_kind_of_the_table():
    table = [builtin(symbol, xc, True) for symbol in SYMBOLS[:86] for xc in ("lda-teter", "pbe")]
    tried = [builtin(symbol, xc, "spin-orbit" in more) for symbols, xc, *_, more in CASES for symbol in symbols]
    assert set().union(*map(kinds, tried)) == set().union(*map(kinds, table))
    assert {xc for _, xc, *_ in CASES} == set(FUNCTIONALS)


@pytest.mark.parametrize("case", CASES, ids=[f"{''.join(symbols)} {xc}" for symbols, xc, *_ in CASES])
def test_a_crystal_goes_through_every_stage(case):
    symbols, xc, places, length, ecut, more = case
    pseudos = {symbol: builtin(symbol, xc, "spin-orbit" in more) for symbol in symbols}
    if "core correction" in more:  # the table has none
        pseudos[symbols[0]] = replace(pseudos[symbols[0]], core_density=gaussian_density(0.9, 0.05))
    crystal = Crystal(length / 2 * (1 - np.eye(3)), symbols, np.outer(places, [1, 1, 1]))
    settings = Settings(xc, ecut, (1, 1, 1), [[0.5] * 3], spin_orbit="spin-orbit" in more, response_tolerance=1e-6)
    stages = run_stages(crystal, pseudos, settings, STAGES, Resources(threads=1))
    found = {name: tensor for stage in plan_stages(TENSORS) for name, tensor in stages[stage].tensors.items()}
    assert all(np.isfinite(tensor).all() for tensor in found.values())
    assert np.linalg.eigvalsh(found["dielectric"]).min() > 1
    # Each is reached in two ways, which agree on any mesh and at any cutoff; the charges up to the grid's ripple.
    constants = found["force_constants"]
    at_gamma = stages["phonon"].tensors["dynamical_matrix"]
    assert_allclose(at_gamma.reshape(constants.shape), constants, atol=1e-3 * abs(constants).max())
    charges = found["born_charges"].sum(axis=0)
    assert_allclose(charges, found["excess_charge"], atol=1e-2 * abs(found["born_charges"]).max())
