"""A screen whose daemon and engine are killed, and whose worker is frozen."""

import os
from concurrent.futures import Future
from contextlib import suppress
from datetime import datetime
from types import SimpleNamespace

import psutil
import pytest
from aiida import orm
from aiida.common import LinkType
from aiida.engine import ProcessState

from aiida_longwave import compute
from aiida_longwave.calculations.ports import STATUS_OF_KIND
from aiida_longwave.calculations.results import load_result
from aiida_longwave.launch.rerun import compare_results
from aiida_longwave.screening import dispatcher
from aiida_longwave.screening.dispatcher import MOST_ACCIDENTS, settle
from aiida_longwave.screening.members import ACTIVE, enrol, members_of
from aiida_longwave.screening.table import results


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def freeze_an_engine(daemon):
    """One of this profile's that has begun its stage and not ended it."""
    for log in (daemon.folder / "scratch").glob("*/*/*/*/*/engine.log"):
        with suppress(OSError, psutil.Error):
            if not log.stat().st_size or log.with_name("result.json").exists():
                continue
            job = orm.QueryBuilder().append(orm.CalcJobNode, filters={"attributes.remote_workdir": str(log.parent)})
            if (node := job.first(flat=True)) is None or node.is_terminated or not node.get_job_id():
                continue
            for engine in psutil.Process(int(node.get_job_id())).children():
                engine.suspend()
                if not log.with_name("result.json").exists():
                    return engine, node
                engine.resume()
    return None


@pytest.mark.everything
def test_sigkill_of_the_daemon_and_an_engine(cli, daemon, small, tiny, write_silicon, wait_for, tmp_path):
    files = [write_silicon(tmp_path / "in" / f"Si{index}.vasp", 5.401 + 0.01 * index) for index in range(2)]
    words = ["screen", tmp_path / "in", "--group", "killed", "--concurrent", 2, "--threads", 1, *small]
    words += ["--properties", "force_constants"]  # two stages, so that one has a parent
    assert cli(*words).returncode == 0
    engine, victim = wait_for(lambda: freeze_an_engine(daemon), pause=0.02)  # so the screen cannot end
    try:
        supervisor, *orphans = daemon.processes()
        daemon.kill([supervisor])
        wait_for(lambda: not is_alive(supervisor))
        assert cli(*words).returncode == 0
        assert not any(map(is_alive, orphans))

        (worker,) = (process for process in daemon.processes() if "worker" in process.cmdline())
        worker.suspend()
        wait_for(lambda: "is dead, removing" in next(daemon.folder.glob("broker/*/broker.log")).read_text())
        worker.resume()
        wait_for(lambda: not is_alive(worker))  # it would get no more work

        wait_for(lambda: results("killed", where="status = done"))
        everything = daemon.processes()
        daemon.kill(everything)
    finally:
        engine.kill()
    wait_for(lambda: not any(map(is_alive, everything)))
    # As if no message had reached the broker's disk.
    tasks = list(daemon.folder.glob("broker/*/storage/tasks/*/*.json"))
    assert tasks
    for task in tasks:
        task.unlink()

    done = cli(*words, "--wait")
    assert done.returncode == 0, done.stderr
    assert victim.exit_status == 311
    rows = results("killed")
    assert [(row["name"], row["status"]) for row in rows] == [(path.name, "done") for path in files]
    for row, path in zip(rows, files, strict=True):
        with_result = orm.QueryBuilder().append(
            orm.WorkChainNode, filters={"label": path.name, "attributes.exit_status": 0}
        )
        assert with_result.count() == 1
        direct = compute(path, provenance=False, properties=["force_constants"], **tiny)
        comparison = compare_results(load_result(row["uuid"]), direct, tolerance=1e-5)
        assert comparison["reproduced"] and "force_constants" in comparison["differences"], comparison
        for node in orm.load_node(row["uuid"]).called_descendants:
            assert node.is_terminated and node.is_sealed
            assert not (isinstance(node, orm.CalcJobNode) and os.path.exists(node.get_remote_workdir() or ""))  # noqa: PTH110


def wreck(group, state, accidents):
    """What a kill can leave: an ended workflow that is not sealed, above a function that runs for ever."""
    workflow, function = orm.WorkChainNode(label="wreck"), orm.CalcFunctionNode()
    workflow.base.links.add_incoming(orm.Bool(True).store(), LinkType.INPUT_WORK, "clean_workdir")
    workflow.set_process_state(state)
    function.base.links.add_incoming(workflow.store(), LinkType.CALL_CALC, "collect")
    function.set_process_state(ProcessState.RUNNING)
    function.store()
    enrol(workflow, group, {"key": "wreck", "accidents": accidents}, replacing=[])
    workflow.base.extras.set(ACTIVE, group.uuid)
    return workflow, function


@pytest.mark.parametrize(
    ("state", "accidents", "status"),
    [
        (ProcessState.EXCEPTED, 0, "queued"),
        (ProcessState.EXCEPTED, MOST_ACCIDENTS, "failed"),
        (ProcessState.KILLED, 0, "failed"),
    ],
)
def test_an_accident_is_tried_again_but_not_for_ever_nor_after_a_users_kill(profile, state, accidents, status):
    group = orm.Group(f"wreck {state.value} {accidents}").store()
    workflow, function = wreck(group, state, accidents)
    assert settle(workflow)
    assert workflow.is_sealed and function.is_sealed and function.is_killed
    (member,) = members_of(group)
    assert (member.status, member.record["accidents"]) == (status, accidents + (status == "queued"))


@pytest.mark.parametrize(("child", "status"), [(ProcessState.FINISHED, "failed"), (ProcessState.EXCEPTED, "queued")])
def test_a_crash_of_the_engine_is_no_accident_but_one_of_a_child_process_is(profile, child, status):
    group = orm.Group(f"crash {status}").store()
    workflow, function = wreck(group, ProcessState.FINISHED, 0)
    workflow.set_exit_status(STATUS_OF_KIND["FAILED"])
    function.set_process_state(child)
    assert settle(workflow)
    assert [member.status for member in members_of(group)] == [status]


@pytest.mark.parametrize(("error", "lost"), [(Exception("in any words"), True), (TimeoutError(), False), (None, False)])
def test_a_process_is_lost_if_the_broker_twice_finds_no_worker_for_it(monkeypatch, error, lost):
    monkeypatch.setattr(dispatcher, "ROUND", -1)
    answer = Future()
    answer.set_exception(error) if error else answer.set_result({})
    runner = SimpleNamespace(controller=SimpleNamespace(get_status=lambda pk: answer))
    asker = SimpleNamespace(questions={}, runner=runner)
    found = [dispatcher.ScreenDispatcher.is_lost(asker, 1, datetime(2020, 1, 1)) for _ in range(3)]
    assert (found[0], found[2]) == (False, lost)


def test_a_folder_whose_node_was_lost_is_cleaned_and_never_reused(code, tmp_path):
    workflow, _ = wreck(orm.Group("lost folder").store(), ProcessState.KILLED, 0)
    job, folder = orm.CalcJobNode(computer=code.computer), tmp_path / "job"
    folder.mkdir()
    job.set_remote_workdir(str(folder))
    job.base.links.add_incoming(workflow, LinkType.CALL_CALC, "job")
    job.store()
    assert settle(workflow)
    assert not folder.exists() and not job.base.caching.is_valid_cache
