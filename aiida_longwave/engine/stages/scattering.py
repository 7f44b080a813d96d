"""The couplings of the states in the valleys to phonons, their rates of scattering, and the mobility."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..arrays import Array
from ..carriers.boltzmann import APPROXIMATIONS, Row, Scatterers, scatter, transport
from ..carriers.couplings import Couplings, ValleyStates
from ..carriers.fine_mesh import Carriers, FineMesh
from ..carriers.modes import Modes
from ..carriers.potentials import Charges, ShortRange, uniform_potentials, wave_of
from ..errors import InputError
from ..plan import PERTURBATIONS, StageResult
from ..runtime.context import Context
from ..runtime.runtime import Sums
from ..terms.multipoles import Multipoles

BOLTZMANN = 3.166811563e-6  # Ha/K
HOTTEST = 2000  # K
_NARROWER = 0.85  # of the window, for the mobilities that show whether it is wide enough

_FEWEST_SAMPLES, _MOST_SAMPLES = 100, 2000  # final states of one state
_CHECKPOINTS = 5


def scattering(context: Context, temperatures: Sequence[float], pairs: int = 60_000) -> StageResult:
    """At `temperatures` in K, from about so many `pairs` of states.

    The parent `lattice` has the `qmesh`, its irreducible `qpoints` other than Γ, whether the slopes at Γ are
    `constrained`, and the arrays of `Charges` and `Modes`. The parents `phonon_0`, `phonon_1`, … have what the stage
    `phonon` returned at each q-point.
    """
    if not len(temperatures) or not all(0 < temperature <= HOTTEST for temperature in temperatures):
        raise InputError(f"the temperatures must lie between 0 and {HOTTEST} K, not {temperatures!r}")
    runtime, saved, kt = context.runtime, context.data.arrays, BOLTZMANN * np.array(temperatures)
    carriers, couplings, modes = prepare(context)
    points = carriers.image_points

    def squares(state: int, finals: Array) -> Array:
        return abs(modes.couplings(points[finals] - points[state], couplings(state, finals))) ** 2

    probes = np.vstack(
        [1e-3 * np.eye(3), np.indices((4, 4, 4)).reshape(3, -1).T / 4 @ carriers.mesh.crystal.reciprocal]
    )
    highest = 1.02 * modes.solve(probes)[0].max()
    scatterers = Scatterers(highest, lambda state, finals: modes.estimates(points[finals] - points[state]), squares)
    importance = (carriers.weights * np.exp(-np.maximum(carriers.energies, 0) / (2 * kt[:, None]))) + 1e-300
    importance = (importance / importance.sum(axis=1, keepdims=True)).mean(axis=0)
    samples = np.clip(pairs * importance, _FEWEST_SAMPLES, _MOST_SAMPLES).astype(int)

    def solve(state: int) -> Sums:
        return {"rows": [(state, scatter(carriers, scatterers, state, kt, samples[state]))]}

    rows = _saved_rows(saved)
    while (done := len(rows)) < len(samples):
        end = min(done + max(len(samples) // _CHECKPOINTS, 50), len(samples))
        rows += [row for _, row in sorted(runtime.each(solve, range(done + runtime.rank, end, runtime.ranks))["rows"])]
        saved.update(lengths=[len(row.finals) for row in rows], losses=np.array([row.losses for row in rows]))
        saved.update({name: np.concatenate([getattr(row, name) for row in rows]) for name in ("finals", "rates")})
        runtime.report(f"scattering: state {end} of {len(samples)}")
    states = context.parents["valleys"].arrays
    tensors = transport(carriers, rows, kt) | {name: states[name] for name in ("energies", "points", "valleys")}
    narrow = transport(carriers, rows, kt, max(_NARROWER * states["window"], carriers.energies.min() + 1e-9))
    tensors |= {f"narrow_{name}": narrow[name] for name in APPROXIMATIONS}
    diagnostics = {"pairs": len(saved["finals"]), "cell_basis": couplings.basis.shape[1]}
    saved.clear()  # no stage reads them
    return StageResult(tensors, diagnostics)


def prepare(context: Context) -> tuple[Carriers, Couplings, Modes]:
    model, parents = context.model, context.parents
    lattice, states = parents["lattice"].arrays, parents["valleys"].arrays
    if len(states["energies"]) < 2:
        raise InputError("the window holds fewer than two states of the fine mesh: take a denser one")
    xc = model.exchange_correlation(parents["ground_state"].arrays["density"], 2)
    uniform = uniform_potentials(context, xc)
    if len(uniform) < len(PERTURBATIONS):
        raise InputError(f"scattering needs the response to all of {', '.join(PERTURBATIONS)}")
    waves = []
    for index, qpoint in enumerate(lattice["qpoints"]):
        if (phonon := parents.get(f"phonon_{index}")) is None:
            raise InputError(f"scattering needs the parent phonon_{index}, at q = {qpoint}")
        waves.append(wave_of(model, xc, qpoint, phonon.arrays["miller"], phonon.arrays["density"]))
    # The raw multipoles miss their sum rules on a finite k-mesh. They are taken out, and the mended ones put back.
    raw, mended = (charges_of(lattice, prefix) for prefix in ("raw_", ""))
    short_range = ShortRange(model, lattice["qmesh"], waves, raw, uniform, bool(lattice["constrained"]))
    mesh = FineMesh(model.given_crystal, states["fine_mesh"].tolist())
    carriers = Carriers(mesh, states["points"], states["energies"], states["velocities"])
    valleys = [
        ValleyStates(states[f"miller_{n}"], np.flatnonzero(states["valleys"] == n), states[f"states_{n}"])
        for n in np.unique(states["valleys"])
    ]
    couplings = Couplings(model, context.runtime, carriers, valleys, short_range, mended)
    return carriers, couplings, Modes(mesh, lattice, mended.multipoles)


def charges_of(lattice: Mapping[str, Array], prefix: str) -> Charges:
    multipoles = Multipoles(lattice["dielectric"], lattice[prefix + "born_charges"], lattice[prefix + "quadrupoles"])
    return Charges(multipoles, lattice["flexoelectric"])


def _saved_rows(saved: Mapping[str, Array]) -> list[Row]:
    if "lengths" not in saved:
        return []
    finals, rates = (np.split(saved[name], np.cumsum(saved["lengths"])[:-1]) for name in ("finals", "rates"))
    return list(map(Row, finals, rates, saved["losses"]))
