"""Each stage as a WorkChain that runs its CalcJob again when the failure can be mended."""

from typing import Any, cast

from aiida import orm
from aiida.engine import BaseRestartWorkChain, ExitCode, ProcessHandlerReport, WorkChain, process_handler, while_

from ..calculations import mobility, stages
from ..calculations.folders import bar_from_cache
from ..calculations.nodes import read_pseudos
from ..calculations.ports import define_exit_codes
from ..calculations.stages import PilotCalculation
from ..engine.execution.memory import estimate_memory
from ..engine.settings import Settings
from ..io.structures.nodes import pseudos_by_element, to_crystal

CODES = stages.GroundStateCalculation.exit_codes
RESTART = ProcessHandlerReport(do_break=True)
NO_RESULT = ("JOB_KILLED", "UNREADABLE_OUTPUT", "SCHEDULER_OUT_OF_WALLTIME", "SCHEDULER_NODE_FAILURE")
MOST_JOBS = 20


class StageWorkChain(BaseRestartWorkChain):
    """Ends with the exit code and message of its last job when it gives up."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.expose_inputs(cls._process_class, namespace="job")
        spec.inputs["max_iterations"].default = lambda: orm.Int(MOST_JOBS)
        del spec.inputs["clean_workdir"]  # the next stage needs the folder; whole workflows clean
        spec.expose_outputs(cls._process_class, include=("tensors", "points", "diagnostics", "remote_folder"))
        spec.outline(cls.setup, while_(cls.should_run_process)(cls.run_process, cls.inspect_process), cls.results)
        define_exit_codes(spec)

    def setup(self) -> None:
        super().setup()
        inputs = self.exposed_inputs(self.process_class, "job")
        inputs.metadata = {**inputs.metadata, "options": dict(inputs.metadata["options"])}
        self.ctx.inputs = inputs

    def inspect_process(self) -> ExitCode | None:
        exit_code, job = super().inspect_process(), self.ctx.children[-1]
        gave_up = (self.exit_codes.ERROR_UNHANDLED_FAILURE, self.exit_codes.ERROR_MAXIMUM_ITERATIONS_EXCEEDED)
        if exit_code and job.is_excepted:
            return ExitCode(exit_code.status, f"job {job.pk} failed: {job.exception.splitlines()[-1]}")
        return ExitCode(job.exit_status, job.exit_message) if exit_code in gave_up else exit_code

    def on_terminated(self) -> None:
        WorkChain.on_terminated(self)  # the parent class would look for `clean_workdir`

    def times_seen(self, job: orm.CalcJobNode) -> int:
        return sum(child.exit_status == job.exit_status for child in self.ctx.children)

    @process_handler(priority=500, exit_codes=CODES.ERROR_INTERRUPTED)
    def handle_interrupted(self, job: orm.CalcJobNode) -> ProcessHandlerReport:
        """Go on from the checkpoint."""
        self.ctx.inputs.restart_folder = job.outputs.remote_folder
        self.report(f"job {job.pk} was interrupted; going on from its checkpoint")
        return RESTART

    @process_handler(priority=400, exit_codes=CODES.ERROR_NOT_CONVERGED)
    def handle_stalled(self, job: orm.CalcJobNode) -> ProcessHandlerReport | None:
        """Go on from the checkpoint with half the mixing and twice the iterations, at most twice."""
        if self.times_seen(job) > 2:
            return None
        old = Settings.from_dict(self.ctx.inputs.settings.get_dict())
        changes = {"mixing": old.mixing / 2, "max_iterations": 2 * old.max_iterations}
        self.ctx.inputs.settings = orm.Dict(old.to_dict() | changes)
        self.ctx.inputs.restart_folder = job.outputs.remote_folder
        self.report(f"job {job.pk} did not converge; going on with mixing {changes['mixing']:g}")
        return RESTART

    @process_handler(priority=300, exit_codes=[CODES.ERROR_OUT_OF_MEMORY, CODES.ERROR_SCHEDULER_OUT_OF_MEMORY])
    def handle_out_of_memory(self, job: orm.CalcJobNode) -> ProcessHandlerReport | None:
        """Start again with the least memory that the engine can work in."""
        if not self.spare_memory():
            return None
        self.report(f"job {job.pk} ran out of memory; starting again on one thread, with the wavefunctions on disk")
        return RESTART

    @process_handler(priority=200, exit_codes=[CODES[f"ERROR_{name}"] for name in NO_RESULT])
    def handle_killed(self, job: orm.CalcJobNode) -> ProcessHandlerReport | None:
        """Start again. A second kill may be the kernel's, which gives no reason when memory runs out."""
        times = self.times_seen(job)
        if times > 2:
            return None
        sparing = times == 2 and job.exit_status == CODES.ERROR_JOB_KILLED.status and self.spare_memory()
        self.report(f"job {job.pk} left no result; starting again" + (" with less memory" if sparing else ""))
        return RESTART

    @process_handler(priority=100, exit_codes=CODES.ERROR_UNREADABLE_PARENT)
    def handle_unreadable_parent(self, job: orm.CalcJobNode) -> None:
        """No later run may reuse the damaged parent. Computing it again is up to the caller."""
        bar_from_cache([folder.get_remote_path() for folder in self.ctx.inputs.get("parents", {}).values()])

    def spare_memory(self) -> bool:
        """Make the next job stream its wavefunctions on one thread. False if the last one did already."""
        inputs = self.ctx.inputs
        calculation: Any = self.process_class
        stage = {calculation.stage: calculation.parameters_of(inputs)}
        settings = Settings.from_dict(inputs.settings.get_dict())
        pseudos = read_pseudos(pseudos_by_element(inputs.structure, inputs.pseudos))
        estimate = estimate_memory(to_crystal(inputs.structure), pseudos, settings, stage, 1)
        options, frugal = inputs.metadata["options"], {"threads": 1, "memory_bytes": int(estimate.least)}
        if frugal.items() <= options.items():
            return False
        options.update(frugal)
        return True


class GroundStateWorkChain(StageWorkChain):
    _process_class = stages.GroundStateCalculation


class KResponseWorkChain(StageWorkChain):
    _process_class = stages.KResponseCalculation


class ResponseWorkChain(StageWorkChain):
    _process_class = stages.ResponseCalculation


class LongWaveWorkChain(StageWorkChain):
    _process_class = stages.LongWaveCalculation


class PhononWorkChain(StageWorkChain):
    _process_class = stages.PhononCalculation


class ValleysWorkChain(StageWorkChain):
    _process_class = mobility.ValleysCalculation


class ScatteringWorkChain(StageWorkChain):
    _process_class = mobility.ScatteringCalculation


class PilotWorkChain(StageWorkChain):
    _process_class = PilotCalculation

    def spare_memory(self) -> bool:
        """Pilots are small, so only their forks can be spared."""
        options = self.ctx.inputs.metadata["options"]
        before, options["threads"] = options.get("threads"), 1
        return before != 1


STAGE_WORKCHAINS: dict[str, Any] = {
    each._process_class.stage: each for each in cast(Any, StageWorkChain).__subclasses__()
}
