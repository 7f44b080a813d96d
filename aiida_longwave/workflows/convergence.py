"""`longwave.convergence`: the cutoff and the k-mesh at which the chosen tensors have settled."""

from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, calcfunction, while_

from ..calculations.results import result_from_outputs, result_nodes
from ..calculations.validators import validate_pseudos_and_masses
from ..convergence.choosing import label_of, point_of
from ..convergence.protocols import load_protocol
from ..convergence.scan import Ladders
from ..convergence.study import ConvergenceStudy, Point, best_point, headline, scale_of
from ..engine.errors import InputError
from ..engine.settings import Settings
from ..engine.system.crystal import Crystal
from ..io.assembly import scalars
from ..io.plan import Plan
from ..io.result_file import result_values
from ..io.structures.nodes import to_crystal
from .study import StudyWorkChain, result_for_input, verdict_nodes


class ConvergenceWorkChain(StudyWorkChain):
    """The tolerance applies to `properties`. Without them all are computed, and it applies to ε, Q and μ."""

    protocol_file = "convergence"

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input(
            "scan",
            valid_type=orm.Dict,
            default=lambda: orm.Dict({}),
            help="`cutoffs` (Ha), or `first_ecut` and `max_ecut`; `kmeshes`, or `first_kmesh` and `max_kmesh`.",
        )
        spec.inputs.validator = validate_inputs
        spec.outline(
            *cls.preparation(),
            cls.start,
            while_(cls.has_next_points)(cls.run_points, cls.inspect_points),
            cls.conclude,
        )
        spec.output("settings", valid_type=orm.Dict, help="Those of the best point, fit to be another run's input.")
        spec.exit_code(
            510,
            "ERROR_COST_LIMIT",
            message="Not converged at the limit of {ecut:g} Ha and k-mesh {kmesh}: {names}. The best values are kept.",
        )

    @classmethod
    def get_builder_from_plan(cls, code: orm.AbstractCode, plan: Plan) -> ProcessBuilder:
        """The study starts at a cutoff or mesh that the user chose, and else somewhat below the protocol's."""
        builder: Any = super().get_builder_from_plan(code, plan)
        fractions, scan = load_protocol(plan.choices.protocol, "convergence")["first_rung"], dict[str, Any]()
        if plan.choices.ecut is None:
            scan["first_ecut"] = float(max(1, round(fractions["ecut"] * plan.settings.ecut)))
        if plan.choices.kmesh is None:
            scan["first_kmesh"] = [max(1, round(fractions["kmesh"] * count)) for count in plan.settings.kmesh]
        builder.scan = orm.Dict(scan)
        return builder

    def start(self) -> None:
        self.ctx.finished, self.ctx.running, self.ctx.failed = {}, [], None

    def next_points(self) -> list[Point]:
        tensors = {label: node.outputs.tensors for label, node in self.ctx.finished.items()}
        return _study(self.inputs, to_crystal(self.ctx.cell)).next_points(_computed(tensors))

    def has_next_points(self) -> bool:
        return self.ctx.failed is None and bool(self.next_points())

    def run_points(self) -> None:
        ladders = _ladders(self.inputs, to_crystal(self.ctx.cell))
        for cutoff, mesh in self.next_points()[: self.inputs.max_concurrent.value]:
            label, ecut, kmesh = label_of((cutoff, mesh)), ladders.cutoffs[cutoff], ladders.kmeshes[mesh]
            self.report(f"computing {ecut:g} Ha with the k-mesh {_spelled(kmesh)}")
            settings = orm.Dict(self.inputs.settings.get_dict() | {"ecut": ecut, "kmesh": kmesh})
            # The wavefunctions of one point are of no use to the next, so they need not wait for the end.
            node = self.submit_dispersion(label, settings=settings, clean_workdir=self.inputs.clean_workdir)
            self.to_context(**{label: node})
            self.ctx.running.append(label)

    def inspect_points(self) -> None:
        for label in self.ctx.running:
            if self.ctx[label].is_finished_ok:
                self.ctx.finished[label] = self.ctx[label]
            elif self.ctx.failed is None:
                self.ctx.failed = self.ctx[label]
        self.ctx.running = []

    def conclude(self) -> ExitCode | None:
        failure = None if self.ctx.failed is None else self.failure_of(self.ctx.failed)
        if not self.ctx.finished:
            return failure
        inputs = {name: self.inputs[name] for name in ("settings", "scan", "properties") if name in self.inputs}
        for output in ("summary", "tensors"):
            inputs[output] = {label: node.outputs[output] for label, node in self.ctx.finished.items()}
        verdict = self.conclude_with(judge_convergence, cell=self.ctx.cell, **inputs)
        if failure or verdict["converged"]:
            return failure
        names = ", ".join(name for name in verdict["targets"] if verdict["relative"][name] > verdict["tolerance"])
        return self.exit_codes.ERROR_COST_LIMIT.format(
            ecut=verdict["ecut"], kmesh=_spelled(verdict["kmesh"]), names=names
        )


