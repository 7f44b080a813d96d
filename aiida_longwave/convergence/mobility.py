"""The search for a mobility's q-mesh, window and fine mesh: a pure function from the jobs so far to the next ones.

The q-mesh and the window are settled on a rough fine mesh, where a run is cheap and their effect is the same. That mesh
is then raised, and the result is extrapolated to a step of zero. Each of the three adds its part to the error bar.
"""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..engine.arrays import Array
from ..engine.carriers.boltzmann import APPROXIMATIONS
from ..engine.carriers.fine_mesh import MOST_POINTS, FineMesh, point_operations
from ..engine.errors import InputError
from ..engine.stages.scattering import BOLTZMANN, HOTTEST
from ..engine.stages.valleys import SIGNS, WIDEST
from ..engine.system.crystal import Crystal
from ..engine.system.vacuum import Vacuum
from ..properties.marks import UNSTABLE_FREQUENCY
from ..properties.phonons.qmesh import QMesh
from ..properties.units import HARTREE_IN_EV, HARTREE_IN_INVERSE_CM
from .kmesh import choose_kmesh
from .protocols import load_protocol
from .qmesh import check_qmesh
from .search import times

LATTICE = "lattice"  # a job that is no stage of the engine: see io.mobility.lattice_arrays

_QMESH_LEVELS = (0.7, 1, 1.5, 2)  # the protocol's spacing over that of each q-mesh
_THERMAL_WINDOW = 9  # in kT
_PROBE_SPACING = 0.06  # 1/Å; of the fine mesh on which the states are first counted
_ALIKE, _FLATTEST = 1.5, 25  # ratios of masses: below which a mesh ignores them, and the largest that it follows
_FIRST_STATES = 450  # of one valley, band and spin, on the first fine mesh
_FEWEST_STATES = 5  # on one to compare with
_GROWTH = 1.3  # of the fine mesh, along each axis
_MARGIN = 1.25  # on an error that falls as the square of the step, since a polar one falls unevenly
_LEFT_OF_CORRECTION, _LEFT_OF_CHANGE = 0.5, 0.7  # by an extrapolation: of its own size, and of its last change
_PARABOLIC_ERROR = 6.3  # relative, times (states of a valley within 10 kT)^(2/3); for acoustic scattering
_STATES_SHARING_PAIRS = 300  # irreducible ones; more of them get more pairs in proportion
_NOISE = 1.5  # of a mobility, relative, times the root of the number of pairs

Counts = tuple[int, ...]


@dataclass(frozen=True)
class MobilityChoices:
    """The inputs of `longwave.mobility` of the same names. What is given is checked, but not raised."""

    tolerance: float
    qpoint_spacing: float
    pairs: int
    most_states: int
    carriers: Sequence[str] = tuple(SIGNS)
    temperatures: Sequence[float] = (300.0,)
    long_range: str = "quadrupole"
    sound_constraints: bool = True
    qmesh: Sequence[int] | None = None
    fine_mesh: Sequence[int] | None = None
    window: float | None = None  # eV

    @classmethod
    def of(cls, protocol: str, **given: Any) -> "MobilityChoices":
        """What is None is left to the protocol."""
        return cls(**load_protocol(protocol, "mobility") | {name: x for name, x in given.items() if x is not None})

    def check(self, cell: Crystal) -> None:
        if (dimensions := Vacuum.of(cell).dimensions) < 3:
            kind = ("molecule", "wire", "sheet")[dimensions]
            raise InputError(f"this structure is a {kind}, and the mobility is built for bulk crystals only")
        if not self.carriers or not all(name in tuple(SIGNS) for name in self.carriers):
            raise InputError(f"the carriers are {' or '.join(SIGNS)} or both, not {list(self.carriers)}")
        if not self.temperatures or not all(
            isinstance(t, int | float) and 1 <= t <= HOTTEST for t in self.temperatures
        ):
            raise InputError(f"a temperature is a number from 1 to {HOTTEST} K; not {list(self.temperatures)}")
        if self.window is not None and not 0 < self.window < WIDEST * HARTREE_IN_EV:
            raise InputError(f"the window must lie between 0 and {WIDEST * HARTREE_IN_EV:.1f} eV, not {self.window}")
        if self.long_range not in ("dipole", "quadrupole"):
            raise InputError(f"the long range of a mobility is dipole or quadrupole, not {self.long_range!r}")
        if self.fine_mesh is not None:
            FineMesh(cell, self.fine_mesh)
        if self.qmesh is not None:
            check_qmesh(self.qmesh)
            if min(self.qmesh) == max(self.qmesh) == 1 or not QMesh(cell, self.qmesh).is_symmetric:
                raise InputError(f"a mobility needs a q-mesh beyond Γ with the crystal's symmetry, not {self.qmesh}")


