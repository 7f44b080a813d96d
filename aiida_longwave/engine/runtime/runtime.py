"""Where a stage runs: its ranks, their threads, and its time limit."""

import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ..arrays import Array
from ..errors import Interrupted
from .forks import Forks
from .process import keeping_freed_memory, one_blas_thread
from .ranks import World
from .teams import Team, TeamLayout

T = TypeVar("T")
Sums = dict[str, Any]


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Runtime(ExitStack):
    """Shares k-points between teams, and bands between their ranks and threads. Use it as a context manager."""

    def __init__(
        self,
        world: World | None = None,
        team: World | None = None,
        layout: TeamLayout | None = None,
        threads: int = 1,
        seconds: float | None = None,
        progress: Callable[[str], None] | None = None,
    ) -> None:
        super().__init__()
        self._world, self._progress = world or Forks(), progress
        self.rank, self.ranks, self.threads = self._world.rank, self._world.size, threads
        self.team, self._layout = Team(team or Forks()), layout or TeamLayout([1] * self.ranks, [])
        self._team_number = self._layout.team_of(self.rank)
        self._deadline = time.monotonic() + (seconds or float("inf"))
        self._longest_task = 0.0
        self._stop_reason: str | None = None
        self._worker = threading.local()
        self._pool = self.enter_context(ThreadPoolExecutor(self.threads))
        self.enter_context(one_blas_thread())
        self.enter_context(keeping_freed_memory())

    def report(self, line: str) -> None:
        if self._progress and self.rank == 0:
            self._progress(line)

    def stop(self, reason: str) -> None:
        """Makes the running sweep end early, with `Interrupted`. Safe in a signal handler."""
        self._stop_reason = reason

    def spread(self, function: Callable[[Any], T], items: Sequence[Any]) -> Iterator[T]:
        """`map` on this rank's threads; in the calling thread where that is one of them already."""
        if self.threads == 1 or len(items) == 1 or getattr(self._worker, "busy", False):
            return map(function, items)

        def work(item: Any) -> T:
            self._worker.busy = True
            return function(item)

        return self._pool.map(work, items)

    def gather(self, function: Callable[[Array], Array], rows: Array) -> Array:
        """`function` of each row, shared between ranks and threads; every rank gets all the results."""
        mine = self.together(lambda: list(self.spread(function, list(rows[self.rank :: self.ranks]))))
        shares = self._world.allgather(mine)
        return np.array([shares[index % self.ranks][index // self.ranks] for index in range(len(rows))])

    def owns(self, index: int) -> bool:
        return self._layout.owner(index) == self._team_number

    def sweep(self, function: Callable[[int], Sums], count: int, label: str = "", shared: bool = False) -> Sums:
        """Calls `function` for each k-point on every rank of the team that owns it, and adds up the results.

        If `shared`, each rank returns its own share of the sums. If not, all return the same, which counts once.
        """
        owned = [index for index in range(count) if self.owns(index)]

        def task(index: int) -> Sums:
            sums = self._in_time(function, index)
            if label and (done := owned.index(index) + 1) % max(1, len(owned) // 5) == 0:
                self.report(f"{label}: k-point {done * count // len(owned)} of {count}")
            return sums if shared or self.team.rank == 0 else {}

        return self.total(lambda: add_up(self.team.together(partial(task, index)) for index in owned))

    def each(self, function: Callable[[Any], Sums], mine: Iterable[Any]) -> Sums:
        """Like `sweep`, for tasks that every rank does alone. `mine` are this rank's."""
        return self.total(lambda: add_up(self._in_time(function, task) for task in mine))

    def _in_time(self, function: Callable[[Any], Sums], task: Any) -> Sums:
        start = time.monotonic()
        if start + 2 * self._longest_task > self._deadline:
            self.stop("the wall time is nearly over")
        if self._stop_reason:
            raise Interrupted(f"stopped because {self._stop_reason}")
        sums = function(task)
        self._longest_task = max(self._longest_task, time.monotonic() - start)
        return sums

    def total(self, function: Callable[[], Sums]) -> Sums:
        """The sum of what `function` gives on each rank."""
        return self._world.allreduce(self.together(function), op=lambda *both: add_up(both))

    def together(self, function: Callable[[], T]) -> T:
        """Calls `function` on every rank. If one fails, all raise, so that none waits for ever."""
        failure: Exception | None = None
        try:
            result = function()
        except Exception as error:
            failure = error
        for found in (failure, *self._world.allgather(failure)):
            if found is not None:
                raise found
        return result

    def agree(self, value: T) -> T:
        """The root's value, for decisions that rounding could make differently on each rank."""
        return self._world.bcast(value)


def add_up(parts: Iterable[Sums]) -> Sums:
    total: Sums = {}
    own: set[str] = set()  # the sums that were made here, and so may be changed in place
    for part in parts:
        for name, value in part.items():
            if name not in total:
                total[name] = value
            elif name in own and _are_alike(total[name], value):
                total[name] += value
            else:
                total[name] = total[name] + value
                own.add(name)
    return total


def _are_alike(first: Any, second: Any) -> bool:
    arrays = isinstance(first, np.ndarray) and isinstance(second, np.ndarray)
    return arrays and (first.shape, first.dtype) == (second.shape, second.dtype)
