"""Which cutoffs and meshes to compute next, and how far the best result is from converged."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ..engine.arrays import Array
from ..engine.system.crystal import Crystal
from ..engine.system.vacuum import Vacuum
from ..properties.catalogue import scale_of

Point = tuple[int, int]  # the rungs of the cutoff and of the mesh
Computed = Mapping[Point, Mapping[str, Array]]

HEADLINE = ("dielectric", "quadrupoles", "flexoelectric_clamped")
SHEET_HEADLINE = ("polarizability_2d", "quadrupoles_2d", "flexovoltage_2d_clamped")


def headline(crystal: Crystal) -> tuple[str, ...]:
    """The results that must converge where the user names none."""
    return SHEET_HEADLINE if Vacuum.of(crystal).sheet else HEADLINE


def remaining_error(series: Sequence[Array]) -> float:
    """A bound on every element's distance from its limit, judged from the last two changes of the series."""
    changes = [float(abs(after - before).max()) for before, after in zip(series, series[1:], strict=False)]
    if len(changes) < 2:
        return sum(changes)
    previous, last = changes[-2:]
    # Changes that shrink slowly add up to a geometric tail; one that drops at once may be a turning point.
    ratio = min(last / previous, 0.75) if previous else 0.75
    return max(last, last * ratio / (1 - ratio), previous / 4)


@dataclass(frozen=True)
class ConvergenceStudy:
    """Each setting climbs its ladder with the other on its first rung; then both climb together.

    `rungs` are the lengths of the two ladders, and `required` how many of each are computed in any case.
    """

    targets: Sequence[str]
    tolerance: float
    rungs: tuple[int, int]
    required: tuple[int, int] = (3, 3)

    def next_points(self, computed: Computed) -> list[Point]:
        """Points that do not depend on each other and are not yet computed; none when the study is over."""
        first = [_on_axis(axis, rung) for axis in (0, 1) for rung in range(min(self.rungs[axis], self.required[axis]))]
        if missing := _missing(first, computed):
            return missing
        scans = [_scan(computed, axis) for axis in (0, 1)]
        best = best_point(computed)
        if any(self._excess(name, sum(_errors(computed, name, scans)), computed[best]) > 1 for name in self.targets):
            worst = [
                max(self._excess(name, _errors(computed, name, scans)[axis], computed[best]) for name in self.targets)
                for axis in (0, 1)
            ]
            rising = [axis for axis in (0, 1) if worst[axis] > 0.5 and len(scans[axis]) < self.rungs[axis]]
            if rising:
                return [_on_axis(axis, len(scans[axis])) for axis in rising]
        top = (max(point[0] for point in computed), max(point[1] for point in computed))
        if missing := _missing([_below(top), top], computed):
            return missing
        if all(self._excess(name, _joint_change(computed, name), computed[top]) <= 1 for name in self.targets):
            return []
        above = (min(top[0] + 1, self.rungs[0] - 1), min(top[1] + 1, self.rungs[1] - 1))
        return _missing([_below(above), above], computed) if above != top else []

    def uncertainties(self, computed: Computed) -> dict[str, float]:
        """For each result at the best point, one bound for all its elements."""
        scans = [_scan(computed, axis) for axis in (0, 1)]
        names = [name for name in computed[best_point(computed)] if all(name in found for found in computed.values())]
        return {name: max(sum(_errors(computed, name, scans)), _joint_change(computed, name)) for name in names}

    def _excess(self, name: str, error: float, values: Mapping[str, Array]) -> float:
        return error / (self.tolerance * scale_of(name, values[name]))


def best_point(computed: Computed) -> Point:
    """The highest on both ladders; while there is none, the one on the densest mesh, which usually matters more."""
    return max(computed, key=lambda point: point[::-1])


def _on_axis(axis: int, rung: int) -> Point:
    return (0, rung) if axis else (rung, 0)


def _below(point: Point) -> Point:
    return max(point[0] - 1, 0), max(point[1] - 1, 0)


def _missing(points: Sequence[Point], computed: Computed) -> list[Point]:
    return [point for point in dict.fromkeys(points) if point not in computed]


def _scan(computed: Computed, axis: int) -> list[Point]:
    return sorted(point for point in computed if point[1 - axis] == 0)


def _errors(computed: Computed, name: str, scans: Sequence[Sequence[Point]]) -> list[float]:
    return [remaining_error([computed[point][name] for point in scan]) for scan in scans]


def _joint_change(computed: Computed, name: str) -> float:
    best = best_point(computed)
    return remaining_error([computed[point][name] for point in (_below(best), best) if point in computed])
