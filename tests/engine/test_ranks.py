"""Forked ranks end together, however one of them ends."""

import faulthandler
import os
import resource
import signal

import numpy as np
import psutil
import pytest

from aiida_longwave.engine.bands.anywhere import StatesAnywhere
from aiida_longwave.engine.errors import LongwaveError, NoGap, OutOfMemory
from aiida_longwave.engine.runtime.forks import run_forked
from aiida_longwave.engine.runtime.process import FORKS_SURVIVE
from aiida_longwave.engine.runtime.runtime import Runtime
from aiida_longwave.engine.runtime.teams import TeamLayout
from aiida_longwave.engine.settings import Resources

pytestmark = pytest.mark.skipif(not FORKS_SURVIVE, reason="forks are used on Linux only")


def sweep_on_three(task):
    def on_rank(world, team):
        with Runtime(world) as runtime:
            return runtime.sweep(task, 5)

    before = set(psutil.Process().children())
    try:
        return run_forked(on_rank, [1, 1, 1])
    finally:
        assert set(psutil.Process().children()) <= before


def test_each_kpoint_is_visited_once():
    sums = sweep_on_three(lambda index: {"indices": [index], "processes": [os.getpid()]})
    assert sorted(sums["indices"]) == [0, 1, 2, 3, 4]
    assert len(set(sums["processes"])) == 3


def test_a_phonon_borrows_the_ground_state_of_other_ranks(compute, silicon, monkeypatch):
    monkeypatch.delattr(StatesAnywhere, "_solved")
    stages, mesh = {"ground_state": {}, "phonon": {"qpoint": [1 / 3, 0, 0]}}, {"kmesh": (3, 3, 3), "kshifts": [[0] * 3]}
    alone, shared = (compute(silicon, stages, Resources(threads), **mesh)["dynamical_matrix"] for threads in (1, 3))
    assert abs(shared - alone).max() < 1e-9


def test_a_failure_in_a_fork_reaches_the_caller():
    def task(index):
        if index == 2:
            raise NoGap("seen at one k-point only")
        return {}

    with pytest.raises(NoGap, match="one k-point only"):
        sweep_on_three(task)


def test_a_failure_of_one_member_ends_its_team():
    def on_rank(world, team):
        with Runtime(world, team, TeamLayout([2, 1], [0, 1])) as runtime:

            def task(index):
                runtime.team.exchange(index)
                if world.rank == 1:
                    raise NoGap("seen by one member only")
                return {"sum": sum(runtime.team.exchange(1))}

            return runtime.sweep(task, 2, shared=True)

    with pytest.raises(NoGap, match="one member only"):
        run_forked(on_rank, [2, 1])


def test_teams_form_only_where_they_pay():
    assert TeamLayout.balanced(2, np.ones(9), 0.15).team_sizes == [1, 1]
    assert TeamLayout.balanced(2, np.array([1.0, 0.3]), 0.15).team_sizes == [2]
    assert TeamLayout.balanced(5, np.ones(2), 0.15).team_sizes == [3, 2]


@pytest.mark.parametrize("name", ["SIGKILL", "SIGSEGV", "SIGBUS", "SIGHUP"])
def test_the_signal_that_ends_a_fork_is_named(name):
    def die():
        faulthandler.disable()
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        signal.signal(signal.SIGHUP, signal.SIG_DFL)
        os.kill(os.getpid(), signal.Signals[name])

    with pytest.raises(LongwaveError, match=name) as caught:
        sweep_on_three(lambda index: die() if index == 2 else {})
    assert isinstance(caught.value, OutOfMemory) == (name == "SIGKILL")


@pytest.mark.parametrize(("error", "kind"), [(KeyError("lost"), "FAILED"), (MemoryError(), "OUT_OF_MEMORY")])
def test_an_exception_that_no_exchange_carries_is_named(error, kind):
    def on_rank(world, _):
        if world.rank == 2:
            raise error
        return world.allgather(None)

    with pytest.raises(LongwaveError, match="KeyError|memory") as caught:
        run_forked(on_rank, [1, 2])
    assert caught.value.kind == kind
