"""Ctrl-C and SIGKILL, and what the next run finds."""

import signal
import subprocess
from pathlib import Path

import pytest
from aiida import orm
from aiida.tools.archive import create_archive

from aiida_longwave import compute
from aiida_longwave.launch import foreground
from aiida_longwave.launch.foreground import raise_if_failed, run_in_foreground
from aiida_longwave.launch.stopping import settle_abandoned_runs, stop_jobs

SILICON = Path(__file__).parents[2] / "structures" / "Si.cif"


def test_ctrl_c_stops_the_job_and_the_next_run_goes_on_from_its_checkpoint(
    any_code, builder_for, jobs, working_in, wait_until
):
    code, lines = any_code, []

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


def test_a_stage_that_has_ended_unparsed_at_ctrl_c_is_not_computed_again(any_code, builder_for, jobs, wait_until):
    lines = []

    def press_ctrl_c(line):
        lines.append(line)
        if len(lines) == 2:  # AiiDA stands still meanwhile
            folder = jobs(orm.load_node(int(lines[0].split()[-1])))[0].get_remote_workdir()
            wait_until(Path(folder, "result.json").exists)
            raise KeyboardInterrupt

    slow_to_end = {"options": {"append_text": "[ -e restart ] || sleep 600"}}
    with pytest.raises(KeyboardInterrupt):
        run_in_foreground(builder_for(any_code, **slow_to_end), press_ctrl_c)
    (stopped,) = jobs(orm.load_node(int(lines[0].split()[-1])))
    assert stopped.is_killed and "tensors" not in stopped.outputs

    (job,) = jobs(run_in_foreground(builder_for(any_code, **slow_to_end), lines.append))
    assert job.is_finished_ok and job.get_job_id() is None and "ground state: reused from an earlier run" in lines
    assert job.inputs.restart_folder.uuid == stopped.outputs.remote_folder.uuid
    assert Path(job.get_remote_workdir(), "ground_state.0.h5").is_file() and job.base.caching.is_valid_cache


def test_after_sigkill_the_next_run_settles_the_last_and_takes_over_its_stage(code, jobs, wait_until, tmp_path):
    words = ["aiida-longwave", "run", SILICON, "--ecut", "3.125", "--kmesh", "1", "1", "1", "--properties", "forces"]
    with subprocess.Popen(words, stderr=subprocess.PIPE, text=True) as run:
        try:
            node = orm.load_node(next(int(line.split()[-1]) for line in run.stderr if line.startswith("Recording as")))
            settle_abandoned_runs()
            assert not node.is_terminated
            wait_until(lambda: jobs(node) and jobs(node)[0].get_job_id())
        finally:
            run.kill()
    (job,) = jobs(node)
    wait_until(Path(job.get_remote_workdir(), "result.json").exists)
    assert not job.is_terminated

    lines = []
    result = compute(SILICON, ecut=3.125, kmesh=(1, 1, 1), properties=["forces"], progress=lines.append)
    assert f"{node.pk} was left by a command that died" in "\n".join(lines)
    assert node.is_killed and job.is_killed and all(each.is_sealed for each in (node, *node.called_descendants))
    assert [each.get_job_id() for each in jobs(orm.load_node(result["provenance"]["pk"]))] == [None]
    assert create_archive([node], tmp_path / "run.aiida").is_file()


def test_the_job_of_a_run_that_died_is_stopped_and_cleaned(code, builder_for, jobs, working_in, monkeypatch):
    lines = []

    def die(line):
        lines.append(line)
        assert len(lines) < 2

    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(foreground, "settle", lambda *_: 1 / 0)
        run_in_foreground(builder_for(code, endless=True, clean=True), die)
    (job,) = jobs(orm.load_node(int(lines[0].split()[-1])))
    assert working_in(job) and not job.is_terminated
    settle_abandoned_runs()
    assert job.is_killed and not working_in(job) and not Path(job.get_remote_workdir()).exists()


def test_a_job_whose_computer_stays_out_of_reach_ends_the_run(code, builder_for, profile, monkeypatch):
    monkeypatch.setitem(profile.options, "transport.task_maximum_attempts", 1)
    computer = orm.Computer("no folder", "localhost", "", "core.local", "core.direct", "/dev/null/jobs").store()
    computer.configure(safe_interval=0.0)
    node = run_in_foreground(builder_for(orm.InstalledCode(computer, str(code.filepath_executable)).store()))
    assert node.is_killed and "cannot go on" in node.process_status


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
