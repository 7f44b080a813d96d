"""What the checks share: one run of `longwave.dispersion`, and a verdict on two routes to one of its tensors."""

from collections.abc import Callable
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder

from ..calculations.ports import STATUS_OF_KIND
from ..calculations.results import result_from_node, result_nodes
from ..engine.errors import InputError
from ..engine.system.crystal import Crystal
from ..io.plan import Plan
from ..io.result_file import result_values
from ..io.structures.nodes import to_crystal
from ..properties.checks import Verdict
from ..reports.studies import percent
from .study import StudyWorkChain, verdict_nodes


class CheckWorkChain(StudyWorkChain):
    """A check that fails still has all its outputs. `properties` are computed besides those that it `needs`."""

    protocol_file = "checks"
    needs: tuple[str, ...]

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.exit_code(500, "ERROR_CHECK_FAILED", message="The check failed: {reasons}.")

    @classmethod
    def get_builder_from_plan(cls, code: orm.AbstractCode, plan: Plan) -> ProcessBuilder:
        cls.require_symmetry(plan.structure.computed)
        return super().get_builder_from_plan(code, plan)

    @staticmethod
    def require_symmetry(crystal: Crystal) -> None:
        """Raises InputError where symmetry makes both routes vanish, so that the check could not fail."""

    @classmethod
    def first_run(cls) -> tuple[Any, ...]:
        return *cls.preparation(), cls.run_dispersion, cls.inspect_dispersion

    def run_dispersion(self) -> ExitCode | None:
        if refusal := self.refusal(self.require_symmetry, to_crystal(self.ctx.cell)):
            return refusal
        asked = self.inputs.properties.get_list() if "properties" in self.inputs else []
        properties = orm.List(list(dict.fromkeys([*self.needs, *asked])))
        self.to_context(dispersion=self.submit_dispersion("dispersion", properties=properties))
        return None

    def inspect_dispersion(self) -> ExitCode | None:
        return self.failure_of(self.ctx.dispersion)

    def dispersion_values(self) -> dict[str, Any]:
        return result_values(result_from_node(self.ctx.dispersion))

    def refusal(self, function: Callable[..., Any], *arguments: Any) -> ExitCode | None:
        """Tries a function outside its calcfunction, which could only except."""
        try:
            function(*arguments)
        except InputError as error:
            return ExitCode(STATUS_OF_KIND[error.kind], str(error))
        return None

    def judge_with(self, judge: Callable[..., Any], **inputs: Any) -> ExitCode | None:
        outputs = self.ctx.dispersion.outputs
        verdict = self.conclude_with(judge, summary=outputs.summary, tensors=outputs.tensors, **inputs)
        self.report(f"the two routes differ by {percent(verdict['difference'])}")
        if verdict["passed"]:
            return None
        return self.exit_codes.ERROR_CHECK_FAILED.format(reasons="; ".join(verdict["failures"]))


def check_nodes(result: dict[str, Any], verdict: Verdict) -> dict[str, orm.Data]:
    from ..reports.plots import plot_study

    result = result | {"check": verdict}
    return result_nodes(result) | verdict_nodes(verdict, plot_study(result))