class MobilityJob(NamedTuple):
    """`parents` are further jobs, beside the stages of the run at Γ."""

    stage: str
    options: dict[str, Any]
    parents: dict[str, "MobilityJob"]

    @property
    def key(self) -> str:
        return json.dumps([self.stage, self.options, [parent.key for parent in self.parents.values()]])


Done = Mapping[str, Mapping[str, Array]]  # the tensors of each job, by its key


class MobilityStep(NamedTuple):
    """Jobs that can run side by side."""

    jobs: list[MobilityJob]
    announcement: str
    among: list[MobilityJob]  # these, and the phonons of their q-mesh that are done already


class MobilityVerdict(NamedTuple):
    """For one kind of carrier. `errors[source][approximation]` are relative, with one number a temperature."""

    values: dict[str, Array]  # by approximation
    last: MobilityJob
    history: list[MobilityJob]
    errors: dict[str, dict[str, Array]]
    converged: bool
    quadrupoles: tuple[MobilityJob, MobilityJob] | None  # two runs that are alike, with them and without


class _Missing(Exception):
    """Carries the step without which the search cannot go on."""


def next_step(
    choices: MobilityChoices, cell: Crystal, piezoelectric: bool, done: Done
) -> MobilityStep | dict[str, MobilityVerdict]:
    """Raises InputError for an unstable crystal."""
    shape = json.dumps(cell.to_dict())
    try:
        return {name: _Search(choices, shape, piezoelectric, done, name).verdict() for name in choices.carriers}
    except _Missing as missing:
        return missing.args[0]


def total_error(errors: Mapping[str, Mapping[str, Array]], approximation: str) -> Array:
    return np.sqrt(sum(part[approximation] ** 2 for part in errors.values()))


