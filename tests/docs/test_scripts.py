"""Each script of workflows/ runs through at toy settings, and `verdi run` runs those of calculations/."""

import multiprocessing
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

from aiida_longwave.launch import foreground
from tests import made_up

ROOT = Path(__file__).resolve().parents[2]
IS_SCRIPT = re.compile(r"^(script\(|if __name__ == )", re.MULTILINE)
SCRIPTS = [path for path in sorted(ROOT.glob("workflows/**/*.py")) if IS_SCRIPT.search(path.read_text())]
MISSING = 77
# These differ from silicon.py only in their workflow or crystal, so their stages are computed without starting jobs.
WITHOUT_JOBS = re.compile(r"silicon_\w+|quartz|magnesium_oxide|\w+_titanate|\w+_phosphide|surfaces")

pytestmark = pytest.mark.everything


def as_main(path, folder):
    """In a fork of a process that has imported AiiDA, which takes longer than most scripts."""
    with (folder / "output").open("w") as output:
        for stream in (1, 2):
            os.dup2(output.fileno(), stream)
    os.chdir(folder)
    if WITHOUT_JOBS.fullmatch(path.stem):
        answer = made_up.computed_for_phonons if path.stem == "gallium_phosphide" else made_up.computed
        foreground.run_in_foreground = lambda builder, _: made_up.run(builder, answer, folder)[0]
    sys.argv, sys.path = [str(path), "--toy"], [str(path.parent), *sys.path]
    runpy.run_path(str(path), run_name="__main__")


@pytest.fixture(scope="module")
def forks(code):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["aiida_longwave.workflows.dispersion", foreground.__name__, "matplotlib.figure"])
    yield context
    if any(Path(os.environ["AIIDA_PATH"]).glob(".aiida/daemon/circus-*.pid")):
        subprocess.run(["verdi", "daemon", "stop", "--timeout", "300"], capture_output=True)


@pytest.mark.parametrize("path", SCRIPTS, ids=lambda path: path.stem)
def test_a_script_runs_at_toy_settings(forks, path, tmp_path):
    process = forks.Process(target=as_main, args=(path, tmp_path))
    process.start()
    process.join()
    output = (tmp_path / "output").read_text()
    if process.exitcode == MISSING:
        pytest.skip(output.strip().rpartition("\n")[2])
    assert process.exitcode == 0 and output.strip(), output[-4000:]


def test_every_other_file_there_is_imported_by_one():
    texts = "".join(path.read_text() for path in ROOT.glob("workflows/**/*.py"))
    helpers = {path.stem for path in ROOT.glob("workflows/**/*.py")} - {path.stem for path in SCRIPTS}
    assert [name for name in helpers if not re.search(rf"^ *(from|import) {name}\b", texts, re.MULTILINE)] == []


def test_verdi_runs_the_script_of_each_job(code, tmp_path):
    """Each runs those of its parents first."""
    scripts = {path.stem: path for path in ROOT.glob("calculations/*.py")}
    parents = set(re.findall(r'with_name\("(\w+).py"', "".join(path.read_text() for path in scripts.values())))
    printed = ""
    for name in scripts.keys() - parents:
        done = subprocess.run(["verdi", "run", scripts[name]], capture_output=True, text=True, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        printed += done.stdout
    assert [name for name in scripts if not re.search(rf"^{name.replace('_', ' ')} \d+: ", printed, re.MULTILINE)] == []
