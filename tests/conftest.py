"""Fixtures for every layer. Each pytest process has its own temporary AiiDA folder, and never sees the user's."""

import asyncio
import atexit
import gc
import os
import shutil
import subprocess
import sysconfig
import tempfile
from pathlib import Path

import pytest

from aiida_longwave.engine.runtime.process import load_blas

load_blas()

import numpy as np  # noqa: E402

from aiida_longwave.engine.system.crystal import Crystal  # noqa: E402

ROOT = Path(__file__).resolve().parents[1]
SCRIPTS = Path(sysconfig.get_path("scripts"))
FCC = (1 - np.eye(3)) / 2

# AiiDA reads this on import, and the conftest of a subfolder may import it before any hook runs.
# Where there is room in memory it goes there, since SQLite waits for the disk at every change of a node.
MEMORY = Path("/dev/shm")
ROOMY = os.access(MEMORY, os.W_OK) and shutil.disk_usage(MEMORY).free > 2e9
AIIDA_PATH = Path(tempfile.mkdtemp(prefix="longwave-tests-", dir=MEMORY if ROOMY else None))
(AIIDA_PATH / ".aiida").mkdir()
atexit.register(shutil.rmtree, AIIDA_PATH, ignore_errors=True)
os.environ["AIIDA_PATH"] = str(AIIDA_PATH)
os.environ["XDG_CACHE_HOME"] = str(ROOT / ".pytest_cache")  # for the compiled loops
os.environ["PATH"] = f"{SCRIPTS}{os.pathsep}{os.environ['PATH']}"
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT / "tests" / "startup"), os.getenv("PYTHONPATH")]))
gc.set_threshold(100_000)  # as there

# Each file goes whole to one process, so the longest must start first.
LONGEST = ["test_samples.py", "test_scripts.py", "test_screen.py", "test_servers.py", "test_faults.py"]
QUICK_FOLDERS = ["properties", "convergence", "io"]


def pytest_addoption(parser):
    parser.addoption("--everything", action="store_true", help="also run daemons, servers, scripts and doc samples")


def pytest_collection_modifyitems(config, items):
    for item in items:
        if item.get_closest_marker("everything") and not config.getoption("everything"):
            item.add_marker(pytest.mark.skip("runs with --everything, as in .ci/run"))
    items.sort(key=lambda item: (item.path.name not in LONGEST, item.path.parent.name in QUICK_FOLDERS))


@pytest.fixture(scope="session")
def shared():
    """The folder of reference cases and third-party pseudopotentials beside the checkout."""
    folder = ROOT.parent / "shared"
    if not (folder / "cases").is_dir():
        pytest.skip("needs the reference cases and pseudopotentials in ../shared")
    return folder


@pytest.fixture(scope="session")
def silicon():
    return Crystal(10.2 * FCC, ("Si", "Si"), [[0, 0, 0], [0.25, 0.25, 0.25]])


@pytest.fixture(scope="session")
def aluminium_phosphide():
    return Crystal(10.3 * FCC, ("Al", "P"), [[0, 0, 0], [0.25, 0.25, 0.25]])


@pytest.fixture(scope="session")
def tiny():
    """Choices for a run of a second or so. They are far from converged."""
    return {"ecut": 4.0, "kmesh": (2, 2, 2), "kshifts": [(0.5, 0.5, 0.5)], "threads": 1}


@pytest.fixture(scope="session")
def profile():
    """The profile that a first run makes, loaded. Runs in this process start no broker, which would cost time."""
    from aiida_longwave.launch import broker
    from aiida_longwave.launch.profile import load_or_create_profile

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(broker.Receiver, "is_up", lambda self: False)
        yield load_or_create_profile()


@pytest.fixture(scope="session")
def code(profile):
    from aiida_longwave.launch.profile import find_code

    return find_code()


@pytest.fixture(scope="session")
def silicon_run(code, silicon, tiny):
    """A finished `longwave.dispersion` with all properties. Later runs reuse its stages, so leave its folders alone."""
    from aiida_longwave.launch.foreground import raise_if_failed, run_in_foreground
    from aiida_longwave.workflows.dispersion import DispersionWorkChain

    node = run_in_foreground(DispersionWorkChain.get_builder_from_protocol(code, silicon, **tiny))
    raise_if_failed(node)
    return node


@pytest.fixture
def runner(profile):
    """One that waits for no broker."""
    from aiida.manage import get_manager

    with get_manager().create_runner(communicator=None, loop=asyncio.new_event_loop()) as runner:
        yield runner


@pytest.fixture(scope="session")
def made_up(code, tmp_path_factory):
    """`node, calls = made_up(builder, answer)` runs a WorkChain without any job.

    `answer(call)` gets each child as a `tests.made_up.Call`. It returns the child's outputs (nodes, or dictionaries),
    an ExitCode, or None to let a child WorkChain run its own steps. By default the engine computes each stage in this
    process, as `call.compute()` does.
    """
    from tests.made_up import computed, run

    return lambda builder, answer=computed: run(builder, answer, tmp_path_factory.mktemp("jobs"))


@pytest.fixture(scope="session")
def cli():
    """Runs the installed command in a process of its own; `env` adds to the environment."""

    def run(*words, env=None, cwd=None):
        command = [SCRIPTS / "aiida-longwave", *map(str, words)]
        return subprocess.run(command, capture_output=True, text=True, env=os.environ | (env or {}), cwd=cwd)

    return run
