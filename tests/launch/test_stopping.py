"""Ctrl-C, `verdi process kill` and SIGKILL, and what the next run finds."""

import os
import signal
import subprocess
import time
from pathlib import Path

import pytest
from aiida import orm
from aiida.manage import get_manager
from aiida.tools.archive import create_archive

from aiida_longwave.engine.errors import LongwaveError
from aiida_longwave.launch.foreground import raise_if_failed, run_in_foreground
from aiida_longwave.launch.stopping import settle_abandoned_runs, stop_jobs

SILICON = Path(__file__).parents[2] / "structures" / "Si.cif"


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.mark.parametrize("where", ["code", "ssh_code"])
def test_ctrl_c_stops_the_job_and_the_next_run_goes_on_from_its_checkpoint(
    request, where, builder_for, jobs, working_in
):
    code, lines = request.getfixturevalue(where), []

    def first_job():
        return jobs(orm.load_node(int(lines[0].split()[-1])))[0]

    def press_ctrl_c(line):
        lines.append(line)
        if len(lines) == 2:  # the engine's first line, or over SSH the job's state
            log = Path(first_job().get_remote_workdir()) / "engine.log"
            wait_until(lambda: log.exists() and "iteration 3" in log.read_text())
            assert working_in(first_job())
            signal.raise_signal(signal.SIGTERM)

    with pytest.raises(KeyboardInterrupt):
        run_in_foreground(builder_for(code, endless=True), press_ctrl_c)
    stopped = first_job()
    assert stopped.is_killed and stopped.is_sealed and stopped.caller.caller.is_killed
    assert not working_in(stopped)

    resumed = run_in_foreground(builder_for(code, endless=True))
    raise_if_failed(resumed)
    (job,) = jobs(resumed)
    assert job.inputs.restart_folder.uuid == stopped.outputs.remote_folder.uuid
    assert "going on from a checkpoint" in job.outputs.retrieved.get_object_content("engine.log")

    (again,) = jobs(run_in_foreground(builder_for(code, endless=True)))
    assert again.base.caching.get_cache_source() == job.uuid


@pytest.fixture
def killed_daemon(profile):
    """It has left its PID file, and the number now belongs to another process."""
    pid_file = Path(get_manager().get_daemon_client().circus_pid_file)
    pid_file.write_text(str(os.getpid()))
    yield
    pid_file.unlink(missing_ok=True)


def test_verdi_kills_a_live_run_while_no_daemon_runs(code, builder_for, jobs, working_in, killed_daemon):
    lines, verdi, deadline = [], [], time.monotonic() + 120

    def kill_from_outside(line):
        lines.append(line)
        if len(lines) == 2:
            words = ["verdi", "process", "kill", lines[0].split()[-1]]
            verdi.append(subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True))
        assert time.monotonic() < deadline

    node = run_in_foreground(builder_for(code, endless=True), kill_from_outside)
    assert "processed" in verdi[0].communicate()[0]
    with pytest.raises(LongwaveError, match="Killed through `verdi process kill`"):
        raise_if_failed(node)
    assert all(each.is_killed for each in (node, *jobs(node)))
    assert not working_in(jobs(node)[0])
    wait_until(lambda: not get_manager().get_broker().check_service_reachable())


def test_the_next_command_settles_a_run_after_sigkill_but_no_live_one(cli, silicon_run, jobs, working_in, tmp_path):
    words = ["aiida-longwave", "run", SILICON, "--protocol", "stringent", "--ecut", "31", "--threads", "1", "--clean"]
    with subprocess.Popen(words, stderr=subprocess.PIPE, text=True) as run:
        try:
            node = orm.load_node(next(int(line.split()[-1]) for line in run.stderr if line.startswith("Recording as")))
            next(run.stderr)  # the engine's first line
            settle_abandoned_runs()
            assert not node.is_terminated
        finally:
            run.kill()
    (job,) = jobs(node)
    assert working_in(job)

    shown = cli("show", silicon_run.pk)
    assert (shown.returncode, f"{node.pk} was left by a command that died" in shown.stderr) == (0, True)
    assert node.is_killed and job.is_killed
    assert all(each.is_sealed for each in (node, *node.called_descendants))
    assert not working_in(job) and not Path(job.get_remote_workdir()).exists()
    assert create_archive([node], tmp_path / "run.aiida").is_file()


def test_a_process_that_has_the_number_of_an_old_job_is_left_alone(code, tmp_path):
    (tmp_path / "_aiidasubmit.sh").write_text("read line")
    with subprocess.Popen(["bash", "_aiidasubmit.sh"], stdin=subprocess.PIPE, cwd=tmp_path) as other:
        job = orm.CalcJobNode(computer=code.computer)
        job.set_option("submit_script_filename", "_aiidasubmit.sh")
        job.set_job_id(other.pid)
        job.set_remote_workdir(str(tmp_path.parent))
        stop_jobs([job])
        assert other.poll() is None
        job.set_remote_workdir(str(tmp_path))
        stop_jobs([job])
        assert other.wait(60) == -signal.SIGKILL