@dataclass(frozen=True)
class _Search:
    choices: MobilityChoices
    shape: str  # the cell as text, so that its meshes can be remembered from one step to the next
    piezoelectric: bool
    done: Done
    carriers: str

    def verdict(self) -> MobilityVerdict:
        choices, qmeshes = self.choices, self._qmeshes()
        while len(qmeshes) > 2 and self._dips(qmeshes[1]):
            del qmeshes[0]
        highest = self._highest_frequency(qmeshes[1])
        thermal = BOLTZMANN * max(choices.temperatures)
        window = round(max(_THERMAL_WINDOW * thermal, highest + 5 * thermal), 4)
        window = choices.window / HARTREE_IN_EV if choices.window else window
        while True:
            meshes = self._fine_meshes(window)
            rough = self._tensors(self._run(qmeshes[1], meshes[1], window))
            narrowing = _changes(rough, {name: rough[f"narrow_{name}"] for name in APPROXIMATIONS})
            if choices.window or self._worst(narrowing) < choices.tolerance / 2 or window > 16 * thermal + highest:
                break
            window = round(1.25 * window, 4)
        errors = {"window": narrowing}
        for pair in pairwise(qmeshes):
            self._highest_frequency(qmesh := pair[1])
            coarser, finer = (self._tensors(self._run(each, meshes[1], window)) for each in pair)
            errors["qmesh"] = _changes(finer, coarser)
            if self._worst(errors["qmesh"]) < 0.7 * choices.tolerance:
                break
        for count in range(3, len(meshes) + 1):
            history = [self._run(qmesh, mesh, window) for mesh in meshes[:count]]
            values, errors["fine_mesh"], noise = self._limit(history[-3:], meshes[count - 3 : count])
            errors["sampling"] = dict.fromkeys(APPROXIMATIONS, noise * _NOISE / np.sqrt([choices.pairs]))
            converged = self._worst({name: total_error(errors, name) for name in APPROXIMATIONS}) <= choices.tolerance
            if converged or self._worst(errors["fine_mesh"]) < choices.tolerance / 2:  # a finer mesh would not help
                break
        if choices.long_range != "quadrupole":
            return MobilityVerdict(values, history[-1], history, errors, converged, None)
        self._tensors(without := self._run(qmesh, meshes[1], window, "dipole"))
        return MobilityVerdict(values, history[-1], history, errors, converged, (history[1], without))

    def _qmeshes(self) -> list[Counts]:
        """The first serves only to judge the second."""
        spacing, given = self.choices.qpoint_spacing, self.choices.qmesh
        if given is not None:
            ladder = [_scaled(self.shape, tuple(given), 0.7), tuple(given)]
        else:
            ladder = [_mesh(self.shape, spacing / level) for level in _QMESH_LEVELS]
        ladder = list(dict.fromkeys(ladder))
        return ladder if len(ladder) > 1 else [(1, 1, 1), *ladder]

    def _fine_meshes(self, window: float) -> list[Counts]:
        """Three at least. They are scaled from one on which enough states lie in the window to count them."""
        choices = self.choices
        if choices.fine_mesh is not None:
            given = tuple(choices.fine_mesh)
            meshes = [_scaled(self.shape, given, _GROWTH**-2), _scaled(self.shape, given, 1 / _GROWTH), given]
            return meshes if self._states_of_a_valley(meshes[0], window) >= _FEWEST_STATES else [given] * 3
        probe = self._following_the_masses(tuple(2 * count for count in _mesh(self.shape, 2 * _PROBE_SPACING)), window)
        while (count := self._states_of_a_valley(probe, window)) < 20 and 8 * math.prod(probe) <= MOST_POINTS:
            probe = tuple(2 * each for each in probe)
        states = max(int(self._tensors(self._valleys(probe, window))["states"]), 1)
        first = _FIRST_STATES * (max(choices.temperatures) / min(choices.temperatures)) ** 1.5
        densest = min(choices.most_states / states, MOST_POINTS / (1.2 * math.prod(probe))) ** (1 / 3)
        factor, meshes = min((first / max(count, 1)) ** (1 / 3), densest / _GROWTH**2), list[Counts]()
        while factor < 1.001 * densest:
            meshes.append(_scaled(self.shape, probe, factor))
            factor *= _GROWTH
        return meshes

    def _following_the_masses(self, mesh: Counts, window: float) -> Counts:
        """As many points, with equal steps in energy: dense along the axes in which the carriers are light."""
        found, cell = self._tensors(self._valleys(mesh, window)), Crystal(**json.loads(self.shape))
        weights = found["copies"] * np.exp(-_THERMAL_WINDOW * found["heights"] / window)
        axes = cell.reciprocal / np.linalg.norm(cell.reciprocal, axis=1, keepdims=True)
        curvatures = abs(np.einsum("v,vab,ia,ib->i", weights, found["mean_curvatures"], axes, axes))
        if curvatures.max() <= _ALIKE * curvatures.min():
            return mesh
        speeds = np.sqrt(np.maximum(curvatures / curvatures.max(), 1 / _FLATTEST)).round(3)
        shaped = tuple(2 * math.ceil(count / 2) for count in mesh * speeds / speeds.prod() ** (1 / 3))
        return shaped if _is_symmetric(self.shape, shaped) else mesh

    def _states_of_a_valley(self, mesh: Counts, window: float) -> float:
        found = self._tensors(self._valleys(mesh, window))
        return float(found["states"] / (found["copies"][0] * found["bands"][0] * found["components"]))

    def _limit(
        self, runs: Sequence[MobilityJob], meshes: Sequence[Counts]
    ) -> tuple[dict[str, Array], dict[str, Array], float]:
        """From three runs whose errors fall as the square of the step: the values, their errors, and a factor on noise.

        A mesh that the user gave keeps its own values.
        """
        found = [{name: self._tensors(run)[name] for name in APPROXIMATIONS} for run in runs]
        if meshes[0] == meshes[-1]:  # too coarse to be compared with a coarser one
            return found[2], {name: np.ones(len(x)) for name, x in found[2].items()}, 1.0

        def share(coarse: int, fine: int) -> float:
            return 1 / max((math.prod(meshes[fine]) / math.prod(meshes[coarse])) ** (2 / 3) - 1, 0.1)

        def limit(coarse: int, fine: int) -> dict[str, Array]:
            return {name: x + share(coarse, fine) * (x - found[coarse][name]) for name, x in found[fine].items()}

        # Two meshes can agree by chance, but none does better than it would for a parabolic band.
        window = runs[-1].parents["valleys"].options["window"]
        thermal = (10 * BOLTZMANN * np.array(self.choices.temperatures) / window) ** 1.5
        least = _PARABOLIC_ERROR / (thermal * max(self._states_of_a_valley(meshes[-1], window), 1)) ** (2 / 3)
        last = _changes(found[2], values := limit(1, 2))
        if self.choices.fine_mesh is not None:
            first = _changes(found[2], limit(0, 2))
            return found[2], {name: _MARGIN * np.max([least, last[name], first[name]], 0) for name in last}, 1.0
        errors = {
            name: np.maximum(_LEFT_OF_CORRECTION * np.maximum(least, last[name]), _LEFT_OF_CHANGE * change)
            for name, change in _changes(values, limit(0, 1)).items()
        }
        values["serta"] = (found[2] if self.piezoelectric else values)["serta"]  # it has no limit there
        return values, errors, math.hypot(share(1, 2), 1 + share(1, 2))

    def _worst(self, errors: Mapping[str, Array]) -> float:
        return max(float(errors[name].max()) for name in APPROXIMATIONS if name != "serta" or not self.piezoelectric)

    def _dips(self, qmesh: Counts) -> bool:
        """Whether the phonons are unstable only between the computed ones, which a denser mesh may mend."""
        found = self._tensors(self._lattice(qmesh, self.choices.long_range))
        return bool(found["lowest_frequency"] < UNSTABLE_FREQUENCY / HARTREE_IN_INVERSE_CM < found["lowest_on_mesh"])

    def _highest_frequency(self, qmesh: Counts) -> float:
        """Refuses an unstable crystal."""
        found = self._tensors(self._lattice(qmesh, self.choices.long_range))
        if (lowest := found["lowest_frequency"] * HARTREE_IN_INVERSE_CM) < UNSTABLE_FREQUENCY:
            where = " ".join(f"{x:.3g}" for x in found["softest_qpoint"])
            raise InputError(
                f"the crystal is unstable, with a phonon of {-lowest:.0f}i cm^-1 at q = ({where}), and so has no "
                "mobility: relax it, or see its bands with `aiida-longwave phonons`"
            )
        return float(found["highest_frequency"])

    def _lattice(self, qmesh: Counts, long_range: str) -> MobilityJob:
        phonons = {
            f"phonon_{index}": MobilityJob("phonon", {"qpoint": q, "loose": True}, {})
            for index, q in enumerate(_qpoints(self.shape, qmesh))
        }
        options = {"qmesh": list(qmesh), "long_range": long_range, "sound_constraints": self.choices.sound_constraints}
        return MobilityJob(LATTICE, options, phonons)

    def _valleys(self, mesh: Counts, window: float) -> MobilityJob:
        return MobilityJob("valleys", {"carriers": self.carriers, "fine_mesh": list(mesh), "window": window}, {})

    def _run(self, qmesh: Counts, mesh: Counts, window: float, long_range: str | None = None) -> MobilityJob:
        lattice, valleys = self._lattice(qmesh, long_range or self.choices.long_range), self._valleys(mesh, window)
        # Noise in a state's rate raises its mean lifetime, and more states do not average that away.
        states = float(self._tensors(valleys)["states"]) / _operations(self.shape)
        pairs = round(self.choices.pairs * max(1, states / _STATES_SHARING_PAIRS))
        options = {"temperatures": list(map(float, self.choices.temperatures)), "pairs": pairs}
        return MobilityJob("scattering", options, {LATTICE: lattice, "valleys": valleys} | lattice.parents)

    def _tensors(self, job: MobilityJob) -> Mapping[str, Array]:
        if job.key in self.done:
            return self.done[job.key]
        missing = [parent for parent in job.parents.values() if parent.key not in self.done]
        if missing and job.stage != LATTICE:
            return self._tensors(missing[0])
        if job.stage == LATTICE:
            text = f"q-mesh {times(job.options['qmesh'])}: " + (
                f"{len(missing)} to compute" if missing else "interpolating"
            )
        else:
            text = f"{self.carriers}: {job.stage} on {times(job.parents.get('valleys', job).options['fine_mesh'])}"
        raise _Missing(MobilityStep(missing or [job], text, list(job.parents.values()) if missing else [job]))


