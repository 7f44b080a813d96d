"""`run` and `show`, as a user types them."""

import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
from aiida import orm
from click.testing import CliRunner

import aiida_longwave
from aiida_longwave.cli import COMMANDS, main
from aiida_longwave.cli.options import Energy

SILICON = Path(__file__).parents[2] / "structures" / "Si.cif"
QUICK = ["--protocol", "fast", "--ecut", "12Ry", "--threads", "1"]


def verdi(*words, cwd=None):
    return subprocess.run(["verdi", *map(str, words)], capture_output=True, text=True, check=True, cwd=cwd).stdout


def imported_by(*words):
    command = [sys.executable, "-X", "importtime", "-c", "from aiida_longwave.cli import main; main()"]
    done = subprocess.run([*command, *map(str, words)], capture_output=True, text=True, check=True)
    return set(re.findall(r"^import time:.*\| +(\w+)", done.stderr, re.MULTILINE))


@pytest.fixture(scope="module")
def finished(cli, profile, tmp_path_factory):
    folder = tmp_path_factory.mktemp("it's $(here)")
    structure = folder / "Si $(touch x).CIF"
    structure.write_bytes(SILICON.read_bytes())
    done = cli("run", structure, *QUICK, "--mass", "si=29", "--json", folder / "out.json")
    assert done.returncode == 0, done.stderr
    return done, json.loads((folder / "out.json").read_text())


def test_run_reports_on_stdout_and_shows_progress_on_stderr(finished):
    done, result = finished
    assert "Fd-3m" in done.stdout
    lines = done.stderr.splitlines()
    assert lines[-4:] == [f"{stage}: started" for stage in ("ground state", "k response", "response", "long wave")]
    assert any(line.startswith("computing 6 Ha") and ", since the k-mesh" in line for line in lines) and len(lines) < 16
    assert "Traceback" not in done.stderr and "REPORT" not in done.stderr
    assert (result["settings"]["ecut"], result["masses"], len(result["structure"]["symbols"])) == (6, {"Si": 29}, 2)


def test_run_gives_the_quadrupoles_of_the_engine_alone(finished):
    """tests/engine holds the engine to ABINIT's numbers. In diamond, Q is ±Q ε on the two atoms."""
    direct = aiida_longwave.compute(SILICON, provenance=False, protocol="fast", ecut=6, threads=1)
    found, expected = (np.array(each["results"]["quadrupoles"]["value"]) for each in (finished[1], direct))
    assert found == pytest.approx(expected, abs=1e-3)
    pattern = np.fromfunction(lambda a, b, c: (a != b) & (b != c) & (a != c), (3, 3, 3))
    assert found == pytest.approx(expected[0, 0, 1, 2] * np.multiply.outer([1, -1], pattern), abs=1e-3)


def test_no_cache_computes_again_what_would_be_reused(finished):
    words = ["run", str(SILICON), *QUICK, "--kmesh", "1", "1", "1", "--properties", "total_energy"]
    _, reusing, fresh = (CliRunner().invoke(main, words + more).stderr for more in ([], [], ["--no-cache"]))
    assert "ground state: reused" in reusing and "started" not in reusing
    assert "ground state: started" in fresh and "reused" not in fresh


def test_show_prints_the_same_report_and_result(cli, finished, tmp_path):
    done, result = finished
    shown = cli("show", result["provenance"]["uuid"], "--json", tmp_path / "again.json")
    assert shown.stdout == done.stdout
    assert json.loads((tmp_path / "again.json").read_text()) == result
    assert cli("show", tmp_path / "again.json").stdout == done.stdout


def test_verdi_lists_reports_and_draws_the_run(finished, tmp_path):
    pk = finished[1]["provenance"]["pk"]
    listing = verdi("process", "list", "-a")
    assert re.search(rf"{pk} .*DispersionWorkChain .*Finished \[0\]", listing)
    assert "launching LongWaveCalculation" in verdi("process", "report", pk)
    if subprocess.run("command -v dot", shell=True, capture_output=True).returncode:
        pytest.skip("drawing the graph needs graphviz")
    verdi("node", "graph", "generate", pk, "--output-format", "svg", cwd=tmp_path)
    assert "ResponseCalculation" in next(tmp_path.glob("*.svg")).read_text()


def test_help_and_no_provenance_import_nothing_heavy():
    assert not {"aiida", "numpy"} & imported_by("--help")
    modules = imported_by("run", SILICON, *QUICK, "--properties", "total_energy", "--no-provenance")
    assert "numpy" in modules
    assert not {"aiida", "aiida_pseudo", "matplotlib", "sqlalchemy"} & modules


