"""`longwave.martin`: Martin's sum rule as a check."""

from typing import Any

from aiida import orm
from aiida.engine import ExitCode, calcfunction

from ..io.result_file import result_crystal, result_values
from ..io.structures.nodes import to_crystal
from ..properties.checks import check_martin, require_piezoelectric
from .check import CheckWorkChain, check_nodes
from .study import result_for_input


class MartinWorkChain(CheckWorkChain):
    """The clamped-ion piezoelectric tensor from the sublattice sum of the quadrupoles, against the strain response."""

    needs = ("quadrupoles", "piezoelectric_clamped", "piezoelectric_martin")
    require_symmetry = staticmethod(require_piezoelectric)

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.outline(*cls.first_run(), cls.judge)

    def judge(self) -> ExitCode | None:
        refusal = self.refusal(check_martin, self.dispersion_values(), to_crystal(self.ctx.cell), 0.0)
        return refusal or self.judge_with(judge_martin)


@calcfunction
def judge_martin(summary: orm.Dict, tensors: orm.ArrayData, tolerance: orm.Float, **cells: Any) -> dict[str, orm.Data]:
    """Compare the two piezoelectric tensors."""
    result = result_for_input(summary, tensors, cells)
    return check_nodes(result, check_martin(result_values(result), result_crystal(result), tolerance.value))
