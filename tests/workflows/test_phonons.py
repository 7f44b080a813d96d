"""`longwave.phonons` and its command, on silicon, whose first four stages other tests have already run."""

import json
import signal
import subprocess

import numpy as np
import pytest
from aiida import orm

from aiida_longwave.calculations.results import result_from_node
from aiida_longwave.engine.errors import InputError
from aiida_longwave.engine.system.crystal import Crystal
from aiida_longwave.io.phonons import phonons_of
from aiida_longwave.io.structures.nodes import to_structure
from aiida_longwave.launch.foreground import run_in_foreground
from aiida_longwave.launch.rerun import compare_results
from aiida_longwave.workflows.phonons import PhononsWorkChain


@pytest.fixture(scope="module")
def phonons_node(code, silicon, tiny, silicon_run):
    builder = PhononsWorkChain.get_builder_from_protocol(code, silicon, **tiny)
    builder.qmesh = [2, 2, 2]
    node = run_in_foreground(builder)
    assert node.is_finished_ok
    return node


def phonon_jobs(node):
    return [job for job in node.called_descendants if job.process_label == "PhononCalculation"]


def test_one_job_for_each_point_and_the_outputs(phonons_node):
    result, outputs = result_from_node(phonons_node), phonons_node.outputs
    assert len(phonon_jobs(phonons_node)) == 2  # L and X
    assert outputs.bands.get_bands() == pytest.approx(np.array(result["phonon_bands"]["frequencies"]))
    assert {label for _, label in outputs.bands.labels} == {"GAMMA", "X", "U", "K", "L", "W"}
    assert np.trapezoid(outputs.density_of_states.get_y()[0][1], outputs.density_of_states.get_x()[1]) == pytest.approx(
        6, 1e-3
    )
    assert outputs.plot.get_content("rb").startswith(b"\x89PNG")
    assert outputs.scalars["quality"] == result["diagnostics"]["quality"]
    for job in phonon_jobs(phonons_node):
        ours = phonons_of(result).dynamical_matrices(np.array([job.inputs.parameters["qpoint"]]))[0]
        assert ours == pytest.approx(job.outputs.tensors.get_array("dynamical_matrix"), abs=1e-4)
    assert compare_results(result, result, 1e-4)["differences"]["dynamical_matrices"]["relative"] == 0


def test_a_stored_run_is_shown_and_evaluated_again(phonons_node, cli, tmp_path):
    stored, again = tmp_path / "stored.json", tmp_path / "again.json"
    assert "Speeds of sound" in cli("show", phonons_node.pk, "--json", stored).stdout
    expected = phonons_of(result_from_node(phonons_node), "none").frequencies([0.1, 0.2, 0.3])
    for source in (stored, phonons_node.pk):
        done = cli("phonons", source, "--qpoint", 0.1, 0.2, 0.3, "--long-range", "none", "--json", again)
        assert done.returncode == 0, done.stderr
        assert json.loads(again.read_text())["phonon_bands"]["frequencies"] == pytest.approx(expected, abs=1e-3)
    refused = cli("phonons", stored, "--ecut", 9)
    assert refused.returncode == 2 and "keeps its settings" in refused.stderr


def test_a_killed_run_goes_on_with_the_points_that_it_had(phonons_node, silicon, cli, tmp_path):
    words = ["phonons", to_structure(silicon).store().pk, "--qmesh", 3, 3, 3, "--ecut", 4, "--kmesh", 2, 2, 2]
    words += ["--kshift", 0.5, 0.5, 0.5, "--qpoint", 0.1, 0, 0, "--threads", 1, "--json", tmp_path / "result.json"]
    with subprocess.Popen(["aiida-longwave", *map(str, words)], stderr=subprocess.PIPE, text=True) as first:
        assert any("q-point 3 of 3" in line for line in first.stderr)
        first.send_signal(signal.SIGKILL)
    assert cli(*words).returncode == 0
    node = orm.load_node(json.loads((tmp_path / "result.json").read_text())["provenance"]["pk"])
    jobs = sorted(phonon_jobs(node), key=lambda job: job.pk)
    assert [job.base.caching.is_created_from_cache for job in jobs] == [True, True, False]
    assert node.outputs.bands.get_kpoints().tolist() == [[0.1, 0, 0]]


def test_a_sheet_is_refused_by_name(code, tiny):
    sheet = Crystal([[4.7, 0, 0], [-2.35, 4.7 * 0.75**0.5, 0], [0, 0, 30]], ["B", "N"], [[0, 0, 0], [1 / 3, 2 / 3, 0]])
    with pytest.raises(InputError, match="is a sheet"):
        PhononsWorkChain.get_builder_from_protocol(code, sheet, **tiny | {"kmesh": (2, 2, 1), "kshifts": None})
