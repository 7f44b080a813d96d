"""`longwave.mobility` and the command, on a toy crystal whose stages are computed in this process."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from aiida_longwave.calculations.results import result_from_node
from aiida_longwave.engine.errors import InputError
from aiida_longwave.io.result_file import write_result
from aiida_longwave.io.structures.nodes import to_structure
from aiida_longwave.launch.rerun import compare_results, rerun
from aiida_longwave.reports.tables.columns import headline
from aiida_longwave.reports.tables.rows import folder_results
from aiida_longwave.reports.text import render_report
from aiida_longwave.workflows.mobility import MobilityWorkChain

TOY = {"ecut": 4.0, "kmesh": (2, 2, 2), "kshifts": [(0.5, 0.5, 0.5), (0.5, 0, 0), (0, 0.5, 0), (0, 0, 0.5)]}
GIVEN = {
    "carriers": ["electrons"],
    "temperatures": [300.0, 500.0],
    "qmesh": [2] * 3,
    "fine_mesh": [28] * 3,
    "window": 0.25,
}


@pytest.fixture(scope="module")
def run(made_up, code, aluminium_phosphide):
    builder = MobilityWorkChain.get_builder_from_protocol(code, aluminium_phosphide, "fast", threads=1, **TOY)
    builder.update(GIVEN)
    node, calls = made_up(builder)
    assert node.is_finished_ok, node.exit_message
    return node, calls


def test_the_result_has_its_tensors_and_its_report_no_false_digits(run):
    node, calls = run
    as_in_phonons = {"qpoints": [[0, 0, 0.5], [0, 0.5, 0.5]], "loose": True}  # so that the cache has it
    assert [call.parameters for call in calls if call.name == "phonon"] == [as_in_phonons]
    result = result_from_node(node)
    found = result["mobility"]["electrons"]
    cold, hot = np.array(found["iterative"])
    assert cold == pytest.approx(cold[0, 0] * np.eye(3), abs=1e-6)
    assert 0 < hot[0, 0] < cold[0, 0]
    assert np.shape(found["uncertainty"]) == np.shape(found["mrta"]) == np.shape(found["serta"]) == (2, 3, 3)
    assert node.outputs.verdict["electrons"]["converged"] is False
    report = " ".join(render_report(result).split())
    for text in ("Mobility of electrons, in cm^2/(V s): NOT converged iterative MRTA 300 K", "SERTA has no limit"):
        assert text in report
    assert "Leaving out the quadrupoles" in report
    assert "3 valleys at k =" in report


@pytest.mark.parametrize(("ranks", "threads"), [(1, 2), pytest.param(3, 1, marks=pytest.mark.everything)])
def test_forks_and_ranks_without_provenance_give_the_same(run, aluminium_phosphide, tmp_path, ranks, threads):
    to_structure(aluminium_phosphide).get_ase().write(tmp_path / "POSCAR")
    words = "--ecut 4 --kmesh 2 2 2 --qmesh 2 2 2 --fine-mesh 28 28 28 --window 0.25 --carriers electrons"
    words += " --temperature 300 --temperature 500 --protocol fast --no-provenance --json r.json --plot r.png"
    words += f" --threads {threads}" + "".join(f" --kshift {x} {y} {z}" for x, y, z in TOY["kshifts"])
    launcher = [Path(sys.executable).with_name("mpiexec"), "-n", str(ranks)] * (ranks > 1)
    command = [*launcher, Path(sys.executable).with_name("aiida-longwave"), "mobility", "POSCAR", *words.split()]
    ended = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert ended.returncode == 0, ended.stderr
    found = json.loads((tmp_path / "r.json").read_text())["mobility"]["electrons"]["iterative"]
    assert np.array(found) == pytest.approx(
        np.array(run[0].outputs.verdict["electrons"]["iterative"]), rel=5e-3, abs=1e-3
    )
    assert (tmp_path / "r.png").read_bytes().startswith(b"\x89PNG")


def test_a_table_shows_the_mobility_and_marks_an_unconverged_one(run, tmp_path):
    write_result(result := result_from_node(run[0]), tmp_path / "AlP.json")
    (row,) = rows = folder_results(tmp_path, where=["quality = unconverged_mobility", "mobility_electrons > 1"])
    electrons = result["mobility"]["electrons"]
    for found in (row, run[0].outputs.scalars):
        assert found["mobility_temperature"] == 300
        assert found["mobility_electrons"] == pytest.approx(electrons["iterative"][0][2][2])
        assert found["mobility_electrons_uncertainty"] == pytest.approx(electrons["uncertainty"][0][2][2])
    assert [name for name in headline(rows) if name.startswith("mobility")] == ["mobility_electrons"]


def test_a_rerun_notices_another_mobility(run):
    result = result_from_node(run[0])
    hot = result["mobility"]["electrons"]["iterative"][1]
    hot[0][0] += 1.1 * result["mobility"]["electrons"]["errors"]["iterative"][1]
    found = compare_results(result, result_from_node(run[0]))
    assert not found["reproduced"]
    assert [name for name, x in found["differences"].items() if x["absolute"]] == ["mobility of electrons at 500 K"]


@pytest.mark.everything
def test_a_result_file_alone_repeats_the_mobility(run, tmp_path):
    write_result(result_from_node(run[0]), tmp_path / "AlP.json")
    found = rerun(tmp_path / "AlP.json", threads=1)["rerun"]
    assert found["differences"]["mobility of electrons at 300 K"]["relative"] < 5e-3


def test_a_stored_run_hands_on_its_settings_and_its_q_mesh(run):
    node, calls = run
    builder = MobilityWorkChain.get_builder_from_phonons(node)
    assert builder.settings.uuid == node.inputs.settings.uuid
    assert builder.qmesh.get_list() == [2, 2, 2]
    with pytest.raises(InputError, match="no finished run"):
        MobilityWorkChain.get_builder_from_phonons(calls[0].node)


def test_bad_input_ends_the_workflow_before_any_job(made_up, code, silicon, tiny):
    builder = MobilityWorkChain.get_builder_from_protocol(code, silicon, **tiny)
    builder.temperatures = [-3.0]
    node, calls = made_up(builder)
    assert "a temperature is a number" in node.exit_message
    assert not calls
