"""`longwave.phonons` and its command. Its decisions are tested on a made-up crystal, whose phonons are a formula."""

import json
import signal
import subprocess
import sys

import numpy as np
import pytest
from aiida import orm
from aiida.engine import ExitCode

from aiida_longwave import compute
from aiida_longwave.calculations.results import result_from_node
from aiida_longwave.convergence.qmesh import NextQpoints, PhononChoices
from aiida_longwave.engine.errors import InputError
from aiida_longwave.engine.system.crystal import Crystal
from aiida_longwave.io.choices import Choices
from aiida_longwave.io.phonons import phonons_of, step_after, with_phonons
from aiida_longwave.io.plan import make_plan
from aiida_longwave.io.structures.nodes import to_structure
from aiida_longwave.launch.phonons import add_phonons
from aiida_longwave.reports.phonons import phonon_lines
from aiida_longwave.workflows.phonons import PhononsWorkChain
from tests.made_up import computed_for_phonons

TINY = ["--ecut", 4, "--kmesh", 2, 2, 2, "--kshift", 0.5, 0.5, 0.5, "--threads", 1]
COARSE = 0.9  # the spacing at which silicon has levels of 2, 3 and 4 points


@pytest.fixture(scope="module")
def phonons_node(made_up, code, silicon, tiny):
    builder = PhononsWorkChain.get_builder_from_protocol(code, silicon, **tiny)
    builder.qmesh = [2, 2, 2]
    node, _ = made_up(builder, computed_for_phonons)
    assert node.is_finished_ok
    return node


@pytest.fixture(scope="module")
def at_gamma(phonons_node):
    return phonons_node.base.links.get_outgoing(link_label_filter="dispersion").one().node


@pytest.fixture(scope="module")
def formula(phonons_node):
    """Φ(q) with springs of some `strength` that a 2×2×2 mesh does not see, and a `shift` that leaves Γ alone."""
    phonons = phonons_of(result_from_node(phonons_node))
    neighbours = np.vstack([np.eye(3), np.eye(3) - np.roll(np.eye(3), 1, axis=0)])

    def matrix(qpoint, strength=0.0, shift=0.0):
        springs = strength * (np.sin(2 * np.pi * neighbours @ qpoint) ** 4).sum() + shift * any(qpoint)
        return phonons.dynamical_matrices(np.array([qpoint]))[0] + springs * np.eye(6).reshape(2, 3, 2, 3)

    return matrix


def test_the_outputs_and_the_same_result_without_provenance(phonons_node, silicon, tiny, at_gamma):
    result, outputs = result_from_node(phonons_node), phonons_node.outputs
    jobs = sorted((node for node in phonons_node.called if "Phonon" in node.process_label), key=lambda node: node.pk)
    assert [len(job.outputs.points) for job in jobs] == [2, 3]  # L and X, and the probes
    assert outputs.bands.get_bands() == pytest.approx(np.array(result["phonon_bands"]["frequencies"]))
    assert [label for _, label in outputs.bands.labels] == ["GAMMA", "X", "U", "K", "GAMMA", "L", "W", "X"]
    grid, (total, element) = outputs.density_of_states.get_x()[1], outputs.density_of_states.get_y()
    assert np.trapezoid(total[1], grid) == pytest.approx(6, 1e-3) and element[0] == "Si"
    assert outputs.scalars["quality"] == result["diagnostics"]["quality"]
    assert outputs.verdict["accuracy"] == result["phonons"]["accuracy"]
    plan, choices = make_plan(silicon, Choices(**tiny)), PhononChoices.of("balanced", qmesh=[2, 2, 2])
    alone = add_phonons(result_from_node(at_gamma), plan, choices)
    assert alone["phonon_bands"]["frequencies"] == pytest.approx(outputs.bands.get_bands(), abs=0.05)
    assert alone["phonons"]["accuracy"] == pytest.approx(result["phonons"]["accuracy"], rel=1e-3)


