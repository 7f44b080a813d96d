"""The top of the valence bands and the bottom of the conduction bands, anywhere in the zone."""

from collections.abc import Mapping
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..kernels.hamiltonian import Hamiltonian, LocalPotential
from ..model import Model
from ..runtime.context import Context
from ..runtime.runtime import Sums
from ..system.kpoints import band_edge_probes
from ..system.vacuum import Vacuum
from .eigenstates import EDGE_ACCURACY, SAMPLE_ACCURACY, gap_between, require_gap, solve_bands
from .valley import EDGES, NearbyStates, Valley

_MOST_VALLEYS = 3
_CLOSE_BANDS = 4  # below the gap, which a sample converges
_RIVAL_ENERGY = 0.02  # Ha; a sample this close to the best one may lie in a deeper valley
_CLEARLY_BETTER = 2e-3  # Ha; more than the error of a roughly solved band
_TIE = 5e-5  # Ha; about the least gain that a descent follows
_SAME_VALLEY = 0.17  # 1/bohr
_NEIGHBOURS = np.array(list(product((0, -1, 1), repeat=3)))


class BandEdges(NamedTuple):
    """Valence, then conduction."""

    energies: Array
    points: Array
    guesses: list[NearbyStates]
    applications: int


class _Candidate(NamedTuple):
    """For an edge. Valence energies have their sign turned, so that lower is better on either side."""

    side: int
    energy: float
    sample: int
    k: Array
    guess: NearbyStates
    opposite: float = np.inf  # the energy of the other side's band here


def find_band_edges(context: Context, potential: Array, on_mesh: Array | None = None) -> BandEdges:
    """Samples the mesh and the points of high symmetry, then descends into the valleys that promise most.

    `on_mesh` has both edges at each point of the mesh, whose "bands" are then in `context.data`.
    """
    model, runtime, probed = context.model, context.runtime, context.new_states()
    known = 0 if on_mesh is None else len(on_mesh)
    bound = Vacuum.of(model.crystal).bound  # across a vacuum the bands are flat
    probes = band_edge_probes(model.crystal, model.point_maps, bound)
    points = np.vstack([model.mesh.points[:known], probes])
    basis = model.basis_at(probes)
    box = context.coarsened(basis.box, SAMPLE_ACCURACY / 10)
    basis.keep, local = False, LocalPotential(box, model.sphere, potential, np.complex64)
    rough = model.bands - _CLOSE_BANDS * model.components

    def sample(index: int) -> Sums:
        hamiltonian = Hamiltonian(basis[index - known], local, runtime.spread)
        pairs = solve_bands(hamiltonian, model.bands, None, SAMPLE_ACCURACY, SAMPLE_ACCURACY, rough=rough)
        probed["bands", index] = pairs.vectors
        return {"edges": [(index, pairs.values[model.bands - 1 : model.bands + 1])], "applications": pairs.applications}

    sampled = runtime.each(sample, range(known + runtime.rank, len(points), runtime.ranks))
    samples = np.array([*(() if on_mesh is None else on_mesh), *(edges for _, edges in sorted(sampled["edges"]))])
    require_gap(gap_between(samples))
    signed = samples * [-1, 1]
    starts = [_starts(model, points, energies, bound) for energies in signed.T]

    def lend(side: int, index: int) -> Sums:
        """From the rank that has the states."""
        lends = (runtime.owns(index) and runtime.team.rank == 0) if index < known else ("bands", index) in probed
        if not lends:
            return {}
        states, waves = (context.data.states, model.basis[index]) if index < known else (probed, basis[index - known])
        guess = NearbyStates(states["bands", index], waves.miller)
        return {"start": _Candidate(side, signed[index, side], index, points[index], guess)}

    def descend(start: _Candidate) -> Sums:
        side = start.side
        if start.sample == starts[side][0]:
            return _descend(context, potential, start)

        def is_known(k: Array, energy: float) -> bool:
            return _is_near(model, k, points[signed[:, side] < energy], bound)

        return _descend(context, potential, start, signed[:, side].min(), is_known)

    # Both edges often start from one sample, so the ranks take the descents in turn.
    lent = (runtime.total(partial(lend, side, index))["start"] for side in (0, 1) for index in starts[side])
    ends = runtime.each(descend, [start for n, start in enumerate(lent) if n % runtime.ranks == runtime.rank])
    probed.clear()

    def standing(end: _Candidate) -> tuple[float, int]:
        """Along a flat band a descent ends wherever noise leads it, so a sample that it did not leave wins a tie."""
        return end.energy - _TIE * np.allclose(end.k, points[end.sample]), end.sample

    best = [min((end for end in ends["ends"] if end.side == side), key=standing) for side in (0, 1)]
    (top, bottom), applications = _try_each_others_place(context, potential, best)
    applications += sampled["applications"] + ends["applications"]
    energies = np.array([-top.energy, bottom.energy])
    return BandEdges(energies, np.array([top.k, bottom.k]), [top.guess, bottom.guess], applications)