@pytest.mark.parametrize("name", COMMANDS)
def test_every_listed_command_has_help(name):
    assert CliRunner().invoke(main, [name, "--help"]).exit_code == 0


def test_under_mpirun_one_rank_prints(tmp_path):
    pytest.importorskip("mpi4py")
    words = ["mpirun", "-np", "2", "aiida-longwave", "run", SILICON, *QUICK, "--no-provenance"]
    done = subprocess.run(
        [*words, "--properties", "forces", "--json", tmp_path / "out"], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    lines = done.stderr.splitlines()
    assert lines and len(lines) == len(set(lines))
    assert done.stdout == CliRunner().invoke(main, ["show", str(tmp_path / "out")]).stdout


@pytest.mark.parametrize(("text", "hartree"), [("20", 20), ("40Ry", 20), ("1e1 Ha", 10), ("500eV", 18.3747)])
def test_cutoffs_are_read_with_their_unit(text, hartree):
    assert Energy().convert(text, None, None) == pytest.approx(hartree, abs=1e-4)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["run", "absent.cif"], "absent.cif"),
        (["run", SILICON, "--json", "absent/out.json"], "cannot write absent/out.json"),
        (["run", SILICON, "--ecut", "much"], "not an energy"),
        (["run", SILICON, "--kmesh", "0", "1", "1"], "kmesh must be"),
        (["run", SILICON, "--kshift", "nan", "0", "0"], "kshifts must be"),
        (["run", SILICON, "--fft-grid", "4", "4", "4"], "grid"),
        (["run", SILICON, "--pseudo", "Si.upf"], "El=FILE"),
        (["run", SILICON, "--pseudo", f"Si={SILICON}"], "Si.cif"),
        (["run", SILICON, "--mass", "Si=1", "--mass", "Si=2"], "Si is given twice"),
        (["run", SILICON, "--properties", "colour"], "colour"),
        (["run", SILICON, "--profile", "absent"], "no AiiDA profile 'absent'"),
        (["run", SILICON, "--code", "absent"], "code is called 'absent'"),
        (["run", SILICON, "--no-provenance", "--family", "any"], "--family needs AiiDA"),
        (["show", "99999999"], "no file or stored node"),
        (["show", "absent.json"], "absent.json: No such file"),
    ],
)
def test_unusable_input_exits_with_2_and_starts_nothing(profile, tmp_path, monkeypatch, words, message):
    monkeypatch.chdir(tmp_path)
    before = orm.QueryBuilder().append(orm.ProcessNode).count()
    done = CliRunner().invoke(main, list(map(str, words)))
    assert (done.exit_code, done.stdout) == (2, "")
    assert message in done.stderr
    assert orm.QueryBuilder().append(orm.ProcessNode).count() == before


@pytest.mark.parametrize("mode", [[], ["--no-provenance"]])
def test_a_metal_exits_with_1_and_leaves_an_older_result_alone(cli, profile, tmp_path, mode):
    (tmp_path / "POSCAR").write_text("Al\n2.86\n1 0 0\n0 1 0\n0 0 1.414\nAl\n2\nDirect\n0 0 0\n0.5 0.5 0.5\n")
    (tmp_path / "out.json").write_text("older")
    done = cli("run", "POSCAR", "--ecut", 4, "--kmesh", 3, 3, 2, "--json", "out.json", *mode, cwd=tmp_path)
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr.splitlines()[-1].startswith("Error [NO_GAP]: ")
    assert "Traceback" not in done.stderr
    assert (tmp_path / "out.json").read_text() == "older"


def test_an_interrupted_run_leaves_no_process_and_no_running_node(profile):
    words = ["aiida-longwave", "run", SILICON, "--protocol", "stringent", "--ecut", "30", "--threads", "1"]
    with subprocess.Popen(
        words,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background shell ignores it
    ) as run:
        try:
            pk = next(int(line.split()[-1]) for line in run.stderr if line.startswith("Recording as"))
            next(run.stderr)  # the engine's first line
            job = next(node for node in orm.load_node(pk).called_descendants if isinstance(node, orm.CalcJobNode))
            engines = psutil.Process(int(job.get_job_id())).children()
        finally:
            os.killpg(run.pid, signal.SIGINT)
        last_words = run.stderr.read()
    assert (run.returncode, last_words.splitlines()[-1]) == (130, "Interrupted.")
    assert "Traceback" not in last_words
    assert engines
    assert not [each for each in engines if each.is_running() and each.status() != psutil.STATUS_ZOMBIE]
    workflow = orm.load_node(pk)
    assert workflow.is_killed and job.is_killed
    assert all(node.is_terminated and node.is_sealed for node in workflow.called_descendants)