@pytest.mark.parametrize(
    ("strength", "shift", "points", "marks"),
    [(0, 0, 2, []), (1e-3, 0, 4, []), (1e-2, 0, 4, ["coarse_qmesh"]), (1e-2, 2e-2, 2, ["low_cutoff", "coarse_qmesh"])],
)
def test_the_search_raises_the_mesh_as_far_as_it_must_and_can(at_gamma, formula, strength, shift, points, marks):
    result, choices, computed = result_from_node(at_gamma), PhononChoices(COARSE, 0.02), {}
    result["diagnostics"]["quality"] = []
    while isinstance(step := step_after(result, choices, computed), NextQpoints):
        assert not any((step.ecut, q) in computed for q in step.qpoints)
        computed |= {(step.ecut, q): formula(q, strength, shift * (step.ecut > 4)) for q in step.qpoints}
    result = with_phonons(result, choices, computed)
    assert (result["phonons"]["qmesh"], result["diagnostics"]["quality"]) == ([points] * 3, marks)
    assert ("NOT within 2%" in " ".join(phonon_lines(result))) == bool(marks)
    phonons, qpoints = phonons_of(result), np.random.default_rng(0).random((30, 3))
    truth = phonons.direct_frequencies(qpoints, [formula(q, strength) for q in qpoints])
    assert abs(phonons.frequencies(qpoints) - truth).max() <= result["phonons"]["accuracy"]["error"] + 1e-3


def qpoints_of(*calls):
    given = [call.parameters for call in calls if call.name == "phonon"]
    return [tuple(q) for each in given for q in each.get("qpoints") or [each["qpoint"]]]


@pytest.fixture
def dear(monkeypatch):
    """Each q gets a job of its own."""
    monkeypatch.setattr("aiida_longwave.calculations.qpoints.FULL_JOB_SECONDS", 0.0)


@pytest.fixture
def run(made_up, code, silicon, tiny, at_gamma):
    def run(matrix, **inputs):
        def answer(call):
            if call.name == "dispersion":
                return {name: at_gamma.outputs[name] for name in ("summary", "tensors")}
            found = [{"dynamical_matrix": matrix(q)} for q in qpoints_of(call)]
            if found and isinstance(failure := found[0]["dynamical_matrix"], ExitCode):
                return failure
            return {"tensors": found[0]} if len(found) == 1 else {f"points.q_{i:04}": x for i, x in enumerate(found)}

        builder = PhononsWorkChain.get_builder_from_protocol(code, silicon, **tiny)
        builder.update(inputs)
        return made_up(builder, answer)

    return run


def test_the_workchain_climbs_and_checks_the_cutoff_on_a_second_ground_state(run, formula, dear):
    node, (_, *calls) = run(lambda q: formula(q, 1e-3), qpoint_spacing=COARSE, max_concurrent=3, qpoints=[[0, 0, 0]])
    assert node.is_finished_ok and node.outputs.verdict["qmesh"] == [4, 4, 4]
    ground, *higher = [call for call in calls if call.settings["ecut"] == 6]
    assert [call.inputs["parents"]["ground_state"].pk for call in higher] == [ground.node.outputs.remote_folder.pk] * 2
    asked = qpoints_of(*(call for call in calls if call.settings["ecut"] == 4))
    assert len(set(asked)) == len(asked) and node.outputs.verdict["cutoff"]["ecut"] == 6


def test_cheap_points_share_a_job_that_is_the_same_for_any_search(run, formula):
    climbed, (_, *calls) = run(lambda q: formula(q, 1e-3), qpoint_spacing=COARSE, qpoints=[[0, 0, 0]])
    given, (_, mesh, probes) = run(lambda q: formula(q, 1e-3), qmesh=[4, 4, 4], qpoints=[[0, 0, 0]])
    assert (len(qpoints_of(mesh)), len(qpoints_of(probes))) == (7, 3)
    assert mesh.parameters in [call.parameters for call in calls]
    found, expected = (node.outputs.tensors.get_array("dynamical_matrices") for node in (climbed, given))
    assert found == pytest.approx(expected, abs=1e-12)
    computed = given.outputs.summary["phonons"]["computed_qpoints"]
    assert expected[1:] @ [1, 1j] == pytest.approx(np.array([formula(q, 1e-3) for q in computed[1:]]), abs=1e-12)


def test_a_failed_point_ends_the_workchain_with_its_cause(run, dear):
    node, calls = run(lambda q: ExitCode(420, "no convergence"), max_concurrent=1)
    assert (node.exit_status, node.exit_message, len(calls)) == (420, "no convergence", 2)