def _spelled(kmesh: list[int]) -> str:
    return "×".join(map(str, kmesh))


def _ladders(inputs: Mapping[str, Any], cell: Crystal | None = None) -> Ladders:
    return Ladders.of(inputs["scan"].get_dict(), Settings.from_dict(inputs["settings"].get_dict()), cell)


def _study(inputs: Mapping[str, Any], cell: Crystal) -> ConvergenceStudy:
    ladders = _ladders(inputs, cell)
    targets = inputs["properties"].get_list() if "properties" in inputs else headline(cell)
    rungs = len(ladders.cutoffs), len(ladders.kmeshes)
    return ConvergenceStudy(targets, inputs["tolerance"].value, rungs, ladders.required)


def _computed(tensors: Mapping[str, orm.ArrayData]) -> dict[Point, dict[str, Any]]:
    return {point_of(label): dict(node.get_iterarrays()) for label, node in tensors.items()}


@calcfunction
def judge_convergence(**inputs: Any) -> dict[str, orm.Data]:
    """The result at the best point, with each tensor's uncertainty and the history."""
    from ..reports.plots import plot_study

    study, computed = _study(inputs, to_crystal(inputs["cell"])), _computed(inputs["tensors"])
    labels = {point_of(label): label for label in inputs["tensors"]}
    nodes = {point: (inputs["summary"][label], inputs["tensors"][label]) for point, label in labels.items()}
    best = best_point(computed)
    result = result_for_input(*nodes[best], inputs)
    over = not study.next_points(computed)  # not so if a point failed, and then the uncertainties are incomplete
    relative = {}
    for name, uncertainty in study.uncertainties(computed).items():
        relative[name] = uncertainty / scale_of(name, computed[best][name])
        entry = {"uncertainty": uncertainty if over else None, "converged": over and relative[name] <= study.tolerance}
        result["results"][name] |= entry
    chosen = {name: result["settings"][name] for name in ("ecut", "kmesh")}
    verdict = {
        "converged": all(result["results"][name]["converged"] for name in study.targets),
        "tolerance": study.tolerance,
        "targets": list(study.targets),
        "relative": relative if over else {},
        **chosen,
    }
    result["convergence"] = verdict
    result["history"] = [_history_entry(result_from_outputs(*nodes[point]), study) for point in sorted(computed)]
    for count, what in zip(study.rungs, ("cutoff", "k-mesh"), strict=True):
        if count == 1:
            result["warnings"].append(f"The {what} was held fixed, and the uncertainties leave out its error.")
    if not verdict["converged"]:
        result["diagnostics"]["quality"].append("unconverged")
        result["warnings"].append("NOT CONVERGED: these are the best values that the study reached.")
    settings = orm.Dict(inputs["settings"].get_dict() | chosen)
    return result_nodes(result) | verdict_nodes(verdict, plot_study(result)) | {"settings": settings}


def _history_entry(result: dict[str, Any], study: ConvergenceStudy) -> dict[str, Any]:
    numbers = {key: value for key, value in scalars(result).items() if isinstance(value, float)}
    values = result_values(result)
    largest = {name: float(abs(values[name]).max()) for name in study.targets}
    return numbers | {"ecut": result["settings"]["ecut"], "kmesh": result["settings"]["kmesh"], "largest": largest}


def validate_inputs(inputs: Mapping[str, Any], _: Any) -> str | None:
    try:
        _ladders(inputs)
    except InputError as error:
        return str(error)
    return validate_pseudos_and_masses(inputs)