def _descend(context: Context, potential: Array, start: _Candidate, *when_to_give_up: Any) -> Sums:
    valley = Valley(context, potential, EDGES[start.side], Vacuum.of(context.model.crystal).bound, EDGE_ACCURACY)
    point = valley.descend(valley.centred_at(start.k, start.guess), *when_to_give_up)
    signed = (point.energies[context.model.bands - 1 :][:2] * [-1, 1]).tolist()
    end = _Candidate(start.side, signed[start.side], start.sample, point.waves.k, point.guess, signed[1 - start.side])
    return {"ends": [end], "applications": valley.applications}


def _try_each_others_place(context: Context, potential: Array, best: list[_Candidate]) -> tuple[list[_Candidate], int]:
    """Where two bands cross or nearly do, both have a narrow valley, and the samples may have led into only one."""
    for side, (mine, other) in enumerate([best, best[::-1]]):
        if other.opposite < mine.energy - _CLEARLY_BETTER:
            descend = partial(_descend, context, potential)
            found = context.runtime.each(descend, [] if context.runtime.rank else [other._replace(side=side)])
            (end,) = found["ends"]
            return [end if edge is mine and end.energy < mine.energy else edge for edge in best], found["applications"]
    return best, 0


def keep_edges(edges: BandEdges, arrays: dict[str, Any]) -> None:
    arrays["edge_points"] = edges.points
    for edge, (states, miller) in zip(EDGES, edges.guesses, strict=True):
        arrays.update({f"{edge}_states": states, f"{edge}_miller": miller})


def kept_edges(context: Context, arrays: Mapping[str, Any]) -> list[tuple[Array, NearbyStates | None]]:
    """Where each edge is, and its rough states. A ground state of an earlier release may lack either."""
    if "edge_points" not in arrays:
        found = find_band_edges(context, arrays["potential"])
        return list(zip(found.points, found.guesses, strict=True))
    return [
        (k, NearbyStates(arrays[f"{edge}_states"], arrays[f"{edge}_miller"]) if f"{edge}_states" in arrays else None)
        for edge, k in zip(EDGES, arrays["edge_points"], strict=True)
    ]


def described(model: Model, k: Array) -> dict[str, Any]:
    """One point of the star of k, in the first zone: in 1/bohr, and in the reciprocal vectors of the given cell."""
    images = _images(model, model.point_maps @ k) @ Vacuum.of(model.crystal).bound
    lengths = np.linalg.norm(images, axis=1)
    chosen = max(images[lengths < lengths.min() + 1e-3], key=lambda image: tuple(image.round(3)))
    reduced = model.given_crystal.lattice @ chosen / (2 * np.pi)
    return {"k": (chosen.round(6) + 0.0).tolist(), "k_reduced": (reduced.round(6) + 0.0).tolist()}


def _starts(model: Model, points: Array, energies: Array, bound: Array) -> list[int]:
    """The lowest samples that have no lower one nearby, best first."""
    order = np.argsort(energies, kind="stable")[:40]
    order = order[energies[order] < energies.min() + _RIVAL_ENERGY]
    starts = [int(order[0])]
    for place, index in enumerate(order[1:], 1):
        if not _is_near(model, points[index], points[order[:place]], bound):
            starts.append(int(index))
        if len(starts) == _MOST_VALLEYS:
            break
    return starts


def _is_near(model: Model, k: Array, others: Array, bound: Array) -> bool:
    """Whether k shares a valley with an image of one of the others."""
    offsets = _images(model, k - (model.point_maps @ others.T).swapaxes(1, 2))
    return bool((np.linalg.norm(offsets @ bound, axis=1) <= _SAME_VALLEY).any())


def _images(model: Model, points: Array) -> Array:
    """The points, moved by the reciprocal vectors that bring them near Γ."""
    short = model.crystal.with_short_lattice() if model.settings.fft_grid else model.crystal
    reduced = points.reshape(-1, 3) @ short.lattice.T / (2 * np.pi)
    return ((reduced - np.rint(reduced))[:, None] + _NEIGHBOURS).reshape(-1, 3) @ short.reciprocal
