"""The checks on one small run of AlP, whose stages they share. The tolerances are those of its coarse mesh."""

import json

import numpy as np
import pytest
from aiida import orm
from click.testing import CliRunner

from aiida_longwave.calculations.nodes import to_arrays
from aiida_longwave.calculations.results import result_from_node
from aiida_longwave.cli import main
from aiida_longwave.engine.system.crystal import Crystal
from aiida_longwave.io.structures.nodes import to_structure
from aiida_longwave.workflows.elastic import ElasticWorkChain, judge_elastic
from aiida_longwave.workflows.martin import MartinWorkChain, judge_martin
from aiida_longwave.workflows.unfolding import UnfoldingWorkChain, judge_unfolding

SMALL = {"ecut": 6.0, "kmesh": (4, 4, 4), "kshifts": [(0.5, 0.5, 0.5)], "threads": 1, "properties": ["flexovoltage"]}


@pytest.fixture(scope="module")
def run(made_up, code, aluminium_phosphide):
    """The engine works in this process, and computes each stage once."""
    computed = {}

    def answer(call):
        if not call.is_stage:
            return None
        if (key := repr([call.name, call.settings, call.parameters])) not in computed:
            computed[key] = call.compute(), call.folder
        outputs, call.folder = computed[key]
        return outputs

    def launch(workchain, tolerance, **inputs):
        builder = workchain.get_builder_from_protocol(code, aluminium_phosphide, **SMALL)
        builder.update(tolerance=tolerance, **inputs)
        return made_up(builder, answer)

    return launch


def judged_again(judge, node, change):
    """The verdict of the node's own calcfunction, after `change` has corrupted its inputs."""
    inputs = node.outputs.verdict.creator.base.links.get_incoming(node_class=orm.Data).nested()
    change(inputs)
    return judge(**inputs)["verdict"]


def scaled(node, name, factor):
    return to_arrays(dict(node.get_iterarrays()) | {name: factor * node.get_array(name)})


def test_the_elastic_sum_rule_holds_until_its_tensor_is_corrupted(run):
    node, _ = run(ElasticWorkChain, 0.03)
    assert node.is_finished_ok
    assert node.outputs.verdict["passed"]
    assert 0 < result_from_node(node)["check"]["difference"] < 0.03
    assert node.outputs.plot.get_content("rb").startswith(b"\x89PNG")
    corrupted = scaled(node.outputs.verdict.creator.inputs.tensors, "flexoelectric_force_response", 1.07)
    assert not judged_again(judge_elastic, node, lambda inputs: inputs.update(tensors=corrupted))["passed"]


def test_unfolding_a_polar_crystal(run):
    node, _ = run(UnfoldingWorkChain, 0.03, supercell_length=45.0, max_concurrent=3)
    verdict = node.outputs.verdict
    assert node.is_finished_ok
    assert verdict["planes"] == 8
    assert np.abs(verdict["normal"]) == pytest.approx([3**-0.5] * 3)
    assert verdict["dipole_difference"] < 0.005
    assert verdict["dipole"] + verdict["ion_charge"] > 0.2  # Z*/ε, which only the macroscopic field gives

    def corrupt_density(inputs):
        inputs["phonons"]["qpoint_0001"] = scaled(inputs["phonons"]["qpoint_0001"], "density", 1.05)

    def corrupt_quadrupoles(inputs):
        inputs["tensors"] = scaled(inputs["tensors"], "quadrupoles", 1.07)

    assert "not decayed" in " ".join(judged_again(judge_unfolding, node, corrupt_density)["failures"])
    (failure,) = judged_again(judge_unfolding, node, corrupt_quadrupoles)["failures"]
    assert "the two quadrupoles differ" in failure


def test_a_plane_without_a_quadrupole_is_refused(run):
    node, calls = run(UnfoldingWorkChain, 0.03, plane=[0, 1, 1])  # (100) of the cube
    assert node.exit_status == UnfoldingWorkChain.exit_codes.ERROR_INVALID_INPUT.status
    assert "along the normal" in node.exit_message
    assert not any(call.is_stage for call in calls)


def test_a_builder_for_a_crystal_with_inversion_runs_no_job(run, aluminium_phosphide):
    structure = to_structure(Crystal(aluminium_phosphide.lattice, ("Al", "P"), [[0, 0, 0], [0.5, 0.5, 0.5]]))
    node, calls = run(MartinWorkChain, 0.03, structure=structure)
    assert "no piezoelectric tensor" in node.exit_message
    assert not any(call.is_stage for call in calls)


def test_martins_rule_holds_until_the_quadrupoles_are_corrupted(run):
    node, _ = run(MartinWorkChain, 0.01)
    assert node.is_finished_ok and node.outputs.verdict["passed"]
    corrupted = scaled(node.outputs.verdict.creator.inputs.tensors, "quadrupoles", 1.07)
    assert not judged_again(judge_martin, node, lambda inputs: inputs.update(tensors=corrupted))["passed"]


@pytest.mark.everything
def test_a_failed_check_is_written_and_can_be_exported(cli, profile, pytestconfig, tmp_path):
    """No coarse mesh meets this tolerance. The input is the cube of eight atoms, and so is the export."""
    done = cli(
        *("check", "martin", pytestconfig.rootpath / "structures" / "AlP.cif", "--ecut", 4, "--threads", 1),
        *("--kmesh", 1, 1, 1, "--kshift", 0.5, 0.5, 0.5),
        *("--tolerance", 1e-5, "--json", tmp_path / "check.json", "--plot", tmp_path / "check.svg"),
    )
    result = json.loads((tmp_path / "check.json").read_text())
    assert done.returncode == 1 and "FAILED" in done.stdout and "Traceback" not in done.stderr
    assert result["check"]["passed"] is False
    assert result["check"]["difference"] > result["check"]["tolerance"] == 1e-5
    assert "<svg" in (tmp_path / "check.svg").read_text()

    for source in (result["provenance"]["pk"], tmp_path / "check.json"):
        words = ["export", source, "--format", "epw", "--output", tmp_path / "quadrupole.fmt"]
        assert CliRunner().invoke(main, list(map(str, words))).exit_code == 0
        assert np.loadtxt(tmp_path / "quadrupole.fmt", skiprows=1).shape == (24, 8)
        (tmp_path / "quadrupole.fmt").unlink()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("check martin Si.cif", "no piezoelectric tensor"),
        ("check unfolding MgO.cif", "vanishes by symmetry"),
        ("check elastic Si.cif --tolerance nan", "above 0"),
        ("check unfolding Si.cif --plot picture.doc", ".png"),
        ("converge Si.cif --kmeshes 4,six", "not a mesh"),
        ("converge Si.cif --ecut 10 --max-ecut 11", "no cutoff above"),
        ("export Si.cif --format epw --output /dev/null", "not a result file"),
    ],
)
def test_unusable_input_exits_with_2(profile, pytestconfig, monkeypatch, words, message):
    monkeypatch.chdir(pytestconfig.rootpath / "structures")
    done = CliRunner().invoke(main, words.split())
    assert done.exit_code == 2
    assert message in done.stderr
