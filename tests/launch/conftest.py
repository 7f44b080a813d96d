"""An SSH server on loopback, and runs that go on until they are stopped."""

import getpass
import os
import shutil
import socket
import subprocess
import time
from itertools import count
from pathlib import Path

import psutil
import pytest
from aiida import orm

from aiida_longwave.launch.stopping import settle_abandoned_runs
from aiida_longwave.workflows.dispersion import DispersionWorkChain

FRESH = count(1)
# The job cannot converge, unless it goes on from a checkpoint.
ENDLESS = r"""[ -e restart ] || sed -i.old -e 's/\("mixing": \)[^,]*/\11e-30/' \
    -e 's/\("max_iterations": \)[0-9]*/\1100000/' job.json"""


@pytest.fixture
def builder_for(profile, silicon, tiny):
    """The ground state of silicon, at a cutoff that no other test uses."""
    settle_abandoned_runs()  # another test's dead run would be this one's first line of progress
    defaults = tiny | {"ecut": 3.5 + next(FRESH) / 1024, "properties": ["total_energy"]}

    def build(code, endless=False, **choices):
        options = {"options": {"prepend_text": ENDLESS}} if endless else {}
        return DispersionWorkChain.get_builder_from_protocol(code, silicon, **defaults | options | choices)

    return build


@pytest.fixture(params=["code", pytest.param("ssh_code", marks=pytest.mark.everything)])
def any_code(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def wait_until():
    def wait(condition):
        deadline = time.monotonic() + 600
        while not condition():
            assert time.monotonic() < deadline
            time.sleep(0.05)

    return wait


@pytest.fixture
def jobs():
    def of(workflow):
        return sorted((n for n in workflow.called_descendants if isinstance(n, orm.CalcJobNode)), key=lambda n: n.pk)

    return of


@pytest.fixture
def working_in():
    """The processes whose working folder is that of a job."""

    def find(job):
        return [each for each in psutil.process_iter(["cwd"]) if each.info["cwd"] == job.get_remote_workdir()]

    return find


@pytest.fixture(scope="session")
def ssh_home(tmp_path_factory):
    """A home folder whose `.ssh/config` leads the host `loopback` to a server of the tests' own."""
    sshd = shutil.which("sshd", path=f"{os.environ['PATH']}:/usr/sbin")
    if sshd is None:
        pytest.skip("needs openssh-server")
    folder = tmp_path_factory.mktemp("home") / ".ssh"
    folder.mkdir()
    for name in ("host", "user"):
        subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", folder / name], check=True)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    (folder / "known_hosts").write_text(f"[127.0.0.1]:{port} {(folder / 'host.pub').read_text()}")
    (folder / "config").write_text(
        f"Host loopback\nHostName 127.0.0.1\nPort {port}\nUser {getpass.getuser()}\nIdentityAgent none\n"
        f"IdentityFile {folder}/user\nUserKnownHostsFile {folder}/known_hosts\n"
    )
    (folder / "sshd_config").write_text(
        f"ListenAddress 127.0.0.1:{port}\nHostKey {folder}/host\nAuthorizedKeysFile {folder}/user.pub\nPidFile none\n"
        "StrictModes no\nPasswordAuthentication no\nKbdInteractiveAuthentication no\nSubsystem sftp internal-sftp\n"
    )
    if os.getuid() == 0:
        Path("/run/sshd").mkdir(exist_ok=True)  # as the system's service does before it starts the server
    log = folder / "log"
    log.touch()
    with subprocess.Popen([sshd, "-D", "-f", folder / "sshd_config", "-E", log]) as server:
        try:
            while "Server listening" not in log.read_text():
                assert server.poll() is None, log.read_text()
                time.sleep(0.05)
            yield folder.parent
        finally:
            server.terminate()


@pytest.fixture(scope="session")
def _ssh_code(code, ssh_home):
    computer = orm.Computer("loopback", "127.0.0.1", "", "core.ssh_async", "core.direct", str(ssh_home / "scratch"))
    computer.set_minimum_job_poll_interval(0.5)
    computer.store().configure(host="loopback", safe_interval=0.0, use_login_shell=False)
    return orm.InstalledCode(computer, str(code.filepath_executable), label="engine").store()


@pytest.fixture
def ssh_code(_ssh_code, ssh_home, monkeypatch):
    monkeypatch.setenv("HOME", str(ssh_home))
    return _ssh_code
