"""A study that cannot converge. One that does runs under the daemon, in tests/screening."""

import json

import numpy as np
import pytest
from aiida import orm

from aiida_longwave.calculations.results import result_from_node
from aiida_longwave.launch.foreground import run_in_foreground
from aiida_longwave.workflows.convergence import ConvergenceWorkChain


def converge(code, crystal, choices, tolerance, scan, properties=("dielectric",)):
    builder = ConvergenceWorkChain.get_builder_from_protocol(code, crystal, properties=properties, **choices)
    builder.update(tolerance=tolerance, scan=scan)
    return run_in_foreground(builder)


def test_at_its_limit_it_keeps_the_best_values_marked_as_unconverged(cli, profile, pytestconfig, tmp_path):
    done = cli(
        *("converge", pytestconfig.rootpath / "structures" / "Si.cif", "--protocol", "fast", "--threads", 1),
        *("--properties", "stress", "--tolerance", 0.001, "--ecut", 3, "--max-ecut", 4, "--max-kmesh", 6),
        *("--json", tmp_path / "result.json", "--plot", tmp_path / "result.png"),
    )
    result = json.loads((tmp_path / "result.json").read_text())
    stress = result["results"]["stress"]
    assert done.returncode == 1 and "NOT converged" in done.stdout and "at the limit" in done.stderr
    assert stress["converged"] is False and "unconverged" in result["diagnostics"]["quality"]
    assert stress["uncertainty"] > 0.001 * np.abs(stress["value"]).max()
    assert (result["settings"]["ecut"], result["settings"]["kmesh"]) == (4, [6, 6, 6])
    assert len(result["history"]) == 4
    assert (tmp_path / "result.png").stat().st_size > 0


def test_a_point_that_fails_ends_the_study_with_its_cause(code, silicon, tiny):
    choices = tiny | {"fft_grid": (15, 15, 15)}  # too small for the second cutoff
    node = converge(code, silicon, choices, 0.5, {"cutoffs": [4, 12], "kmeshes": [[2, 2, 2]]}, ["total_energy"])
    result = result_from_node(node)
    assert not node.is_finished_ok and "grid" in node.exit_message
    assert result["results"]["total_energy"]["uncertainty"] is None
    assert not node.outputs.verdict["converged"]
    first, second = sorted((n for n in node.called if isinstance(n, orm.WorkChainNode)), key=lambda n: n.pk)
    assert second.ctime < first.outputs.tensors.ctime  # side by side
    assert any("k-mesh was held fixed" in warning for warning in result["warnings"])


def test_an_unusable_scan_is_refused_before_anything_runs(code, silicon, tiny):
    with pytest.raises(ValueError, match="nothing to compare"):
        converge(code, silicon, tiny, 0.01, {"cutoffs": [4], "kmeshes": [[2, 2, 2]]})
