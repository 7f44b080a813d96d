"""`longwave.dispersion`: the tensors of one crystal."""

from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, calcfunction, if_, while_

from ..calculations.nodes import read_pseudos, stage_result
from ..calculations.ports import STATUS_OF_KIND, masses_of, validate_pseudos_and_masses
from ..calculations.results import define_result_outputs, result_nodes
from ..convergence.ladders import Ladders
from ..convergence.pilots import announcement, by_run, run_tensors
from ..convergence.search import Runs, Search
from ..engine.errors import InputError, NoGap, NotConverged
from ..engine.settings import Settings
from ..engine.system.crystal import Crystal
from ..io.assembly import assemble_result
from ..io.plan import Plan, stages_for
from ..io.structures import PreparedStructure
from ..io.structures.nodes import kind_masses, to_crystal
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
            cls.start,
            while_(cls.has_runs)(
                if_(cls.are_pilots)(cls.run_pilots, cls.inspect_pilots).else_(
                    while_(cls.has_next_stage)(cls.run_stage, cls.inspect_stage)
                ),
                cls.choose_runs,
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

    def start(self) -> ExitCode | None:
        properties, ctx = _properties(self.inputs), self.ctx
        try:
            require_applicable(properties, to_crystal(ctx.cell))
            ctx.choice = self.choice()
        except InputError as error:
            return ExitCode(STATUS_OF_KIND[error.kind], str(error))
        ctx.stages = [[stage, options] for stage, options in stages_for(properties).items()]
        # By the label of a run: its settings, and its finished stages. A job of pilots counts as a run of one stage.
        ctx.settings, ctx.finished, ctx.failed, ctx.failure = {}, {}, [], None
        self.choose_runs()
        return None

    def choice(self) -> dict[str, orm.Data]:
        """The inputs of the search."""
        return {name: self.inputs[name] for name in ("settings", "accuracy") if name in self.inputs}

    def search(self) -> Search | None:
        return search_of({**self.inputs, **self.ctx.choice}, self.ctx.input_cell, self.ctx.cell)

    def run_nodes(self) -> dict[str, Any]:
        """What the search knows, as inputs of a calcfunction."""
        done = self.ctx.finished
        return {
            "choice": self.ctx.choice | {"failed": orm.List(self.ctx.failed)},
            **{
                f"run_{output}": {label: {name: n.outputs[output] for name, n in done[label].items()} for label in done}
                for output in ("tensors", "diagnostics")
            },
        }

    def choose_runs(self) -> None:
        ctx, search = self.ctx, self.search()
        ctx.running, ctx.pilots, ctx.started_over = {}, None, False
        if search is None and not (ctx.finished or ctx.failure):
            ctx.running["given"], ctx.settings["given"] = {}, self.inputs.settings
        if search is None or ctx.failure or not (step := search.next(runs_of(self.run_nodes()))):
            return
        if step.pilots:
            ctx.pilots = {"runs": step.runs, "stages": ctx.stages}
            if not (ctx.finished or ctx.failed):  # the job can then go on with the search by itself
                ladders = search.ladders.to_dict()
                ctx.pilots["search"] = {"ladders": ladders, "properties": search.properties, "masses": search.masses}
                return
        else:
            labels = list(step.runs)[: int(self.inputs.get("max_concurrent", 1))]
            step = step._replace(runs={label: step.runs[label] for label in labels})
            for label, changes in step.runs.items():
                ctx.running[label], ctx.settings[label] = {}, changed_settings(self.inputs.settings, orm.Dict(changes))
        self.report(announcement(step))

    def has_runs(self) -> bool:
        return bool(self.ctx.running or self.ctx.pilots)

    def are_pilots(self) -> bool:
        return bool(self.ctx.pilots)

    def run_pilots(self) -> None:
        self.to_context(pilot=self.submit_stage("pilot", self.ctx.pilots))

    def inspect_pilots(self) -> None:
        ctx, node = self.ctx, self.ctx.pilot
        if not node.is_finished_ok:
            self.give_up([], self.failure_of(node))
        elif failure := node.outputs.diagnostics["failure"]:
            tried = [] if "search" in ctx.pilots else list(ctx.pilots["runs"])  # a search has had its second try
            self.give_up(tried, ExitCode(STATUS_OF_KIND[failure["kind"]], failure["message"]))
        else:
            ctx.finished[f"pilots_{len(ctx.finished)}"] = {"pilot": node}

    def has_next_stage(self) -> bool:
        return bool(self.ctx.running)

    def run_stage(self) -> None:
        for label, finished in self.ctx.running.items():
            stage, parameters = self.ctx.stages[len(finished)]
            self.to_context(
                **{label: self.submit_stage(stage, parameters, finished, settings=self.ctx.settings[label])}
            )

    def inspect_stage(self) -> None:
        ctx = self.ctx
        for label, finished in list(ctx.running.items()):
            if (node := ctx[label]).is_finished_ok:
                finished[ctx.stages[len(finished)][0]] = node
                if len(finished) == len(ctx.stages):
                    ctx.finished[label] = ctx.running.pop(label)
            elif node.exit_status == self.exit_codes.ERROR_UNREADABLE_PARENT.status and not ctx.started_over:
                self.report(f"{node.exit_message}; computing the earlier stages again")
                ctx.running[label], ctx.started_over = {}, True
            else:
                del ctx.running[label]
                self.give_up([label], self.failure_of(node))

    def give_up(self, labels: list[str], failure: Any) -> None:
        """The coarsest mesh may close a small gap, and then the search goes on from a denser one."""
        mendable = labels and failure.status in [STATUS_OF_KIND[error.kind] for error in (NoGap, NotConverged)]
        if mendable and (search := self.search()) and search.may_try_again(runs_of(self.run_nodes()), labels):
            self.ctx.failed += labels
        else:
            self.ctx.failure = self.ctx.failure or [failure.status, failure.message]

    def collect(self) -> ExitCode | None:
        if self.ctx.failure:
            return ExitCode(*self.ctx.failure)
        self.out_many(self.best_result() | {"structure": self.ctx.cell})
        return None

    def best_result(self) -> dict[str, Any]:
        """After a failure it has no error bars."""
        ctx, search, nodes = self.ctx, self.search(), self.run_nodes()
        best = search.best(runs_of(nodes)) if search else "given"
        inputs = {name: self.inputs[name] for name in ("properties", "masses") if name in self.inputs}
        inputs |= {name: ctx[name] for name in ("input_cell", "cell", "cells")}
        inputs |= {output: nodes[f"run_{output}"][best] for output in ("tensors", "diagnostics")}
        inputs |= {"pseudos": self.pseudos, "settings": ctx.settings[best]} | (
            nodes if search and not ctx.failure else {}
        )
        return collect_result(**inputs, metadata={"call_link_label": "collect_result"})


def accuracy_input(plan: Plan) -> dict[str, orm.Data]:
    return {} if plan.accuracy is None else {"accuracy": orm.Dict(plan.accuracy.to_dict())}


def _properties(inputs: Mapping[str, Any]) -> list[str] | None:
    return inputs["properties"].get_list() if "properties" in inputs else None


def search_of(inputs: Mapping[str, Any], input_cell: orm.StructureData, cell: orm.StructureData) -> Search | None:
    """None where the settings leave nothing to choose."""
    if "accuracy" not in inputs:
        return None
    crystal, ladders = to_crystal(cell), Ladders.from_dict(inputs["accuracy"].get_dict())
    masses = atomic_masses(crystal.symbols, masses_of(inputs, input_cell))
    settings, weights = Settings.from_dict(inputs["settings"].get_dict()), [masses[s] for s in crystal.symbols]
    search = Search(ladders, settings, crystal, _properties(inputs), weights)
    return search if search.chosen else None


def runs_of(nodes: Mapping[str, Any]) -> Runs:
    runs: dict[str, Any] = {label: {} for label in nodes["choice"]["failed"].get_list()}
    for label, tensors in nodes["run_tensors"].items():
        stages = {name: stage_result(node, nodes["run_diagnostics"][label][name]) for name, node in tensors.items()}
        runs |= by_run(stages["pilot"].tensors) if "pilot" in stages else {label: run_tensors(stages)}
    return runs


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
    search = runs = None
    if choice := inputs.get("choice"):
        search, runs = search_of({**inputs, **choice}, inputs["input_cell"], inputs["cell"]), runs_of(inputs)
    result = assemble_result(structure, read_pseudos(nodes), names, settings, stages, properties, masses, search, runs)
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
        Ladders.from_dict(accuracy.get_dict())
    except InputError as error:
        return str(error)
    return None


def validate_masses(masses: orm.Dict, _: Any) -> str | None:
    try:
        atomic_masses((), masses.get_dict())
    except InputError as error:
        return str(error)
    return None
