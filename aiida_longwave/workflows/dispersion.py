"""`longwave.dispersion`: the tensors of one crystal."""

from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, calcfunction, if_, while_

from ..calculations.exit_codes import STATUS_OF_KIND
from ..calculations.nodes import read_pseudos, stage_result
from ..calculations.results import define_result_outputs, result_nodes
from ..calculations.validators import masses_of, validate_pseudos_and_masses
from ..convergence.choosing import Chooser, Step, by_run
from ..convergence.ladders import AccuracyPlan
from ..engine.errors import InputError, NoGap, NotConverged
from ..engine.settings import Settings
from ..engine.system.crystal import Crystal
from ..io.assembly import assemble_result
from ..io.plan import Plan, stages_for
from ..io.structures import PreparedStructure
from ..io.structures.kinds import kind_masses
from ..io.structures.nodes import to_crystal
from ..properties.catalogue import require_applicable
from ..properties.masses import atomic_masses
from .base import CrystalWorkChain, changed_settings


class DispersionWorkChain(CrystalWorkChain):
    """Runs the stages that the properties need: ground state, k response, response and long wave.

    With `accuracy`, pilots choose the cutoff and the mesh first, and the stages run again if that was not enough.
    """

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input(
            "properties",
            valid_type=orm.List,
            required=False,
            validator=validate_properties,
            help="The names of the results to compute. Default: all.",
        )
        spec.input(
            "masses",
            valid_type=orm.Dict,
            required=False,
            validator=validate_masses,
            help="Atomic masses in amu, by element. Default: those of the structure's kinds.",
        )
        spec.input(
            "accuracy",
            valid_type=orm.Dict,
            required=False,
            validator=validate_accuracy,
            help="From `get_builder_from_protocol`: the cutoffs and meshes among which pilots choose, and a tolerance.",
        )
        spec.inputs.validator = validate_pseudos_and_masses
        spec.outline(
            *cls.preparation(),
            cls.plan,
            while_(cls.has_next_run)(
                cls.start_run,
                if_(cls.is_pilot)(cls.run_pilots, cls.inspect_pilots).else_(
                    while_(cls.has_next_stage)(cls.run_stage, cls.inspect_stage)
                ),
            ),
            cls.collect,
        )
        define_result_outputs(spec)
        spec.output("structure", valid_type=orm.StructureData, help="The cell that was computed.")

    @classmethod
    def get_builder_from_plan(cls, code: orm.AbstractCode, plan: Plan) -> ProcessBuilder:
        builder: Any = super().get_builder_from_plan(code, plan)
        builder.update(result_inputs(plan) | accuracy_input(plan))
        return builder

    def plan(self) -> ExitCode | None:
        properties, ctx = _properties(self.inputs), self.ctx
        try:
            require_applicable(properties, to_crystal(ctx.cell))
        except InputError as error:
            return ExitCode(STATUS_OF_KIND[error.kind], str(error))
        ctx.plan = [[stage, options] for stage, options in stages_for(properties).items()]
        ctx.earlier, ctx.candidates = {}, {}  # by the label of a run: its tensors, and its settings and stages
        ctx.finished, ctx.second_try = {}, False
        return None

    def chooser(self) -> Chooser | None:
        return _chooser(self.inputs, self.ctx.input_cell, self.ctx.cell, self.ctx.second_try)

    def has_next_run(self) -> bool:
        if chooser := self.chooser():
            return chooser.next_step(_computed(self.ctx.earlier)) is not None
        return not self.ctx.finished

    def start_run(self) -> None:
        ctx = self.ctx
        ctx.finished, ctx.started_over, ctx.given_up, ctx.runs, ctx.pilots = {}, False, False, {}, False
        ctx.settings = self.inputs.settings
        if (chooser := self.chooser()) and (step := chooser.next_step(_computed(ctx.earlier))):
            ctx.runs, ctx.pilots, ctx.spare = step
            if not step.pilots:
                self.report(step.announcement)
                ctx.settings = changed_settings(self.inputs.settings, orm.Dict(*step.runs.values()))

    def is_pilot(self) -> bool:
        return self.ctx.pilots

    def run_pilots(self) -> None:
        step = Step(self.ctx.runs, True, self.ctx.get("spare"))
        self.to_context(current=self.submit_stage("pilot", step.pilot_options(self.ctx.plan)))

    def inspect_pilots(self) -> ExitCode | None:
        node = self.ctx.current
        if not node.is_finished_ok:
            return self.failure_of(node)
        if failure := node.outputs.diagnostics["failure"]:
            return self.try_denser_mesh(ExitCode(STATUS_OF_KIND[failure["kind"]], failure["message"]))
        self.ctx.earlier[f"pilots_{len(self.ctx.earlier)}"] = {"pilot": node.outputs.tensors}
        return None

    def has_next_stage(self) -> bool:
        return len(self.ctx.finished) < len(self.ctx.plan) and not self.ctx.given_up

    def run_stage(self) -> None:
        stage, parameters = self.ctx.plan[len(self.ctx.finished)]
        self.to_context(current=self.submit_stage(stage, parameters, self.ctx.finished, settings=self.ctx.settings))

    def inspect_stage(self) -> ExitCode | None:
        ctx, node = self.ctx, self.ctx.current
        stage, _ = ctx.plan[len(ctx.finished)]
        if node.is_finished_ok:
            ctx.finished[stage] = node
            if ctx.runs and not self.has_next_stage():
                (label,) = ctx.runs
                ctx.earlier[label] = {name: done.outputs.tensors for name, done in ctx.finished.items()}
                ctx.candidates[label] = [ctx.settings, ctx.finished]
        elif node.exit_status == self.exit_codes.ERROR_UNREADABLE_PARENT.status and not ctx.started_over:
            self.report(f"{node.exit_message}; computing the earlier stages again")
            ctx.finished, ctx.started_over = {}, True
        else:
            return self.try_denser_mesh(self.failure_of(node))
        return None

    def try_denser_mesh(self, failure: ExitCode | None) -> ExitCode | None:
        """The coarsest mesh may close a small gap."""
        ctx, chooser, mendable = self.ctx, self.chooser(), [STATUS_OF_KIND[e.kind] for e in (NoGap, NotConverged)]
        if not (
            failure and failure.status in mendable and chooser and chooser.may_try_again(Step(ctx.runs, ctx.pilots))
        ):
            return failure
        self.report("the coarsest k-mesh gave no result; trying a denser one")
        ctx.earlier, ctx.second_try, ctx.given_up = {}, True, True
        return None

    def collect(self) -> None:
        if chooser := self.chooser():
            self.ctx.settings, self.ctx.finished = self.ctx.candidates[chooser.best(_computed(self.ctx.earlier))]
        inputs = {name: self.inputs[name] for name in ("properties", "masses") if name in self.inputs}
        inputs |= {name: self.ctx[name] for name in ("input_cell", "cell", "cells", "settings")}
        inputs["pseudos"] = self.pseudos
        for output in ("tensors", "diagnostics"):
            inputs[output] = {stage: node.outputs[output] for stage, node in self.ctx.finished.items()}
        if self.ctx.earlier:
            choice = {name: self.inputs[name] for name in ("settings", "accuracy")}
            inputs |= {"choice": choice | {"second_try": orm.Bool(self.ctx.second_try)}, "runs": self.ctx.earlier}
        self.out_many(collect_result(**inputs, metadata={"call_link_label": "collect_result"}))
        self.out("structure", self.ctx.cell)
        self.report(f"finished the stages {', '.join(stage for stage, _ in self.ctx.plan)}")


