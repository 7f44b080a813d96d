"""What each released version stored, a whole profile and an archive, is listed, shown, exported and computed again."""

import csv
import json
import os
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk

from aiida_longwave.io.result_file import read_result
from aiida_longwave.reports.text import render_report

VERSIONS = sorted(path.parent for path in Path(__file__).parents[1].glob("fixtures/*/screen.aiida"))
MADE_IN = "/tmp/longwave-fixture"

LOAD_EVERY_PROCESS = """
from aiida import load_profile, orm

load_profile()
for node in orm.QueryBuilder().append(orm.ProcessNode).all(flat=True):
    print(node.process_class.__name__)
    if isinstance(node, orm.CalcJobNode) and node.is_finished_ok:
        assert node.res.get_results()["versions"]
"""

pytestmark = pytest.mark.parametrize("version", VERSIONS or [None], ids=lambda folder: folder and folder.name)


def same_rows(rows, path):
    with path.open(newline="") as file:
        expected = list(csv.DictReader(file))
    assert {row["status"] for row in expected} == {"done", "failed", "refused"}
    assert [{column: row[column] for column in expected[0]} for row in rows] == expected


@pytest.fixture
def use_run(cli, version, tmp_path):
    def use(uuid, env):
        shown = cli("show", uuid, "--json", tmp_path / "shown.json", env=env)
        assert shown.returncode == 0 and "Dynamical quadrupoles" in shown.stdout, shown.stderr
        assert cli("export", uuid, "--format", "epw", "--output", tmp_path / "q.fmt", env=env).returncode == 0
        exported, expected = (np.loadtxt(path, skiprows=1) for path in (tmp_path / "q.fmt", version / "quadrupole.fmt"))
        assert exported == pytest.approx(expected, abs=1e-4)
        again = cli("rerun", uuid, "--threads", 1, env=env)
        assert again.returncode == 0 and "quadrupoles" in again.stdout, again.stdout + again.stderr
        return read_result(tmp_path / "shown.json")

    return use


def test_an_archive_and_a_result_file(version, imported, table, use_run, tmp_path):
    env, result = imported(version / "screen.aiida", tmp_path), read_result(version / "result.json")
    same_rows(table("--group", "example", env=env), version / "table.csv")
    assert "AlP" in render_report(result)
    assert use_run(result["provenance"]["uuid"], env)["results"] == result["results"]


def test_a_profile(version, cli, table, use_run, small, other_daemon, tmp_path):
    with tarfile.open(version / "profile.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    config, env = tmp_path / ".aiida" / "config.json", {"AIIDA_PATH": str(tmp_path)}
    config.write_text(config.read_text().replace(MADE_IN, str(tmp_path)))
    rows = table(env=env)
    same_rows(rows, version / "profile.csv")
    run = next(row for row in rows if row["name"] == "AlP.vasp")
    assert run["kshifts"] == "0.5,0.5,0.5" and run["pseudos"].startswith("Al.builtin#")

    command = [sys.executable, "-c", LOAD_EVERY_PROCESS]
    loaded = subprocess.run(command, env=os.environ | env, capture_output=True, text=True)
    assert loaded.returncode == 0, loaded.stderr
    assert {"ScreenDispatcher", "ResponseWorkChain", "prepare_cells", "judge_relaxation"} <= set(loaded.stdout.split())

    bulk("AlP", "zincblende", a=5.451).write(tmp_path / "AlP.vasp")
    screened = cli("screen", tmp_path / "AlP.vasp", "--group", "example", *small, env=env)
    assert "example: 1 done, 1 failed, 1 refused" in screened.stderr  # it knows the crystal, and queues nothing

    use_run(run["uuid"], env)
    study = next(row for row in rows if row["workflow"] == "convergence")
    again = cli("rerun", study["uuid"], "--threads", 1, "--json", tmp_path / "study.json", env=env)
    assert again.returncode == 0, again.stdout + again.stderr
    assert len(json.loads((tmp_path / "study.json").read_text())["history"]) == 2
