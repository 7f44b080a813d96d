"""What the studies share: runs of `longwave.dispersion`, a tolerance, a verdict and a plot."""

import io
from collections.abc import Callable, Mapping
from typing import Any

from aiida import orm
from aiida.engine import ProcessBuilder

from ..calculations.nodes import NODE_FORMAT_VERSION
from ..calculations.ports import positive_node, validate_pseudos_and_masses
from ..calculations.results import define_result_outputs, result_from_outputs
from ..convergence.protocols import DEFAULT_PROTOCOL, load_protocol
from ..io.plan import Plan
from ..io.structures.nodes import to_crystal
from .base import CrystalWorkChain
from .dispersion import DispersionWorkChain, result_inputs

SHARED_INPUTS = ("properties", "masses")


class StudyWorkChain(CrystalWorkChain):
    """Its outputs are those of `longwave.dispersion`, so that `show`, `export` and `results` take it too."""

    protocol_file: str

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.expose_inputs(DispersionWorkChain, include=SHARED_INPUTS)
        define_study_ports(spec, cls.protocol_file)
        spec.inputs.validator = validate_pseudos_and_masses
        define_result_outputs(spec)
        spec.output("structure", valid_type=orm.StructureData, help="The cell that was computed.")

    @classmethod
    def get_builder_from_plan(cls, code: orm.AbstractCode, plan: Plan) -> ProcessBuilder:
        builder: Any = super().get_builder_from_plan(code, plan)
        builder.tolerance = orm.Float(load_protocol(plan.choices.protocol, cls.protocol_file)["tolerance"])
        builder.update(result_inputs(plan))
        return builder

    def submit_dispersion(self, label: str, **overrides: Any) -> orm.ProcessNode:
        shared = {name: self.inputs[name] for name in (*SHARED_INPUTS, "accuracy") if name in self.inputs}
        inputs = self.child_inputs(**shared | overrides, metadata={"call_link_label": label})
        return self.submit(DispersionWorkChain, **inputs)

    def conclude_with(self, judge: Callable[..., Any], **inputs: Any) -> orm.Dict:
        """Attach all outputs, from a calcfunction that makes them, and return the verdict."""
        cells = {name: self.ctx[name] for name in ("input_cell", "cells")}
        outputs = judge(tolerance=self.inputs.tolerance, **cells, **inputs)
        self.out_many(outputs | {"structure": self.ctx.cell})
        return outputs["verdict"]


def define_study_ports(spec: Any, protocol_file: str) -> None:
    spec.input(
        "tolerance",
        valid_type=orm.Float,
        default=lambda: orm.Float(load_protocol(DEFAULT_PROTOCOL, protocol_file)["tolerance"]),
        validator=positive_node,
        help="Relative to the largest element of a tensor.",
    )
    spec.input(
        "max_concurrent",
        valid_type=orm.Int,
        default=lambda: orm.Int(8),
        validator=positive_node,
        help="How many independent points may run side by side.",
    )
    spec.output("verdict", valid_type=orm.Dict, help="What the study found.")
    spec.output("plot", valid_type=orm.SinglefileData, help="The study as a PNG picture.")


def result_for_input(summary: orm.Dict, tensors: orm.ArrayData, inputs: Mapping[str, Any]) -> dict[str, Any]:
    """A child's result, which knows the computed cell alone, with the atoms of the study's own input."""
    result, cells = result_from_outputs(summary, tensors), inputs["cells"]
    result |= {"input_structure": to_crystal(inputs["input_cell"]).to_dict(), "atom_map": cells["atom_map"]}
    result["diagnostics"] |= {"largest_shift": cells["largest_shift"], "structure_notes": cells["notes"]}
    if cells.get("given") and cells["largest_shift"]:
        result["given_structure"] = cells["given"]
    return result | ({"relaxation": cells["relaxation"]} if cells.get("relaxation") else {})


def verdict_nodes(verdict: Mapping[str, Any], picture: bytes) -> dict[str, orm.Data]:
    plot = orm.SinglefileData(io.BytesIO(picture), filename="plot.png")
    plot.base.attributes.set("format_version", NODE_FORMAT_VERSION)
    return {"verdict": orm.Dict({**verdict, "format_version": NODE_FORMAT_VERSION}), "plot": plot}
