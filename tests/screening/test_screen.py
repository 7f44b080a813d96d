"""`screen` under a real daemon, on SQLite."""

import json
import sqlite3
import time
from contextlib import closing
from itertools import pairwise
from pathlib import Path

import pytest
from aiida import orm
from ase.build import bulk

from aiida_longwave.calculations.results import result_from_node
from aiida_longwave.screening.members import RECORD, REPLACED
from aiida_longwave.screening.screen import screen
from aiida_longwave.screening.table import results

pytestmark = pytest.mark.everything


def jobs_of(uuid):
    return [node for node in orm.load_node(uuid).called_descendants if isinstance(node, orm.CalcJobNode)]


def ended(group):
    rows = results(group)
    return all(row["status"] not in ("queued", "running") for row in rows) and rows


def test_eight_at_once_on_sqlite(cli, profile, daemon, crowd_of, table, tmp_path):
    crowd = crowd_of(8)
    group, words = crowd.group, crowd.words
    started = cli(*words, cwd=tmp_path)
    assert started.returncode == 0, started.stderr
    # A reader, such as an export, that outlasts the 5 s for which SQLite lets a writer wait.
    with closing(sqlite3.connect(Path(profile.storage_config["filepath"]) / "database.sqlite", timeout=600)) as reader:
        reader.execute("BEGIN")
        reader.execute("SELECT count(*) FROM db_dbnode").fetchall()
        time.sleep(6)
    done = cli(*words, "--wait", cwd=tmp_path)  # a second command, while the first one's crystals run
    assert done.returncode == 0, done.stderr
    assert "7 done, 1 failed, 1 refused" in done.stdout and "metal.vasp (Mg): failed [NO_GAP]" in done.stdout
    rows = table("--group", group)
    crowd.check(rows)
    assert "database is locked" not in daemon.log()

    workflows = [orm.load_node(row["uuid"]) for row in rows if row["workflow"]]
    assert not any(workflow.caller or workflow.base.extras.get(RECORD)["accidents"] for workflow in workflows)
    jobs = [job for workflow in workflows for job in jobs_of(workflow.uuid)]
    assert len(jobs) == 8
    spans = [(workflow.ctime, jobs_of(workflow.uuid)[0].outputs.retrieved.ctime) for workflow in workflows]
    assert max(sum(start <= moment < end for start, end in spans) for moment, _ in spans) >= 4
    for job in jobs:
        assert "pwned" not in job.base.repository.get_object_content("_aiidasubmit.sh")
        assert not Path(job.get_remote_workdir()).exists()
    assert not [*tmp_path.rglob("pwned"), *daemon.folder.rglob("pwned")]

    nodes = orm.QueryBuilder().append(orm.Node).count()
    assert cli(*words).returncode == 0
    assert table("--group", group) == rows
    assert orm.QueryBuilder().append(orm.Node).count() == nodes


def test_it_goes_on_alone_within_its_bound_and_retries_on_request(cli, daemon, tiny, write_silicon, wait_for, tmp_path):
    files = [write_silicon(tmp_path / "a" / "POSCAR", 5.211), tmp_path / "b" / "POSCAR", tmp_path / "metal.vasp"]
    bulk("Mg").write(files[2])
    asked = tiny | {"properties": ["forces"], "concurrent": 1}
    screen(files, "one by one", **asked)
    screen([write_silicon(tmp_path / "c.vasp", 5.221)], "another group", **asked)
    first, (other,) = wait_for(lambda: ended("one by one")), wait_for(lambda: ended("another group"))
    statuses = {row["name"]: row["status"] for row in first}
    assert statuses == {"a/POSCAR": "done", "b/POSCAR": "refused", "metal.vasp": "failed"}
    runs = sorted((orm.load_node(row["uuid"]) for row in (first[0], first[2], other)), key=lambda node: node.ctime)
    for earlier, later in pairwise(runs):
        assert jobs_of(earlier.uuid)[0].outputs.retrieved.ctime < later.ctime

    write_silicon(files[1], 5.231)
    mended = screen(files, "one by one", wait=True, **asked)
    assert [row["status"] for row in mended] == ["done", "done", "failed"]
    assert (mended[0], mended[2]) == (first[0], first[2])

    done = cli("screen", "--group", "one by one", "--json", tmp_path / "all.json")
    assert done.returncode == 0, done.stderr
    crystals = json.loads((tmp_path / "all.json").read_text())["crystals"]
    assert crystals[0]["result"]["provenance"]["uuid"] == first[0]["uuid"] and crystals[2]["result"] is None

    retried = screen([], "one by one", wait=True, retry_failed=True)
    assert retried[:2] == mended[:2] and len(retried) == 3
    assert retried[2]["error"] == "NO_GAP" and retried[2]["uuid"] != mended[2]["uuid"]
    assert orm.load_node(mended[2]["uuid"]).base.extras.get(REPLACED)
    assert mended[2]["uuid"] not in [row["uuid"] for row in results()]


def test_a_study_runs_under_the_daemon(daemon, aluminium_phosphide, tiny):
    asked = tiny | {"properties": ["total_energy"], "protocol": "fast"}
    (row,) = screen([aluminium_phosphide], "converged", tolerance=0.03, wait=True, **asked)
    assert (row["status"], row["workflow"]) == ("done", "convergence"), row["reason"]
    study = orm.load_node(row["uuid"])
    energy = result_from_node(study)["results"]["total_energy"]
    assert energy["converged"] and 0 < energy["uncertainty"] <= 0.03 * abs(energy["value"])
    assert study.outputs.plot.get_content("rb").startswith(b"\x89PNG")
