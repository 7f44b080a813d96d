"""The search for the q-mesh: a pure function from the phonons so far to the next q-points, or to the verdict.

Each level of the ladder is judged by direct phonons off its mesh: those of earlier levels, and a few probes between its
points. The first probe is computed again at a higher cutoff, since the basis at k + q is not that at k.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..engine.arrays import Array
from ..engine.errors import InputError
from ..engine.system.crystal import Crystal
from ..engine.system.vacuum import Vacuum
from ..engine.terms.multipoles import ORDERS
from ..properties.phonons.interpolation import Phonons
from ..properties.phonons.long_waves import LongWaves
from ..properties.phonons.qmesh import QMesh
from .kmesh import choose_kmesh
from .protocols import load_protocol

MOST_QPOINTS = 32**3
_LEVELS = (1, 1.5, 2)  # the first mesh's spacing over that of each level
_HIGHER_CUTOFF = 1.3
_MARGIN = 1.5  # a few probes do not find the worst point of the zone

QPoint = tuple[float, ...]
Computed = Mapping[tuple[float, QPoint], Array]  # dynamical matrices, by cutoff and reduced q
GAMMA: QPoint = (0.0, 0.0, 0.0)


@dataclass(frozen=True)
class PhononChoices:
    """The inputs of `longwave.phonons` of the same names. A `qmesh` that is given is checked, but not raised."""

    qpoint_spacing: float
    tolerance: float
    qmesh: Sequence[int] | None = None
    long_range: str = ORDERS[-1]
    sound_constraints: bool = True
    qpoints: Sequence[Sequence[float]] | None = None
    stability_only: bool = False

    @classmethod
    def of(cls, protocol: str, **given: Any) -> "PhononChoices":
        """What is None is left to the protocol."""
        return cls(**load_protocol(protocol, "phonons") | {name: x for name, x in given.items() if x is not None})

    def meshes(self, cell: Crystal) -> list[QMesh]:
        """The ladder. Raises InputError for a cell or a mesh that has no bands."""
        vacuum = Vacuum.of(cell)
        if not vacuum.sheet and vacuum.dimensions < 3:
            raise InputError(
                f"the cell holds {('a molecule', 'a wire', 'several sheets')[vacuum.dimensions]}, and phonon bands are "
                "for bulk crystals and single sheets. `aiida-longwave run` gives its tensors and its phonons at Γ"
            )
        if self.qmesh is not None:
            check_qmesh(self.qmesh)
            return [QMesh(cell, self.qmesh)]
        gamma = QMesh(cell, (1, 1, 1))
        if self.stability_only:
            return [QMesh(cell, (1 + gamma.periodic).tolist())]
        ladder = (choose_kmesh(gamma.crystal, self.qpoint_spacing / level, shifted=False)[0] for level in _LEVELS)
        return [QMesh(cell, counts) for counts in dict.fromkeys(ladder)]


class NextQpoints(NamedTuple):
    ecut: float
    qpoints: list[QPoint]
    announcement: str
    among: Sequence[QPoint] = ()  # these, and those of the same purpose that are known already


class PhononVerdict(NamedTuple):
    """The irreducible `qpoints` of the last mesh, the direct phonons off it, and what a higher cutoff did to one."""

    mesh: QMesh
    qpoints: list[QPoint]
    direct: dict[QPoint, Array]
    cutoff: dict[str, Any] | None


def next_step(
    choices: PhononChoices, long_waves: LongWaves, ecut: float, computed: Computed, check_cutoff: bool
) -> NextQpoints | PhononVerdict:
    """The matrix at Γ is the run's own, and is not in `computed`."""
    known = {GAMMA: long_waves.values["force_constants"] + 0j} | {q: x for (e, q), x in computed.items() if e == ecut}
    cutoff: dict[str, Any] | None = None
    for mesh in choices.meshes(long_waves.cell):
        name, points = "q-mesh " + "×".join(map(str, mesh.counts)), _points(mesh, mesh.irreducible()[0])
        if missing := [q for q in points if q not in known]:
            text = f"{name}: {len(missing)} of its {len(points)} irreducible points to compute"
            return NextQpoints(ecut, missing, text, points[1:])
        if choices.stability_only:
            return PhononVerdict(mesh, points, {}, None)
        probes = _probes(mesh)
        if missing := [q for q in probes if q not in known]:
            return NextQpoints(ecut, missing, f"{name}: checking it against direct phonons between its points", probes)
        matrices = np.array([known[q] for q in points])
        phonons = Phonons(mesh, np.array(points), matrices, long_waves, choices.long_range, choices.sound_constraints)
        off = [q for q in known if not mesh.holds(mesh.from_cell(np.array(q)))]
        direct = dict(zip(off, phonons.direct_frequencies(np.array(off), [known[q] for q in off]), strict=True))
        if check_cutoff and cutoff is None:
            higher, pair = float(math.ceil(_HIGHER_CUTOFF * ecut)), [GAMMA, probes[0]]
            if missing := [q for q in pair if (higher, q) not in computed]:
                return NextQpoints(higher, missing, f"checking the cutoff at finite q, with {higher:g} Ha", pair)
            at_gamma, matrix = (computed[higher, q] for q in pair)
            change = phonons.direct_frequencies(np.array(pair[1:]), [matrix], at_gamma)[0] - direct[probes[0]]
            cutoff = {"ecut": higher, "qpoint": list(probes[0]), "change": float(abs(change).max())}
        error, highest = error_bar(phonons, np.array(off), np.array(list(direct.values())))
        # No mesh mends what the cutoff spoils.
        if error <= choices.tolerance * highest or (cutoff and cutoff["change"] > choices.tolerance * highest):
            break
    return PhononVerdict(mesh, points, direct, cutoff)


def error_bar(phonons: Phonons, qpoints: Array, direct: Array) -> tuple[float, float]:
    """Of the bands, from direct frequencies off the mesh; and the highest frequency. Both in cm⁻¹."""
    highest = max(abs(phonons.frequencies(phonons.mesh.to_cell(phonons.mesh.irreducible()[0]))).max(), direct.max())
    return _MARGIN * float(abs(phonons.frequencies(qpoints) - direct).max()), float(highest)


def _probes(mesh: QMesh) -> list[QPoint]:
    """Of the points halfway between the mesh's: the nearest to Γ, and the two farthest from the mesh, then from Γ."""
    between = QMesh(mesh.cell, (mesh.counts * (1 + mesh.periodic)).tolist()).irreducible()[0]
    between = between[~mesh.holds(between)]
    lengths, gaps = (np.linalg.norm(mesh.shortest(between, steps), axis=1).round(6) for steps in (1, mesh.counts))
    return list(dict.fromkeys(_points(mesh, between[[lengths.argmin(), *np.lexsort((-lengths, -gaps))[:2]]])))


def _points(mesh: QMesh, points: Array) -> list[QPoint]:
    """With the 14 digits that AiiDA stores, so that a point is known again after that."""
    return [tuple(float(f"{x:.14g}") for x in point) for point in mesh.to_cell(points)]


def check_qmesh(counts: Any) -> None:
    whole = len(counts) == 3 and all(isinstance(count, int) and count > 0 for count in counts)
    if not (whole and math.prod(counts) <= MOST_QPOINTS):
        raise InputError(f"a q-mesh is three whole numbers above 0, with at most {MOST_QPOINTS} points; not {counts}")