@lru_cache(256)
def _mesh(shape: str, spacing: float) -> Counts:
    return choose_kmesh(Crystal(**json.loads(shape)), spacing, shifted=False)[0]


@lru_cache(256)
def _operations(shape: str) -> int:
    return len(point_operations(Crystal(**json.loads(shape))).momentum_maps)


@lru_cache(256)
def _qpoints(shape: str, qmesh: Counts) -> list[list[float]]:
    return QMesh(Crystal(**json.loads(shape)), qmesh).irreducible()[0][1:].tolist()


@lru_cache(256)
def _scaled(shape: str, counts: Counts, factor: float) -> Counts:
    """Even unless it is small, so that it holds the centres of the zone's faces."""
    scaled = tuple(max(1, round(factor * count / 2) * 2 if count > 12 else round(factor * count)) for count in counts)
    if _is_symmetric(shape, scaled):
        return scaled
    unit = math.gcd(*counts)  # rounding has spoilt its symmetry
    return tuple(count // unit * max(1, round(factor * unit)) for count in counts)


@lru_cache(256)
def _is_symmetric(shape: str, counts: Counts) -> bool:
    cell = Crystal(**json.loads(shape))
    try:
        FineMesh(cell, counts)
    except InputError:
        return False
    return True


def _changes(better: Mapping[str, Array], other: Mapping[str, Array]) -> dict[str, Array]:
    """For each temperature, over the largest principal value."""
    return {
        name: np.linalg.norm(better[name] - other[name], 2, (1, 2)) / (np.linalg.norm(better[name], 2, (1, 2)) + 1e-30)
        for name in APPROXIMATIONS
    }
