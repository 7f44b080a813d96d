"""`verdi` reaches a foreground run, and the run's broker leaves that of another machine alone."""

import fcntl
import os
import resource
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path
from unittest.mock import Mock

import pytest
from aiida import orm
from aiida.manage import get_manager
from plumpy.process_comms import RemoteProcessThreadController

from aiida_longwave.engine.errors import LongwaveError
from aiida_longwave.launch import broker
from aiida_longwave.launch.foreground import raise_if_failed, run_in_foreground

IS_UP = broker.Receiver.is_up  # the fixture `profile` takes it away
NO_PROCESS = 2**22 + 1


@pytest.fixture
def files(profile, monkeypatch):
    """The broker's, and the PID and the sockets of the daemon."""
    monkeypatch.setattr(broker.Receiver, "is_up", IS_UP)
    client, layout = get_manager().get_daemon_client(), broker.broker_files()
    layout.service_dir.mkdir(parents=True, exist_ok=True)
    layout.daemon_pid, layout.daemon_sockets = Path(client.circus_pid_file), Path(client.circus_socket_file)

    def remove_all():
        for name in ("daemon_pid", "daemon_sockets", "pid_file", "status_file", "sockets_file"):
            getattr(layout, name).unlink(missing_ok=True)

    remove_all()  # a daemon that an earlier test has stopped leaves the name of its sockets
    yield layout
    remove_all()


def test_verdi_kills_a_run_that_was_paused_while_no_daemon_runs(code, builder_for, jobs, working_in, files, wait_until):
    files.daemon_pid.write_text(str(os.getpid()))  # of a killed daemon, and now the number of another process
    lines, verdi, deadline = [], [], time.monotonic() + 600

    def from_outside(line):
        lines.append(line)
        assert time.monotonic() < deadline
        if verdi or len(lines) < 2 or not outside.check_service_reachable():
            return
        (job,) = jobs(root := orm.load_node(int(lines[0].split()[-1])))
        if job.paused:
            verdi.append(
                subprocess.Popen(["verdi", "process", "kill", str(root.pk)], stdout=subprocess.PIPE, text=True)
            )
        else:
            RemoteProcessThreadController(outside.get_communicator()).pause_process(job.pk)

    with closing(broker.new_broker()) as outside:
        idling = {"prepend_text": "while sleep 0.2; do echo waiting >>engine.log; done"}
        node = run_in_foreground(builder_for(code, options=idling), from_outside)
    assert "processed" in verdi[0].communicate()[0]
    with pytest.raises(LongwaveError, match="Killed through `verdi process kill`"):
        raise_if_failed(node)
    assert all(each.is_killed for each in (node, *jobs(node))) and not working_in(jobs(node)[0])
    wait_until(lambda: not files.pid_file.exists())


@pytest.mark.parametrize(
    ("silence", "sockets_are_here", "starts"), [(1, True, False), (3600, False, False), (3600, True, True)]
)
def test_no_broker_is_started_over_that_of_another_machine(
    files, tmp_path, monkeypatch, silence, sockets_are_here, starts
):
    """Its PIDs are of no process here. It is awake, or asleep; in the last case it ran here, and was killed."""
    started = []
    monkeypatch.setattr(subprocess, "Popen", lambda *_, **__: started.append(1) or Mock())
    files.daemon_pid.write_text(str(NO_PROCESS))
    files.daemon_sockets.write_text(str(tmp_path if sockets_are_here else tmp_path / "elsewhere"))
    files.pid_file.write_text(f"aiida-zeromq-broker {NO_PROCESS}")
    files.status_file.touch()
    os.utime(files.status_file, (time.time() - silence,) * 2)
    with broker.Receiver(print) as receiver:
        receiver.listen({1})
        assert receiver.broker and bool(started) == starts


def test_a_run_s_broker_gives_way_to_a_daemon_that_starts_on_another_machine(tmp_path, wait_until):
    pid_file, command = tmp_path / "broker.pid", [sys.executable, "-m", broker.__name__, tmp_path, tmp_path / "none"]
    with (tmp_path / broker.USERS_LOCK).open("w") as run:
        fcntl.flock(run, fcntl.LOCK_SH)
        with subprocess.Popen(command) as keeper:
            wait_until((tmp_path / "broker.status").exists)
            pid_file.write_text(f"aiida-zeromq-broker {NO_PROCESS}")
    assert keeper.returncode == 0 and pid_file.exists() and (tmp_path / "broker.sockets").exists()


@pytest.mark.parametrize("full", [True, False])
def test_an_empty_file_of_sockets_is_neither_left_nor_taken_for_the_current_folder(tmp_path, full):
    (here := tmp_path / "current").mkdir()
    for path in (here / "thesis", tmp_path / "broker.sockets"):
        path.touch()
    limit = (lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))) if full else None
    command = [sys.executable, "-m", broker.__name__, tmp_path, tmp_path / "none"]
    assert subprocess.run(command, cwd=here, preexec_fn=limit, capture_output=True).returncode == full
    assert (here / "thesis").exists() and not (tmp_path / "broker.sockets").exists()
