"""The profile, computer and code that a first run makes, and the daemon on them."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from aiida import orm

from aiida_longwave.launch import profile as setup

SILICON = Path(__file__).parents[2] / "structures" / "Si.cif"
RUN = ["aiida-longwave", "run", SILICON, "--ecut", "3", "--kmesh", "1", "1", "1", "--properties", "total_energy"]
UNDER_THE_DAEMON = """
import os, sys, time
from aiida import load_profile, orm
from aiida.engine import submit
from aiida.plugins import WorkflowFactory

load_profile()
builder = WorkflowFactory("longwave.dispersion").get_builder_from_protocol(
    "longwave", sys.argv[1], "fast", ecut=3, kmesh=(1, 1, 1), properties=["force_constants"], clean=True
)
node = submit(builder, wait=True, wait_interval=0.5)
jobs = sorted((n for n in node.called_descendants if isinstance(n, orm.CalcJobNode)), key=lambda n: n.pk)
deadline = time.monotonic() + 60  # a workflow is marked as finished before it cleans
while not jobs[-1].outputs.remote_folder.is_cleaned and time.monotonic() < deadline:
    time.sleep(0.2)
print(node.exit_status, *(job.base.caching.is_created_from_cache for job in jobs))
print(*(os.path.exists(job.get_remote_workdir()) for job in jobs))
"""


def in_folder(folder):
    """Arguments of subprocess for an AiiDA folder of the test's own."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return pipes | {"env": os.environ | {"AIIDA_PATH": str(folder)}}


@pytest.mark.everything
def test_two_first_runs_at_once_share_one_profile_on_which_the_daemon_works(tmp_path):
    there = in_folder(tmp_path / "a new home")
    runs = [subprocess.Popen(RUN, **there) for _ in range(2)]
    for run in runs:
        _, stderr = run.communicate()
        assert (run.returncode, "Warning" in stderr) == (0, False), stderr
    config = json.loads((tmp_path / "a new home" / ".aiida" / "config.json").read_text())
    assert list(config["profiles"]) == [config["default_profile"]]
    assert len(subprocess.run(["verdi", "code", "list", "--raw"], **there).stdout.splitlines()) == 1

    try:
        subprocess.run(["verdi", "daemon", "start", "--timeout", "120"], check=True, **there)
        done = subprocess.run([sys.executable, "-c", UNDER_THE_DAEMON, SILICON], timeout=600, **there)
    finally:
        subprocess.run(["verdi", "daemon", "stop", "--timeout", "120"], **there)
    # The ground state is the foreground run's, and stays; the response is cleaned.
    assert done.stdout.splitlines() == ["0 True False", "True False"], done.stderr


@pytest.mark.everything
def test_an_existing_profile_is_used_and_its_configuration_stays_as_it_is(tmp_path):
    there = in_folder(tmp_path)
    subprocess.run(["verdi", "presto", "--no-broker", "--profile-name", "mine"], check=True, **there)
    config = tmp_path / ".aiida" / "config.json"
    before = config.read_bytes()
    assert subprocess.run(RUN, **there).returncode == 0
    assert config.read_bytes() == before
    computers = subprocess.run(["verdi", "computer", "list", "--raw"], **there).stdout
    assert computers.replace("*", "").split() == ["localhost", "longwave-local"]


def test_a_moved_installation_gets_a_code_of_its_own(code, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(setup, "_executable", lambda: tmp_path / "another venv" / setup.EXECUTABLE)
        moved = setup.find_code()
        assert setup.find_code().uuid == moved.uuid
    assert (moved.label, moved.computer.uuid) == ("longwave-2", code.computer.uuid)
    assert setup.find_code().uuid == orm.load_code("longwave").uuid == code.uuid
