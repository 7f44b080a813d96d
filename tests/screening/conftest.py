"""Tiny crystals as files, the table as a user gets it, and a daemon that never outlives its test."""

import csv
import io
import os
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from ase.build import bulk
from click.testing import CliRunner

from aiida_longwave.cli import main

HOSTILE_NAMES = [
    "two words.vasp",
    'it\'s "quoted".vasp',
    "$(touch pwned) `touch pwned`.vasp",
    "<script>document.title='pwned'<\\script><img src=x>.vasp",
    "=1+1.vasp",
    "x'); DROP TABLE longwave_results;--.vasp",
]


@pytest.fixture(scope="session")
def hostile_names():
    return HOSTILE_NAMES


@pytest.fixture(scope="session")
def small():
    """Options for a run of a second or so."""
    return ["--ecut", 4, "--kmesh", 2, 2, 2, "--kshift", 0.5, 0.5, 0.5]


@pytest.fixture(scope="session")
def write_silicon():
    def write(path, lattice_constant):
        path.parent.mkdir(parents=True, exist_ok=True)
        bulk("Si", a=lattice_constant).write(path, format="vasp")
        return path

    return write


@pytest.fixture(scope="session")
def table(cli):
    def read(*words, env=None):
        if env is None:  # this process has the profile open, and a new one takes seconds to start
            done = CliRunner().invoke(main, ["results", "--csv", "-", *words])
            assert done.exit_code == 0, done.stderr
        else:
            done = cli("results", "--csv", "-", *words, env=env)
            assert done.returncode == 0, done.stderr
        return list(csv.DictReader(io.StringIO(done.stdout)))

    return read


@pytest.fixture(scope="session")
def imported():
    """The environment of a new profile that holds nothing but the archive."""

    def make(archive, folder):
        (folder / ".aiida").mkdir()
        env = {"AIIDA_PATH": str(folder)}
        script = (
            "import sys; from aiida.tools.archive import import_archive;"
            "from aiida_longwave.launch.profile import load_or_create_profile;"
            "load_or_create_profile(); import_archive(sys.argv[1])"
        )
        subprocess.run([sys.executable, "-c", script, archive], env=os.environ | env, check=True)
        return env

    return make


@pytest.fixture(scope="session")
def wait_for():
    def wait(condition, pause=0.2):
        deadline = time.monotonic() + 1800
        while not (found := condition()):
            assert time.monotonic() < deadline, "it never happened"
            time.sleep(pause)
        return found

    return wait


@pytest.fixture(scope="session")
def missing():
    """Skips, except in CI, which installs everything."""

    def report(what):
        (pytest.fail if os.environ.get("LONGWAVE_REQUIRE_SERVERS") else pytest.skip)(f"needs {what}")

    return report


class Daemon:
    """That of the profile `longwave` in an AiiDA folder of the tests."""

    def __init__(self, folder):
        self.folder = Path(folder) / ".aiida"
        self.pid_file = self.folder / "daemon" / "circus-longwave.pid"

    def processes(self):
        """The supervisor first."""
        supervisor = psutil.Process(int(self.pid_file.read_text()))
        return [supervisor, *(child for child in supervisor.children())]

    def kill(self, processes):
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                process.kill()

    def end(self):
        with suppress(FileNotFoundError, psutil.NoSuchProcess):
            self.kill(self.processes())
        self.pid_file.unlink(missing_ok=True)  # `verdi` in a later test would take it for a daemon

    def log(self):
        return (self.folder / "daemon" / "log" / "aiida-longwave.log").read_text()


@pytest.fixture(scope="module")
def daemon(profile):
    """The tests' own profile's. The command starts it."""
    daemon = Daemon(os.environ["AIIDA_PATH"])
    yield daemon
    daemon.end()


@pytest.fixture
def other_daemon(tmp_path):
    daemon = Daemon(tmp_path)
    daemon.folder.mkdir()
    yield daemon
    daemon.end()


class Crowd:
    """A screen of `count` workflows at once, one of them on a metal, with a broken file besides."""

    group = '=it\'s "my" $(touch pwned) <script> 100%_'

    def __init__(self, folder, count, options):
        self.names = [*HOSTILE_NAMES, *(f"Si{n:02}.vasp" for n in range(count - 1 - len(HOSTILE_NAMES)))]
        self.constants = [5.301 + 0.01 * index for index in range(count - 1)]
        folder.mkdir()
        for name, constant in zip(self.names, self.constants, strict=True):
            bulk("Si", a=constant).write(folder / name, format="vasp")
        bulk("Mg").write(folder / "metal.vasp")
        (folder / "broken.cif").write_text("data_x\n_cell_length_a 5\n")
        self.words = [
            "screen",
            folder,
            "--group",
            self.group,
            "--concurrent",
            count,
            "--properties",
            "forces",
            *options,
        ]

    def check(self, rows):
        by_name = {row["name"]: row for row in rows}
        assert len(rows) == len(by_name) == len(self.names) + 2
        metal, broken = by_name.pop("metal.vasp"), by_name.pop("broken.cif")
        assert (metal["status"], metal["error"]) == ("failed", "NO_GAP") and "metal" in metal["reason"]
        assert (broken["status"], broken["error"]) == ("refused", "INVALID_INPUT") and "broken.cif" in broken["reason"]
        assert {row["status"] for row in by_name.values()} == {"done"}
        volumes = [float(by_name[f"'{name}" if name.startswith("=") else name]["volume"]) for name in self.names]
        assert volumes == pytest.approx([constant**3 / 4 / 0.529177211**3 for constant in self.constants])


@pytest.fixture
def crowd_of(tmp_path, small):
    return lambda count: Crowd(tmp_path / "crystals", count, small)
