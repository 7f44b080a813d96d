"""What a job must share with an earlier one to be taken from it."""

import json
from pathlib import Path

import pytest
from aiida import orm
from aiida.manage import get_config_option
from aiida.manage.caching import disable_caching, enable_caching

from aiida_longwave.workflows.stage import STAGE_WORKCHAINS


@pytest.fixture
def is_reused(runner):
    """Whether a job is reused is settled when it is made, so this one is never started."""

    def ask(builder, **options):
        builder.metadata.options.update(options)
        process = runner.instantiate_process(builder)
        process.kill(force_kill=True)
        return process.node.base.caching.is_created_from_cache

    return ask


@pytest.mark.parametrize(
    "options",
    [
        {"prepend_text": "export A=1"},
        {"append_text": "true"},
        {"environment_variables": {"A": "1"}},
        {"additional_retrieve_list": ["job.json"]},
        {"custom_scheduler_commands": "module load other"},
        {"mpirun_extra_params": ["-x", "A=1"]},
        {"output_filename": "other.log"},
    ],
    ids=lambda options: next(iter(options)),
)
def test_an_option_that_can_change_the_numbers_or_the_outputs_is_in_the_key(is_reused, job_builder, options):
    assert not is_reused(job_builder("ground_state"), **options)


def test_other_settings_are_in_the_key(is_reused, job_builder):
    builder = job_builder("ground_state")
    builder.settings = orm.Dict(builder.settings.get_dict() | {"kshifts": [[0.5, 0, 0]]})
    assert not is_reused(builder)


def test_what_decides_only_the_wait_is_not_in_the_key(is_reused, job_builder):
    resources = {"num_machines": 2, "tot_num_mpiprocs": 6}
    wait = {"threads": 3, "withmpi": True, "resources": resources, "queue_name": "long", "max_memory_kb": 10**7}
    assert is_reused(job_builder("response"), **wait)
    assert not get_config_option("caching.default_enabled")


def test_caching_is_switched_off_in_each_of_aiida_s_ways(is_reused, job_builder, profile, monkeypatch):
    for identifier in (None, "aiida.calculations:longwave.*", "aiida.calculations:longwave.ground_state"):
        with disable_caching(identifier=identifier):
            assert [is_reused(job_builder("ground_state")) for _ in range(2)] == [False, False]
    monkeypatch.setitem(profile.options, "caching.disabled_for", ["aiida.calculations:longwave.response"])
    assert [is_reused(job_builder(stage)) for stage in ("ground_state", "response")] == [True, False]


@pytest.fixture
def dry_run(runner, tmp_path, monkeypatch):
    """The job file that a builder gives."""
    monkeypatch.chdir(tmp_path)

    def run(builder):
        builder.metadata.dry_run = True
        node = runner.run_get_node(builder).node
        assert not node.base.caching.is_created_from_cache and not node.base.caching.is_valid_cache
        return json.loads((Path(node.dry_run_info["folder"]) / "job.json").read_text())

    return run


def test_a_dry_run_is_not_answered_from_the_cache(job_builder, dry_run):
    with enable_caching():
        assert dry_run(job_builder("ground_state"))["stage"] == "ground_state"


@pytest.mark.parametrize(
    ("withmpi", "resources", "ranks"),
    [
        (True, {"num_machines": 2, "tot_num_mpiprocs": 8}, 4),
        (True, {"num_mpiprocs_per_machine": 2, "tot_num_mpiprocs": 8}, 2),
        (False, {"num_machines": 1, "tot_num_mpiprocs": 8}, 1),
    ],
)
def test_the_ranks_of_a_machine_share_its_memory(job_builder, dry_run, withmpi, resources, ranks):
    builder = job_builder("ground_state")
    builder.metadata.options.update(withmpi=withmpi, resources=resources, max_memory_kb=1000)
    assert dry_run(builder)["resources"]["memory_bytes"] == 921_600 // ranks


@pytest.mark.parametrize(("stage", "workchain"), STAGE_WORKCHAINS.items())
def test_a_stage_s_workchain_loads_by_entry_point_and_by_its_stored_path(profile, stage, workchain):
    assert workchain.build_process_type() == f"aiida.workflows:longwave.{stage}.base"
    name = stage.title().replace("_", "")
    assert orm.WorkChainNode(process_type=f"aiida_longwave.workflows.stage.{name}WorkChain").process_class is workchain