def test_a_check_of_stability_computes_the_small_mesh_alone(run, formula):
    node, calls = run(lambda q: formula(q, shift=-0.03), stability_only=True)
    assert qpoints_of(*calls) == [(0, 0, 0.5), (0, 0.5, 0.5)]
    assert "properties" not in calls[0].inputs
    assert "unstable" in node.outputs.scalars["quality"]
    assert phonon_lines(result_from_node(node))[-1] == "  One is UNSTABLE."


def test_compute_checks_stability_with_the_same_phonons(phonons_node, silicon, tiny):
    result = compute(silicon, provenance=False, check_stability=True, **tiny)
    bands = result["phonon_bands"]
    expected = phonons_of(result_from_node(phonons_node)).frequencies(bands["qpoints"])
    assert len(expected) == 3 and bands["frequencies"] == pytest.approx(expected, abs=0.05)
    assert "unstable" not in result["diagnostics"]["quality"] and result["requested"] is None


def test_a_stored_run_is_shown_and_evaluated_again(phonons_node, cli, tmp_path):
    stored, again = tmp_path / "stored.json", tmp_path / "again.json"
    assert "Speeds of sound" in cli("show", phonons_node.pk, "--json", stored).stdout
    expected = phonons_of(result_from_node(phonons_node), "none", False).frequencies([0.1, 0.2, 0.3])
    for source in (stored, phonons_node.pk):
        options = "--qpoint", 0.1, 0.2, 0.3, "--long-range", "none", "--no-sound-constraints"
        done = cli("phonons", source, *options, "--json", again)
        assert done.returncode == 0, done.stderr
        assert json.loads(again.read_text())["phonon_bands"]["frequencies"] == pytest.approx(expected, abs=1e-3)
    refused = cli("phonons", stored, "--ecut", 9)
    assert refused.returncode == 2 and "keeps its settings" in refused.stderr


def test_the_command_without_provenance_imports_no_aiida(tmp_path):
    (tmp_path / "Si.vasp").write_text("Si\n2.7\n0 1 1\n1 0 1\n1 1 0\nSi\n2\nDirect\n0 0 0\n.25 .25 .25\n")
    words = ["phonons", "Si.vasp", "--no-provenance", "--qmesh", 1, 1, 1, "--qpoint", 0, 0, 0, *TINY]
    program = "import sys; sys.modules['aiida'] = None; from aiida_longwave.cli import main; main()"
    done = subprocess.run(
        [sys.executable, "-c", program, *map(str, words)], capture_output=True, text=True, cwd=tmp_path
    )
    assert done.returncode == 0 and "Error bar" in done.stdout and "T2g" in done.stdout, done.stderr


@pytest.mark.everything
def test_a_killed_run_goes_on_with_the_points_that_it_had(profile, silicon, cli, tmp_path):
    words = ["phonons", to_structure(silicon).store().pk, "--qmesh", 3, 3, 3, *TINY]
    words += ["--qpoint", 0.1, 0, 0, "--json", tmp_path / "result.json"]
    with subprocess.Popen(["aiida-longwave", *map(str, words)], stderr=subprocess.PIPE, text=True) as first:
        assert any("checking it against direct phonons" in line for line in first.stderr)
        first.send_signal(signal.SIGKILL)
    assert cli(*words).returncode == 0
    node = orm.load_node(json.loads((tmp_path / "result.json").read_text())["provenance"]["pk"])
    jobs = sorted(
        (x for x in node.called_descendants if x.process_label == "PhononCalculation"), key=lambda job: job.pk
    )
    assert [job.base.caching.is_created_from_cache for job in jobs] == [True, False]
    assert len(jobs[0].outputs.points) == 3
    assert node.outputs.bands.get_kpoints().tolist() == [[0.1, 0, 0]]


def test_a_wire_is_refused_by_name(code, tiny):
    wire = Crystal(np.diag([4.7, 20, 20]), ["B", "N"], [[0, 0, 0], [0.5, 0, 0]])
    with pytest.raises(InputError, match="holds a wire"):
        PhononsWorkChain.get_builder_from_protocol(code, wire, **tiny | {"kmesh": (2, 1, 1), "kshifts": None})
