"""A rough forecast of a run's time and disk space, from counts alone. Seconds are those of a standard core."""

import math
import time
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..engine.execution.sharing import useful_ranks
from ..engine.model import Model
from ..engine.plan import DISPLACEMENT, FIELD, STRAIN
from ..engine.system.crystal import Crystal

PROBE_SECONDS = 3.6e-3  # of `slowness`, on that core
JOB_SECONDS = 2.0  # what AiiDA adds to each job
START_SECONDS = 0.5
# One application of the Hamiltonian to one state, with the solver's own work around it.
SECONDS_A_WAVE = 1.0e-7
SECONDS_A_WAVE_AND_VECTOR = 5e-10  # for each projector and each band that the state is projected on
# Applications for each band: at each k-point, in the search for the band edges, and for each source that is solved.
GROUND_STATE_APPLICATIONS, EDGE_APPLICATIONS, RESPONSE_APPLICATIONS = 60, 300, 25
UNSOLVED_APPLICATIONS = 3  # for each source that symmetry gives
# The atoms along an edge of the supercell of the mesh that the search ends on, at 2%. They fit the atlas's times best.
_ATOMS_BY_ANION = {"F": 9.2} | dict.fromkeys(("H", "N", "O", "S", "Cl", "Se", "Br", "Te", "I"), 11.8)
_ATOMS_IF_HARD = 16.0  # in a covalent crystal, and with the soft phonon that titanium brings


class Cost(NamedTuple):
    seconds: float
    disk_bytes: int  # of the wavefunctions that the stages leave in their folders


def estimate_cost(model: Model, stages: Mapping[str, Mapping[str, Any]], cores: int) -> Cost:
    sizes = {FIELD: 3, DISPLACEMENT: 3 * len(model.crystal), STRAIN: 6}
    responses = sum(sizes[name] for name in stages.get("response", {}).get("perturbations", ()))
    derivatives = (0, 3, 12)[stages.get("k_response", {}).get("order", 0)]
    vectors = model.bands + model.projector_count
    kpoints, sources = len(model.mesh), responses + derivatives / 2
    # Symmetry spares as much at one k-point as it does by reducing the mesh.
    solved = min(sources * kpoints, sources * len(model.whole_mesh()) / len(model.operations) + kpoints)
    applications = EDGE_APPLICATIONS + RESPONSE_APPLICATIONS * solved
    applications += kpoints * (GROUND_STATE_APPLICATIONS + UNSOLVED_APPLICATIONS * sources)
    coefficients = model.bands * model.state_length
    seconds = coefficients * applications * (SECONDS_A_WAVE + SECONDS_A_WAVE_AND_VECTOR * vectors)
    disk = kpoints * coefficients * (16 + 8 * (responses + derivatives))
    return Cost(START_SECONDS + seconds / min(cores, useful_ranks(model, stages)), int(disk))


def phonon_seconds(atoms: int, coefficients: int, irreducible: int, whole: int) -> float:
    """Of a typical q, which keeps about the root of the symmetry that reduces the `whole` k-mesh."""
    return coefficients * 3 * atoms * math.sqrt(irreducible * whole) * RESPONSE_APPLICATIONS * SECONDS_A_WAVE


def usual_length(crystal: Crystal, tolerance: float, dimensions: int) -> float:
    """The k-points along an axis that the search tends to end on. The anion tells most about them."""
    atoms = min(_ATOMS_BY_ANION.get(symbol, _ATOMS_IF_HARD) for symbol in crystal.species)
    atoms = _ATOMS_IF_HARD if "Ti" in crystal.species else atoms
    return atoms / len(crystal) ** (1 / 3 if dimensions == 3 else 0) * math.log(tolerance / 3) / math.log(0.02 / 3)


def slowness() -> float:
    """Of this machine against the standard core, from a few milliseconds of transforms and products."""
    block, best = np.ones((32, 32, 32), np.complex64), math.inf
    for _ in range(8):
        start = time.thread_time()
        waves = np.fft.fftn(block).reshape(128, -1)
        waves.conj().T @ waves
        best = min(best, time.thread_time() - start)
    return best / PROBE_SECONDS