def accuracy_input(plan: Plan) -> dict[str, orm.Data]:
    return {} if plan.accuracy is None else {"accuracy": orm.Dict(plan.accuracy.to_dict())}


def _properties(inputs: Mapping[str, Any]) -> list[str] | None:
    return inputs["properties"].get_list() if "properties" in inputs else None


def _chooser(
    inputs: Mapping[str, Any], input_cell: orm.StructureData, cell: orm.StructureData, second_try: bool
) -> Chooser | None:
    """None where the settings leave nothing to choose."""
    if "accuracy" not in inputs:
        return None
    plan, settings = (
        AccuracyPlan.from_dict(inputs["accuracy"].get_dict()),
        Settings.from_dict(inputs["settings"].get_dict()),
    )
    chooser = Chooser(plan, settings, to_crystal(cell), _properties(inputs), masses_of(inputs, input_cell), second_try)
    return chooser if chooser.chosen else None


def _computed(runs: Mapping[str, Mapping[str, orm.ArrayData]]) -> dict[str, Any]:
    computed: dict[str, Any] = {}
    for label, nodes in runs.items():
        tensors = {name: tensor for node in nodes.values() for name, tensor in node.get_iterarrays()}
        computed |= by_run(tensors) if "pilot" in nodes else {label: tensors}
    return computed


