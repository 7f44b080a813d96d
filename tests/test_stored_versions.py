"""What each release stored opens: result files, the jobs' HDF5 files, an archive and a whole profile."""

import csv
import json
import os
import subprocess
import sys
import tarfile
from pathlib import Path

import h5py
import numpy as np
import pytest
from ase.build import bulk

from aiida_longwave.engine.execution import executable
from aiida_longwave.io.result_file import read_result
from aiida_longwave.reports.text import render_report

FIXTURES = Path(__file__).with_name("fixtures")
HDF5_FORMATS = {"0.1.0": 1, "0.2.0": 2}
MADE_IN = "/tmp/longwave-fixture"

# In one process, since each would take seconds to import AiiDA.
USE_A_PROFILE = """
import json, sys
from aiida import orm
from aiida.tools.archive import import_archive
from aiida_longwave.cli import main
from aiida_longwave.launch.profile import load_or_create_profile

load_or_create_profile()
if sys.argv[2:]:
    import_archive(sys.argv[2])
loaded = set()
for node in orm.QueryBuilder().append(orm.ProcessNode).all(flat=True):
    loaded.add(node.process_class.__name__)
    if isinstance(node, orm.CalcJobNode) and node.is_finished_ok:
        assert node.res.get_results()["versions"]
print("loaded", *loaded)
for words in json.loads(sys.argv[1]):
    assert not main(words, standalone_mode=False), words
"""


@pytest.fixture(params=HDF5_FORMATS)
def release(request):
    return FIXTURES / request.param


@pytest.mark.parametrize(
    "path", sorted([*FIXTURES.glob("*/result.json"), *FIXTURES.glob("*/*.json.gz")]), ids=lambda path: path.name
)
def test_a_result_file_gives_its_report(path):
    result, report = read_result(path), render_report(read_result(path))
    assert result["results"] and "band gap" in report.lower()
    assert ("spin-orbit" in report.lower()) == ("spin_orbit" in path.name)
    assert ("±" in report) == ("pilots" in path.name) or "phonons" in path.name


def test_the_engine_goes_on_from_each_stored_stage_and_from_a_checkpoint(release, tmp_path, capsys):
    with tarfile.open(release / "folders.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    with h5py.File(tmp_path / "response" / "response.0.h5") as file:
        assert file.attrs["format_version"] == HDF5_FORMATS[release.name]
    for stage in ("ground_state", "k_response", "response", "long_wave"):
        job = json.loads((tmp_path / stage / "job.json").read_text())
        (folder := tmp_path / f"{stage} again").mkdir()
        (folder / "job.json").write_text(json.dumps(job | {"restart": None if job["parents"] else "../unconverged"}))
        assert executable.main([str(folder / "job.json")]) == 0
        with np.load(tmp_path / stage / "tensors.npz") as old, np.load(folder / "tensors.npz") as new:
            for name in {"total_energy", "dielectric", "born_charges", "force_constants", "quadrupoles"} & set(old):
                assert np.allclose(new[name], old[name], rtol=0, atol=1e-4 * abs(old[name]).max()), name
    assert "going on from a checkpoint" in capsys.readouterr().out


def unpack_profile(release, tmp_path):
    with tarfile.open(release / "profile.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    config = tmp_path / ".aiida" / "config.json"
    config.write_text(config.read_text().replace(MADE_IN, str(tmp_path)))


def rows_of(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def use(folder, commands, *archive):
    """What the commands print. Each must succeed."""
    command = [sys.executable, "-c", USE_A_PROFILE, json.dumps([words.split() for words in commands]), *archive]
    (folder / ".aiida").mkdir(exist_ok=True)
    done = subprocess.run(
        command, cwd=folder, env=os.environ | {"AIIDA_PATH": str(folder)}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-3000:]
    return done.stdout + done.stderr


def assert_same_rows(path, stored):
    expected = rows_of(stored)
    assert {row["status"] for row in expected} == {"done", "failed", "refused"}
    assert [{column: row[column] for column in expected[0]} for row in rows_of(path)] == expected


def test_a_profile_is_listed_shown_exported_and_screened_again(release, tmp_path):
    unpack_profile(release, tmp_path)
    bulk("AlP", "zincblende", a=5.451).write(tmp_path / "AlP.vasp")
    runs = {row["uuid"]: row["name"] for row in rows_of(release / "profile.csv") if row["status"] == "done"}
    (screened,) = (uuid for uuid, name in runs.items() if name == "AlP.vasp")
    printed = use(
        tmp_path,
        [
            "results --csv now.csv",
            *(f"show {uuid} --json {uuid}.json" for uuid in runs),
            f"export {screened} --format epw --output q.fmt",
            "screen AlP.vasp --group example --ecut 4 --kmesh 2 2 2 --kshift 0.5 0.5 0.5",
        ],
    )
    assert {"ScreenDispatcher", "ResponseWorkChain", "prepare_cells", "judge_relaxation"} <= set(printed.split())
    assert "example: 1 done, 1 failed, 1 refused" in printed  # it knows the crystal, and queues nothing
    assert_same_rows(tmp_path / "now.csv", release / "profile.csv")
    for result in map(read_result, release.glob("*.json.gz")):
        assert read_result(tmp_path / f"{result['provenance']['uuid']}.json")["results"] == result["results"]
    exported, expected = (np.loadtxt(path, skiprows=1) for path in (tmp_path / "q.fmt", release / "quadrupole.fmt"))
    assert exported == pytest.approx(expected, abs=1e-4)


def test_an_archive_is_imported(release, tmp_path):
    result = read_result(release / "result.json")
    commands = ["results --group example --csv now.csv", f"show {result['provenance']['uuid']} --json now.json"]
    use(tmp_path, commands, release / "screen.aiida")
    assert read_result(tmp_path / "now.json")["results"] == result["results"]
    assert_same_rows(tmp_path / "now.csv", release / "table.csv")


@pytest.mark.everything
def test_stored_runs_are_computed_again(release, tmp_path):
    unpack_profile(release, tmp_path)
    rows = rows_of(release / "profile.csv")
    runs = [row["uuid"] for row in rows if row["name"] == "AlP.vasp" or row["workflow"] == "convergence"]
    assert use(tmp_path, [f"rerun {uuid} --threads 1" for uuid in runs]).count("Reproduced") == 2
