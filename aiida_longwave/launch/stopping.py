"""Ending a foreground run that was interrupted or has died: its jobs get time for a checkpoint, and its nodes end.

AiiDA's own kill waits for no checkpoint, and cannot reach the processes of an interpreter that is gone.
"""

import fcntl
import json
import shlex
import socket
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import plumpy
from aiida import orm
from aiida.manage import get_config, get_manager
from aiida.schedulers import JobState
from sqlalchemy.exc import SQLAlchemyError

from ..calculations.folders import release_folders
from .profile import on_own_loop

GRACE_SECONDS = 20.0  # between SIGTERM and SIGKILL; the engine stops after the k-point that it is at
SILENT_SECONDS = 3600  # a lock may be invisible from another machine; there, a run is dead after this long a silence


@contextmanager
def recorded_run(root: orm.ProcessNode) -> Iterator[Path]:
    """While it lives, a run locks a file that names its node. The file stays if the run could not end its nodes."""
    _records().mkdir(parents=True, exist_ok=True)
    path = _records() / f"{root.uuid}.json"
    with path.open("w") as file:
        with suppress(OSError):  # a file system without locks; there no run is ever taken for dead
            fcntl.flock(file, fcntl.LOCK_EX)
        print(json.dumps({"node": root.uuid, "host": socket.gethostname()}), file=file, flush=True)
        yield path


def settle_abandoned_runs(progress: Callable[[str], None] = lambda line: None) -> None:
    """End the loaded profile's runs that died without a word, by SIGKILL or with their machine."""
    storage: Any = get_manager().get_profile_storage()
    for path in [] if storage.read_only else sorted(_records().glob("*.json")):
        try:
            with path.open("r+") as file:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                record, silence = json.load(file), time.time() - path.stat().st_mtime
                if record["host"] == socket.gethostname() or silence > SILENT_SECONDS:
                    if name := on_own_loop(partial(_settle_abandoned, record["node"])):
                        progress(f"{name} was left by a command that died; it is now killed")
                    path.unlink()
        except (OSError, ValueError, SQLAlchemyError):  # it lives, or the disk is full: reading must still work
            storage.get_session().rollback()


async def _settle_abandoned(uuid: str) -> str | bool | None:
    root: Any = orm.QueryBuilder().append(orm.ProcessNode, filters={"uuid": uuid}).first(flat=True)
    return root and settle(root, "The command that ran this process died.") and f"{root.process_label} {root.pk}"


def settle(root: orm.ProcessNode, reason: str, hurry: Callable[[], bool] = lambda: False) -> bool:
    """End what is unfinished of a run that no interpreter steps any more. False if there was nothing to end."""
    unsealed: list[Any] = [node for node in (root, *root.called_descendants) if not node.is_sealed]
    stop_jobs(unsealed, hurry)
    for node in sorted(unsealed, key=lambda node: -node.pk):  # children first
        mark_killed(node, reason)
        if "clean_workdir" in node.inputs:
            release_folders(node, clean=node.inputs.clean_workdir.value)
    return bool(unsealed)


def mark_killed(node: Any, reason: str) -> None:
    """Seal a process that nothing will continue; an archive takes only sealed ones."""
    if not node.is_terminated:
        node.set_process_state(plumpy.ProcessState.KILLED)
        node.set_process_status(reason)
    if isinstance(node, orm.CalcJobNode):
        node.delete_state()
    node.delete_checkpoint()
    node.seal()


def stop_jobs(nodes: Iterable[orm.ProcessNode], hurry: Callable[[], bool] = lambda: False) -> None:
    """Stop those of the nodes that are with a scheduler. Once `hurry` is true, no checkpoint is waited for."""
    by_computer: dict[int | None, list[Any]] = {}
    for node in nodes:
        if isinstance(node, orm.CalcJobNode) and node.get_job_id() and node.get_scheduler_state() != JobState.DONE:
            by_computer.setdefault(node.get_computer_pk(), []).append(node)
    for jobs in by_computer.values():
        computer = jobs[0].computer
        try:
            with jobs[0].get_transport() as transport:
                if computer.scheduler_type == "core.direct":
                    _stop_processes(transport, jobs, hurry)
                    continue
                (scheduler := computer.get_scheduler()).set_transport(transport)
                if refused := [job.get_job_id() for job in jobs if not scheduler.kill_job(job.get_job_id())]:
                    raise OSError(f"the scheduler refused {', '.join(refused)}, which may have ended")
        except Exception as error:  # the other computers' jobs must still be stopped; each transport fails in its way
            jobs[0].logger.error(f"could not cancel the jobs on {computer.label}: {error}")


def _stop_processes(transport: Any, jobs: list[Any], hurry: Callable[[], bool]) -> None:
    """AiiDA's direct scheduler would look for a job's children on this machine, wherever the job runs."""
    table = _process_table(transport)
    scripts = {int(job.get_job_id()) for job in jobs if _is_script_of(job, table, transport)}
    if not scripts:
        return
    _send(transport, "STOP", scripts)  # or one could start the engine after its children were listed
    table, family = _process_table(transport), set(scripts)
    while children := {pid for pid, (parent, _) in table.items() if parent in family} - family:
        family |= children
    left = family - scripts
    _send(transport, "TERM", left)
    _send(transport, "KILL", scripts)
    deadline = time.monotonic() + GRACE_SECONDS
    while (left := left & _process_table(transport).keys()) and time.monotonic() < deadline and not hurry():
        time.sleep(0.1)
    _send(transport, "KILL", left)


def _process_table(transport: Any) -> dict[int, tuple[int, str]]:
    """The parent and the command of each living process."""
    status, output, errors = transport.exec_command_wait("ps -Aww -o pid= -o ppid= -o stat= -o args=")
    if status:
        raise OSError(f"ps failed: {errors.strip()}")
    rows = [row for line in output.splitlines() if len(row := line.split(None, 3)) == 4 and (row[0] + row[1]).isdigit()]
    return {int(pid): (int(parent), command) for pid, parent, state, command in rows if not state.startswith("Z")}


def _is_script_of(job: Any, table: dict[int, tuple[int, str]], transport: Any) -> bool:
    """By now the number of an abandoned job may belong to another process, even to another job."""
    pid = int(job.get_job_id())
    if pid not in table or job.get_option("submit_script_filename") not in table[pid][1]:
        return False
    in_its_folder = f"[ ! -d /proc/self ] || [ /proc/{pid}/cwd -ef {shlex.quote(job.get_remote_workdir())} ]"
    return transport.exec_command_wait(in_its_folder)[0] == 0


def _send(transport: Any, signal: str, pids: set[int]) -> None:
    if pids:
        transport.exec_command_wait(f"kill -s {signal} {' '.join(map(str, pids))}")


def _records() -> Path:
    profile: Any = get_manager().get_profile()
    return Path(get_config().dirpath) / "longwave-runs" / profile.uuid
