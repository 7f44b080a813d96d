"""The handlers of the stage WorkChain: on made-up jobs, and with the real engine where a checkpoint is at stake."""

import numpy as np
import pytest
from aiida import orm
from aiida.engine import ExitCode

from aiida_longwave.calculations.ports import STATUS_OF_KIND
from aiida_longwave.engine.errors import NotConverged
from aiida_longwave.launch.foreground import raise_if_failed, run_in_foreground
from aiida_longwave.workflows.stage import STAGE_WORKCHAINS

OUTPUTS = {"tensors": {"total_energy": 1.0}, "diagnostics": {}}


@pytest.fixture
def builder_for(silicon_run):
    """For one stage of the silicon run, anew."""

    def build(stage, **options):
        (done,) = (node for node in silicon_run.called if node.process_type.endswith(f".{stage}.base"))
        builder = STAGE_WORKCHAINS[stage].get_builder()
        builder.job.update(done.base.links.get_incoming(orm.Data).nested()["job"])
        builder.job.metadata.disable_cache = True
        builder.job.metadata.options.update({"threads": 1} | options)
        return builder

    return build


@pytest.fixture
def failing(made_up, builder_for):
    """The jobs fail in these ways, and any further one succeeds."""

    def run(*kinds, stage="ground_state"):
        answers = iter([ExitCode(STATUS_OF_KIND[kind], f"it says {kind}") for kind in kinds])
        return made_up(builder_for(stage, threads=2), lambda call: next(answers, OUTPUTS))

    return run


def options_of(calls, name):
    return [call.inputs["metadata"]["options"].get(name) for call in calls]


@pytest.mark.parametrize("kind", ["FAILED", "WRITE_FAILED", "NO_GAP"])
def test_a_crash_a_full_disk_and_a_metal_are_not_tried_again(failing, kind):
    node, calls = failing(kind)
    assert (len(calls), node.exit_status, node.exit_message) == (1, STATUS_OF_KIND[kind], f"it says {kind}")


def test_a_stalled_iteration_gets_gentler_mixing_and_more_steps_twice(failing):
    node, calls = failing(*["NOT_CONVERGED"] * 3)
    assert [(call.settings["mixing"], call.settings["max_iterations"]) for call in calls] == [
        (0.8, 80),
        (0.4, 160),
        (0.2, 320),
    ]
    assert calls[2].inputs["restart_folder"].uuid == calls[1].node.outputs.remote_folder.uuid
    assert "tensors" not in node.outputs
    with pytest.raises(NotConverged, match=f"verdi process report {node.pk}"):
        raise_if_failed(node)


def test_a_killed_job_starts_again_then_spares_memory_and_is_then_given_up(failing):
    node, calls = failing(*["JOB_KILLED"] * 3)
    assert options_of(calls, "threads") == [2, 2, 1] and node.exit_status == STATUS_OF_KIND["JOB_KILLED"]


def test_a_job_that_runs_out_of_memory_starts_again_once_within_its_least(failing):
    node, calls = failing("OUT_OF_MEMORY", "OUT_OF_MEMORY", stage="response")
    assert options_of(calls, "threads") == [2, 1] and node.exit_status == STATUS_OF_KIND["OUT_OF_MEMORY"]


@pytest.mark.parametrize("stage", ["ground_state", "k_response", "response", "long_wave"])
def test_the_engine_works_within_the_least_memory(made_up, builder_for, stage):
    def answer(call):
        return call.compute() if options_of([call], "memory_bytes")[0] else ExitCode(STATUS_OF_KIND["OUT_OF_MEMORY"])

    node, calls = made_up(builder_for(stage), answer)
    assert node.is_finished_ok and len(calls) == 2


@pytest.mark.parametrize(("damage", "says"), [("true", "going on from a checkpoint"), ("echo >", "starting afresh")])
def test_an_interrupted_stage_goes_on_from_its_checkpoint(builder_for, silicon_run, tmp_path, damage, says):
    script = f"""mkdir '{tmp_path}/first' && sed -i.old 's/"seconds": null/"seconds": 1e-6/' job.json
        [ -e restart ] && {damage} restart/checkpoint.0.h5"""
    node = run_in_foreground(builder_for("ground_state", prepend_text=script))
    jobs = sorted(node.called, key=lambda job: job.pk)
    assert [job.exit_status for job in jobs] == [STATUS_OF_KIND["INTERRUPTED"], 0]
    assert [job.base.caching.is_valid_cache for job in jobs] == [False, True]
    assert says in jobs[1].outputs.retrieved.get_object_content("engine.log")
    assert np.allclose(*(each.outputs.tensors.get_array("total_energy") for each in (node, silicon_run)), rtol=1e-6)
