"""Runs a WorkChain's own steps and calcfunctions, while its children are made-up nodes. No job is started."""

import asyncio
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import plumpy
from aiida import orm
from aiida.common import LinkType
from aiida.common.folders import Folder
from aiida.engine import CalcJob, ExitCode, ProcessState, Runner
from aiida.plugins import CalculationFactory

from aiida_longwave.calculations.nodes import to_arrays
from aiida_longwave.convergence import pilots
from aiida_longwave.engine.execution.job import JOB_FILE, RESULT_FILE
from aiida_longwave.parsers.stage import StageParser


@dataclass
class Call:
    """One child that a WorkChain submits."""

    name: str  # its entry point without `longwave.` and `.base`: "response", "relax"
    label: str | None  # of the call link
    inputs: dict[str, Any]  # of a stage, those of its job
    is_stage: bool
    folder: Path
    node: Any = None  # once it is answered

    @property
    def settings(self):
        return self.inputs["settings"].get_dict()

    @property
    def parameters(self):
        return self.inputs["parameters"].get_dict() if "parameters" in self.inputs else {}

    def compute(self):
        """The real engine's answer to a stage, computed in this process. Its parents must have been computed too."""
        metadata = {"options": dict(self.inputs["metadata"]["options"]), "store_provenance": False}
        with Runner(loop=asyncio.new_event_loop()) as runner:
            job = CalculationFactory(f"longwave.{self.name}")(
                self.inputs | {"metadata": metadata}, runner=runner, enable_persistence=False
            )
        for _, path, name in job.prepare_for_submission(Folder(self.folder)).remote_symlink_list:
            (self.folder / name).symlink_to(path)
        pilots.main([str(self.folder / JOB_FILE)])
        retrieved = orm.FolderData()
        retrieved.put_object_from_file(str(self.folder / RESULT_FILE), RESULT_FILE)
        parser = type("Parser", (StageParser,), {"retrieved": retrieved})(job.node)
        ending = parser.parse(retrieved_temporary_folder=self.folder)
        return ending if ending.status else dict(parser.outputs)


class _Answering(Runner):
    def __init__(self, answer, folder):
        super().__init__(poll_interval=0.01, loop=asyncio.new_event_loop())
        self.answer, self.folder, self.calls = answer, folder, []

    def instantiate_process(self, process, **inputs):
        return process(inputs, runner=self, enable_persistence=False)

    def submit(self, process, inputs=None, **keywords):
        if not isinstance(process, type):
            process, inputs = process.process_class, process._inputs(prune=True)
        inputs = dict(inputs or {}) | keywords
        name = process.build_process_type().partition("longwave.")[2].removesuffix(".base")
        is_job, label = issubclass(process, CalcJob), inputs.get("metadata", {}).get("call_link_label")
        folder = Path(tempfile.mkdtemp(dir=self.folder))
        call = Call(name, label, _copied(dict(inputs.get("job", inputs))), is_job or "job" in inputs, folder)
        self.calls.append(call)
        if (answer := self.answer(call)) is None:
            assert not is_job, f"no answer to the job {name}"
            call.node = super().submit(process, inputs)
        else:
            ports = process.spec().inputs
            inputs = ports.pre_process(_copied(ports.serialize(inputs)))
            assert (error := ports.validate(inputs)) is None, error
            call.node = _finished(process, inputs, call, answer)
        return call.node


def _copied(inputs):
    return {name: _copied(x) for name, x in inputs.items()} if isinstance(inputs, dict) else inputs


def _links(inputs, prefix=""):
    for name, value in inputs.items():
        if isinstance(value, orm.Node):
            yield prefix + name, value
        elif name != "metadata" and hasattr(value, "items"):
            yield from _links(value, f"{prefix}{name}__")


def _finished(process, inputs, call, answer):
    is_job, computer = issubclass(process, CalcJob), call.inputs["code"].computer
    node = orm.CalcJobNode(computer=computer) if is_job else orm.WorkChainNode()
    called, given = (LinkType.CALL_CALC, LinkType.INPUT_CALC) if is_job else (LinkType.CALL_WORK, LinkType.INPUT_WORK)
    node.process_type = process.build_process_type()
    node.set_process_label(process.__name__)
    node.set_process_state(ProcessState.FINISHED)
    ending, outputs = (answer, {}) if isinstance(answer, ExitCode) else (ExitCode(0), dict(answer))
    node.set_exit_status(ending.status)
    node.set_exit_message(ending.message)
    node.base.links.add_incoming(plumpy.Process.current().node, called, call.label or "CALL")
    for label, value in _links(inputs):
        if label.endswith(("structure", "settings")):  # links are dear, and no WorkChain reads a child's others
            node.base.links.add_incoming(value.store(), given, label)
        else:
            value.store()
    node.store()
    if call.is_stage:
        outputs["remote_folder"] = orm.RemoteData(str(call.folder), computer=computer)
    for name, value in outputs.items():
        label = name.replace(".", "__")
        if not isinstance(value, orm.Node):
            value = to_arrays(value) if label.startswith(("tensors", "points")) else orm.Dict(value)
        if is_job:
            value.base.links.add_incoming(node, LinkType.CREATE, label)
        value.store()
        if not is_job:
            value.base.links.add_incoming(node, LinkType.RETURN, label)
    node.seal()
    return node


def computed(call):
    return call.compute() if call.is_stage else None


def computed_for_phonons(call):
    """They build on the job that made the ground state, so that gets a node too."""
    outputs, computer = computed(call), call.inputs["code"].computer
    if call.name == "ground_state":
        job, folder = orm.CalcJobNode(computer=computer), orm.RemoteData(str(call.folder), computer=computer)
        for name in ("structure", "settings"):
            job.base.links.add_incoming(call.inputs[name].store(), LinkType.INPUT_CALC, name)
        for name, made in (("tensors", outputs["tensors"]), ("remote_folder", folder)):
            made.base.links.add_incoming(job.store(), LinkType.CREATE, name)
            made.store()
    return outputs


def run(builder, answer, folder):
    """The ended node and the calls, in order. An exception in a step or in `answer` is raised."""
    with _Answering(answer, folder) as runner:
        process = runner.instantiate_process(builder.process_class, **builder._inputs(prune=True))
        plumpy.run_until_complete(runner.loop, process.step_until_terminated())
        process.future().result()
    return process.node, runner.calls