def result_inputs(plan: Plan) -> dict[str, orm.Data]:
    """`properties` and `masses`, where they were chosen. Refuses two masses for one element."""
    if plan.node is not None:
        kind_masses(plan.node, plan.choices.masses)
    inputs: dict[str, orm.Data] = {}
    if plan.choices.properties is not None:
        inputs["properties"] = orm.List(list(plan.choices.properties))
    if plan.choices.masses:
        inputs["masses"] = orm.Dict(dict(plan.choices.masses))
    return inputs


@calcfunction
def collect_result(**inputs: Any) -> dict[str, orm.Data]:
    """Turn the stages' tensors into the results, in their units, with what is derived from them."""
    cells = inputs["cells"]
    structure = PreparedStructure(
        input=to_crystal(inputs["input_cell"]),
        computed=to_crystal(inputs["cell"]),
        atom_map=cells["atom_map"],
        largest_shift=cells["largest_shift"],
        notes=cells["notes"],
        given=Crystal(**cells.get("given")) if cells.get("given") else None,
        relaxation=cells.get("relaxation"),
    )
    nodes = {symbol: inputs["pseudos"][symbol] for symbol in structure.computed.species}
    names = {symbol: node.filename for symbol, node in nodes.items()}
    properties = _properties(inputs)
    tensors, diagnostics = inputs["tensors"], inputs["diagnostics"]
    stages = {stage: stage_result(tensors[stage], diagnostics[stage]) for stage in stages_for(properties)}
    masses = masses_of(inputs, inputs["input_cell"])
    settings = Settings.from_dict(inputs["settings"].get_dict())
    chooser = computed = None
    if choice := inputs.get("choice"):
        chooser = _chooser({**inputs, **choice}, inputs["input_cell"], inputs["cell"], choice["second_try"].value)
        computed = _computed(inputs["runs"])
    pseudos = read_pseudos(nodes)
    result = assemble_result(structure, pseudos, names, settings, stages, properties, masses, chooser, computed)
    result["diagnostics"]["versions"] = diagnostics[list(stages)[-1]]["versions"]
    return result_nodes(result)


def validate_properties(properties: orm.List, _: Any) -> str | None:
    try:
        stages_for(properties.get_list())
    except InputError as error:
        return str(error)
    return None


def validate_accuracy(accuracy: orm.Dict, _: Any) -> str | None:
    try:
        AccuracyPlan.from_dict(accuracy.get_dict())
    except InputError as error:
        return str(error)
    return None


def validate_masses(masses: orm.Dict, _: Any) -> str | None:
    try:
        atomic_masses((), masses.get_dict())
    except InputError as error:
        return str(error)
    return None
