"""`longwave.convergence`: a run to any tolerance, which also tells how it got there."""

from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, calcfunction

from ..calculations.nodes import read_arrays
from ..calculations.ports import validate_pseudos_and_masses
from ..calculations.results import result_from_outputs, result_nodes
from ..convergence.ladders import Ladders
from ..convergence.protocols import load_protocol
from ..convergence.scan import scan_ladders
from ..convergence.search import Search, Tensors, times
from ..engine.errors import InputError
from ..engine.settings import Settings
from ..io.assembly import scalars
from ..io.plan import Plan
from ..io.result_file import Result
from ..io.structures.nodes import to_crystal
from ..properties.catalogue import scale_of
from ..properties.sum_rules import residuals
from ..properties.units import HARTREE_IN_EV
from .dispersion import DispersionWorkChain, runs_of, search_of
from .study import define_study_ports, verdict_nodes


class ConvergenceWorkChain(DispersionWorkChain):
    """The search of `longwave.dispersion`, on the ladders that `scan` lays out. A failure keeps the best values."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        define_study_ports(spec, "dispersion")
        spec.input(
            "scan",
            valid_type=orm.Dict,
            default=lambda: orm.Dict({}),
            help="`cutoffs` (Ha), or `first_ecut` and `max_ecut`; `kmeshes`, or `first_kmesh` and `max_kmesh`.",
        )
        spec.inputs.validator = validate_inputs
        spec.output("settings", valid_type=orm.Dict, help="Those of the best point, fit to be another run's input.")
        spec.exit_code(
            510,
            "ERROR_COST_LIMIT",
            message="Not converged at the limit of {ecut:g} Ha and k-mesh {kmesh}: {names}. The best values are kept.",
        )

    @classmethod
    def get_builder_from_plan(cls, code: orm.AbstractCode, plan: Plan) -> ProcessBuilder:
        builder: Any = super().get_builder_from_plan(code, plan)
        builder.tolerance, builder.scan = orm.Float(load_protocol(plan.choices.protocol)["tolerance"]), orm.Dict({})
        return builder

    def choice(self) -> dict[str, orm.Data]:
        return {
            "settings": self.inputs.settings,
            "accuracy": orm.Dict(ladders_of(self.inputs, self.ctx.cell).to_dict()).store(),
        }

    def collect(self) -> ExitCode | None:
        ctx = self.ctx
        failure = ctx.failure and ExitCode(*ctx.failure)
        if not ctx.finished.keys() & ctx.settings.keys():
            return failure
        best = self.best_result()
        inputs = {name: self.inputs[name] for name in ("properties", "masses") if name in self.inputs}
        inputs |= {name: ctx[name] for name in ("input_cell", "cell")} | self.run_nodes()
        outputs: Any = judge_convergence(summary=best["summary"], tensors=best["tensors"], **inputs)
        self.out_many(outputs | {"structure": ctx.cell})
        if failure or (verdict := outputs["verdict"])["converged"]:
            return failure
        names = ", ".join(name for name in verdict["targets"] if verdict["relative"][name] > verdict["tolerance"])
        return self.exit_codes.ERROR_COST_LIMIT.format(ecut=verdict["ecut"], kmesh=times(verdict["kmesh"]), names=names)


def ladders_of(inputs: Mapping[str, Any], cell: orm.StructureData) -> Ladders:
    usual = Ladders.from_dict(inputs["accuracy"].get_dict()) if "accuracy" in inputs else None
    settings = Settings.from_dict(inputs["settings"].get_dict())
    return scan_ladders(inputs["scan"].get_dict(), inputs["tolerance"].value, settings, to_crystal(cell), usual)


@calcfunction
def judge_convergence(summary: orm.Dict, tensors: orm.ArrayData, **inputs: Any) -> dict[str, orm.Data]:
    """The result at the best point, with the verdict and the history."""
    from ..reports.plots import plot_study

    search: Any = search_of({**inputs, **inputs["choice"]}, inputs["input_cell"], inputs["cell"])
    result, history = result_from_outputs(summary, tensors), search.history(runs_of(inputs))
    entries, values = result["results"], read_arrays(tensors)
    if not (over := "accuracy" in result):  # a point failed
        for entry in entries.values():
            entry |= {"uncertainty": None, "converged": False}
        result["diagnostics"]["quality"].append("unconverged")
        result["warnings"].append("NOT CONVERGED: these are the best values that the study reached.")
    verdict = result["convergence"] = {
        "converged": over and result["accuracy"]["met"],
        "tolerance": search.ladders.tolerance,
        "targets": (targets := search.targets(values)),
        "relative": {
            name: entries[name]["uncertainty"] / scale_of(name, values[name], values) for name in entries if over
        },
        **{name: result["settings"][name] for name in ("ecut", "kmesh")},
    }
    result["history"] = [_history_entry(result, search, targets, *point) for point in history]
    for levels, what in ((search.ladders.cutoffs, "cutoff"), (search.ladders.meshes, "k-mesh")):
        if len(levels) == 1:
            result["warnings"].append(f"The {what} was held fixed, and the uncertainties leave out its error.")
    settings = orm.Dict({name: result["settings"][name] for name in search.settings.to_dict()})
    return result_nodes(result) | verdict_nodes(verdict, plot_study(result)) | {"settings": settings}


def _history_entry(
    best: Result, search: Search, targets: list[str], changes: dict[str, Any], tensors: Tensors
) -> dict[str, Any]:
    values = search.evaluate(tensors)
    found = {"gap_ev": float(tensors["gap"]) * HARTREE_IN_EV, "residuals": residuals(tensors, search.crystal.volume)}
    results = {name: {"value": value} for name, value in values.items()}
    flat = scalars(best | {"results": results, "diagnostics": best["diagnostics"] | found})
    largest = {name: float(abs(values[name]).max()) for name in targets}
    return {key: value for key, value in flat.items() if isinstance(value, float)} | changes | {"largest": largest}


def validate_inputs(inputs: Mapping[str, Any], _: Any) -> str | None:
    try:
        ladders_of(inputs, inputs["structure"])
    except InputError as error:
        return str(error)
    return validate_pseudos_and_masses(inputs)
