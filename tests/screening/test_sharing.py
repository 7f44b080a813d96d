"""Archives and reruns."""

import copy
import json
import re

import pytest
from aiida import orm
from click.testing import CliRunner

from aiida_longwave import compute
from aiida_longwave.calculations.results import result_from_node
from aiida_longwave.cli import main
from aiida_longwave.engine.runtime.runtime import usable_cores
from aiida_longwave.launch.rerun import compare_results, cores_used


@pytest.mark.everything
def test_an_imported_result_gives_the_same_row(silicon_run, table, imported, tmp_path):
    from aiida.tools.archive import create_archive

    group = orm.Group("to share").store()
    group.add_nodes(silicon_run)
    env = imported(create_archive([group], tmp_path / "shared.aiida"), tmp_path)
    (row,) = table(env=env)
    assert [row] == table("--group", "to share") and row["uuid"] == silicon_run.uuid and float(row["mu_L"]) < 0


def test_a_rerun_reuses_nothing_and_fails_on_a_difference(code, silicon, tiny, tmp_path):
    def cli(*words):
        return CliRunner().invoke(main, list(map(str, words)))

    stored = compute(silicon, properties=["forces"], **tiny)["provenance"]["uuid"]
    forged = orm.WorkChainNode(process_type="aiida.workflows:longwave.dispersion")
    original = orm.load_node(stored)
    for link in original.base.links.get_incoming(orm.Data):
        node = orm.Dict(link.node.get_dict() | {"ecut": 4.5}).store() if link.link_label == "settings" else link.node
        forged.base.links.add_incoming(node, link.link_type, link.link_label)
    forged.set_process_state("finished")
    forged.set_exit_status(0)
    forged.store()
    for link in original.base.links.get_outgoing(orm.Data):
        link.node.base.links.add_incoming(forged, link.link_type, link.link_label)
    forged.seal()

    same = cli("rerun", stored, "--json", tmp_path / "again.json")
    assert same.exit_code == 0 and "Reproduced" in same.stdout, same.stderr
    table = same.stdout.split("\n\n")[1].splitlines()
    assert len(table) > 1 and len(set(map(len, table))) == 1
    written = json.loads((tmp_path / "again.json").read_text())
    assert written["rerun"]["of"] == stored != written["provenance"]["uuid"]
    assert {"aiida_longwave", "numerics", "numpy"} <= set(written["rerun"]["stored_versions"])
    again = orm.load_node(re.search(r"Rerun: +(\S+)", same.stdout)[1])
    (job,) = (node for node in again.called_descendants if isinstance(node, orm.CalcJobNode))
    assert not job.base.caching.is_created_from_cache
    assert job.get_option("threads") == tiny["threads"]
    other = cli("rerun", forged.pk)
    assert other.exit_code == 1 and re.search("total_energy.*DIFFERS", other.stdout)
    assert cli("rerun", stored, "--ecut", 9).exit_code == 2


def test_a_rerun_takes_no_more_cores_than_the_machine_has():
    on_a_cluster = {"ground_state": {"ranks": 1, "threads": 1}, "response": {"ranks": 512, "threads": 8}}
    assert cores_used({"diagnostics": {"stages": on_a_cluster}}) == usable_cores()
    assert cores_used({"diagnostics": {"stages": {"response": {"iterations": 9}}}}) is None


def test_a_missing_tensor_is_a_difference(silicon_run):
    before = result_from_node(silicon_run)
    after = copy.deepcopy(before)
    assert compare_results(before, after, 1e-12)["reproduced"]
    del after["results"]["quadrupoles"]
    assert not compare_results(before, after, 1.0)["reproduced"]
