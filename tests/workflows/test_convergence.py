"""The loops of `run` and `converge` around the search, on made-up stages."""

import json

import numpy as np
import pytest
from aiida.engine import ExitCode

from aiida_longwave.calculations.results import result_from_node
from aiida_longwave.reports.text import render_report
from aiida_longwave.workflows.convergence import ConvergenceWorkChain
from aiida_longwave.workflows.dispersion import DispersionWorkChain

GROUND = {"gap": 0.05, "versions": {}}


def ground_state(settings):
    stress = 1e-3 * (1 + (4 / settings["ecut"]) ** 6 + 0.1 ** settings["kmesh"][0]) * np.eye(3)
    return {"total_energy": np.array(-7.9), "forces": np.zeros((2, 3)), "stress": stress}


def answer(call):
    if call.name != "pilot":
        return {"tensors": ground_state(call.settings), "diagnostics": GROUND}
    runs = {label: ground_state(run) | {"gap": np.array(0.05)} for label, run in call.parameters["runs"].items()}
    tensors = {f"{label}__{name}": x for label, found in runs.items() for name, x in found.items()}
    return {"tensors": tensors, "diagnostics": {"failure": None}}


def converge(code, crystal, tolerance, scan, **choices):
    builder = ConvergenceWorkChain.get_builder_from_protocol(code, crystal, properties=["stress"], **choices)
    builder.update(tolerance=tolerance, scan=scan)
    return builder


def test_converge_at_the_protocols_tolerance_is_run_with_a_history(code, made_up, silicon):
    builders = [
        workchain.get_builder_from_protocol(code, silicon, "fast", properties=["stress"])
        for workchain in (DispersionWorkChain, ConvergenceWorkChain)
    ]
    run, study = (result_from_node(made_up(builder, answer)[0]) for builder in builders)
    assert study["results"] == run["results"] and study["accuracy"] == run["accuracy"]
    assert study["convergence"]["converged"] and study["convergence"]["tolerance"] == 0.1
    assert [point["ecut"] for point in study["history"]] == [point["ecut"] for point in run["accuracy"]["runs"]]
    assert study["history"][0]["gap_ev"] == pytest.approx(1.3606, abs=1e-4)


def test_at_its_limit_it_keeps_the_best_values_marked_as_unconverged(code, made_up, silicon, tiny):
    node, calls = made_up(converge(code, silicon, 0.001, {"max_ecut": 7, "max_kmesh": 4}, **tiny), answer)
    result = result_from_node(node)
    stress = result["results"]["stress"]
    assert node.exit_status == 510 and "stress" in node.exit_message and "NOT converged" in render_report(result)
    assert stress["converged"] is False and "unconverged" in result["diagnostics"]["quality"]
    assert stress["uncertainty"] > abs(stress["value"][0][0] - 1e-3) > 0
    assert (node.outputs.settings["ecut"], node.outputs.settings["kmesh"]) == (7, [4, 4, 4])
    assert len(result["history"]) == len(calls) == 5


def test_a_point_that_fails_ends_the_study_with_its_cause(code, made_up, silicon, tiny):
    def failing(call):
        return ExitCode(200, "the grid is too small") if call.settings["ecut"] > 4 else answer(call)

    node, _ = made_up(converge(code, silicon, 0.5, {"cutoffs": [4, 12], "kmeshes": [[2, 2, 2]]}, **tiny), failing)
    result = result_from_node(node)
    assert node.exit_status == 200 and "grid" in node.exit_message
    assert result["results"]["stress"]["uncertainty"] is None and not node.outputs.verdict["converged"]
    assert any("k-mesh was held fixed" in warning for warning in result["warnings"])


def test_independent_points_run_side_by_side_up_to_the_limit(code, made_up, silicon, tiny):
    def every_stage(call):
        found = answer(call)
        return found | {"tensors": {"force_constants": np.zeros((2, 3, 2, 3))}} if call.name == "response" else found

    builder = converge(code, silicon, 0.5, {"cutoffs": [4, 5, 6], "kmeshes": [[2, 2, 2]]}, **tiny)
    builder.update(properties=["force_constants"], max_concurrent=2)
    _, calls = made_up(builder, every_stage)
    assert [call.settings["ecut"] for call in calls] == [4, 5, 4, 5, 6, 6]


def test_a_metal_is_refused_with_the_pilots_own_message(code, made_up, silicon):
    failure = {"tensors": {}, "diagnostics": {"failure": {"kind": "NO_GAP", "message": "the bands overlap"}}}
    node, calls = made_up(DispersionWorkChain.get_builder_from_protocol(code, silicon), lambda call: failure)
    assert (node.exit_status, node.exit_message, len(calls)) == (430, "the bands overlap", 1)


def test_an_unusable_scan_is_refused_before_anything_runs(code, made_up, silicon, tiny):
    with pytest.raises(ValueError, match="nothing to compare"):
        made_up(converge(code, silicon, 0.01, {"cutoffs": [4], "kmeshes": [[2, 2, 2]]}, **tiny), answer)


def test_the_command_prints_and_draws_the_history(cli, profile, pytestconfig, tmp_path):
    done = cli(
        *("converge", pytestconfig.rootpath / "structures" / "Si.cif", "--threads", 1, "--properties", "stress"),
        *("--tolerance", 0.001, "--cutoffs", "3,4", "--kmeshes", 1, "--concurrent", 2),
        *("--json", tmp_path / "result.json", "--plot", tmp_path / "result.svg"),
    )
    assert done.returncode == 1 and "NOT converged" in done.stdout and "at the limit" in done.stderr
    assert [point["ecut"] for point in json.loads((tmp_path / "result.json").read_text())["history"]] == [3, 4]
    assert "Si: NOT converged to 0.1%" in (tmp_path / "result.svg").read_text()
