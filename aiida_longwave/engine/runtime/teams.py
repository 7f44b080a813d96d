"""How ranks share the work. Each k-point belongs to one team, whose members share its bands."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..arrays import Array
from ..solvers.blocks import Operator
from .ranks import World

T = TypeVar("T")

_DEGENERATE = 1e-4  # Ha; symmetry may mix bands that are closer, so they stay together


class TeamLayout(NamedTuple):
    team_sizes: list[int]
    owners: list[int]  # the team of each k-point

    @classmethod
    def balanced(cls, ranks: int, costs: Array, repeated_share: float) -> "TeamLayout":
        """The quickest, if each member of a team repeats this share of a k-point's cost."""
        choices = []
        most = min(ranks, len(costs))
        for teams in range(most, 0, -1) if len(costs) < 20 * ranks else [most]:
            sizes = np.bincount(np.arange(ranks) % teams)
            paces, times = repeated_share + (1 - repeated_share) / sizes, np.zeros(teams)
            owners = np.zeros(len(costs), int)
            for index in np.argsort(-costs, kind="stable"):
                owners[index] = team = np.argmin(times + costs[index] * paces)
                times[team] += costs[index] * paces[team]
            choices.append((times.max(), cls(sizes.tolist(), owners.tolist())))
        return min(choices, key=lambda choice: choice[0])[1]

    def team_of(self, rank: int) -> int:
        return int(np.searchsorted(np.cumsum(self.team_sizes), rank, "right"))

    def owner(self, index: int) -> int:
        """Other sets of points than the ground state's mesh are shared in the same pattern."""
        return self.owners[index] if index < len(self.owners) else index % len(self.team_sizes)


class Team:
    """The ranks that work on the same k-points. A failure of one reaches the others at their next exchange."""

    def __init__(self, world: World) -> None:
        self._world, self.rank, self.size = world, world.rank, world.size
        self._told = False

    def exchange(self, value: Any) -> list[Any]:
        """The value of each member."""
        return self._exchange(value, None)

    def agree(self, function: Callable[[], T]) -> T:
        """What `function` gives on the first member, for decisions that rounding could make differently on each."""
        return self.exchange(None if self.rank else function())[0]

    def together(self, function: Callable[[], T]) -> T:
        """Calls `function`, which may make exchanges, on every member. If one fails, all raise."""
        self._told = False
        try:
            result = function()
        except Exception as error:
            if not self._told:
                self._exchange(None, error)
            raise
        self._exchange(None, None)
        return result

    def in_parts(self, operator: Operator, columns: Array) -> Array:
        """`operator` of columns that all members hold, each of which works on its share."""
        if self.size == 1:
            return operator(columns)
        mine = np.ascontiguousarray(columns[:, self.part_of(columns.shape[1])])
        return np.hstack(self.exchange(operator(mine) if mine.size else mine))

    def lead(self, solve: Callable[[Operator], T], operator: Operator) -> T:
        """What `solve` gives on the first member, while the others help it to apply `operator`."""
        if self.rank == 0:
            return self.exchange([solve(lambda block: self.in_parts(operator, self.exchange(block)[0]))])[0][0]
        while not isinstance(order := self.exchange(None)[0], list):
            self.in_parts(operator, order)
        return order[0]

    def part_of(self, count: int) -> slice:
        """This member's even share of `count` things."""
        return slice(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def bands(self, energies: Array) -> slice:
        """This member's share of the bands, which may be empty."""
        shares = split_bands(energies, slice(0, len(energies)), self.size)
        return shares[self.rank] if self.rank < len(shares) else slice(0, 0)

    def _exchange(self, value: Any, failure: Exception | None) -> list[Any]:
        values, failures = zip(*self._world.allgather((value, failure)), strict=True)
        if found := failure or next(filter(None, failures), None):
            self._told = True
            raise found
        return list(values)


def split_bands(energies: Array, bands: slice, parts: int) -> list[slice]:
    """At most `parts` ranges, as equal as whole degenerate sets allow."""
    if bands.start == bands.stop:
        return []
    allowed = np.array(
        [bands.start, *(bands.start + 1 + np.flatnonzero(np.diff(energies[bands]) > _DEGENERATE)), bands.stop]
    )
    ideal = np.linspace(bands.start, bands.stop, parts + 1)
    cuts = np.unique(allowed[abs(allowed - ideal[:, None]).argmin(axis=1)]).tolist()
    return [slice(start, stop) for start, stop in zip(cuts, cuts[1:], strict=False)]
