"""`longwave.relax`: positions and cell at zero force and a given pressure, with all the symmetry that is allowed."""

from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, calcfunction, while_

from ..calculations.cells import follow_relaxation
from ..io.structures.nodes import kinds_to_keep, to_crystal, to_structure
from ..properties.relaxation import next_structure
from ..properties.units import ATOMIC_UNIT_IN
from .base import TOLERANCES, CrystalWorkChain, cell_conditions, define_relaxation_inputs, held_part
from .study import verdict_nodes


class RelaxWorkChain(CrystalWorkChain):
    """One ground state a step. The k-mesh stays as it is, and the cutoff too, so the basis follows the cell."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        del spec.inputs["relaxation"]
        define_relaxation_inputs(spec)
        spec.input(
            "substrate",
            valid_type=orm.StructureData,
            required=False,
            help="Another cell of the structure, in the same axes, whose first two vectors give the plane of `fix`.",
        )
        spec.outline(cls.prepare_cell, cls.start, while_(cls.should_step)(cls.run_step, cls.inspect_step), cls.conclude)
        spec.output("structure", valid_type=orm.StructureData, help="The input's cell, atoms and axes, relaxed.")
        spec.output("last_structure", valid_type=orm.StructureData, required=False, help="If it did not get there.")
        spec.output("verdict", valid_type=orm.Dict, help="Whether it converged, and each step's force and stress.")
        spec.output("plot", valid_type=orm.SinglefileData, help="Force and stress against the step, as PNG.")
        spec.exit_code(
            520,
            "ERROR_NOT_RELAXED",
            message="Not relaxed after {steps} steps: force {force:.1e} Ha/bohr, stress {stress:.2g} GPa.",
        )

    @classmethod
    def get_builder_from_protocol(cls, *arguments: Any, **choices: Any) -> ProcessBuilder:
        choices.setdefault("relax", True)
        return super().get_builder_from_protocol(*arguments, **choices)

    def check_relaxation(self) -> None:
        cell_conditions(self.inputs.structure, self.inputs)

    @property
    def criteria(self) -> dict[str, orm.Data]:
        """The inputs that say where the relaxation ends."""
        names = (*TOLERANCES, "fixed_cell", "pressure", "fix", "substrate")
        return {"substrate": self.ctx.input_cell} | {name: self.inputs[name] for name in names if name in self.inputs}

    def start(self) -> None:
        self.ctx.steps, self.ctx.relaxed, self.ctx.structure = {}, False, self.ctx.cell

    def should_step(self) -> bool:
        return not self.ctx.relaxed and len(self.ctx.steps) < self.inputs.max_steps.value

    def run_step(self) -> None:
        if self.ctx.steps:
            self.ctx.structure = propose_structure(steps=self.ctx.steps, cell=self.ctx.cell, **self.criteria)
        label = f"step_{len(self.ctx.steps):04}"
        self.to_context(current=self.submit_stage("ground_state", structure=self.ctx.structure, label=label))

    def inspect_step(self) -> ExitCode | None:
        if failure := self.failure_of(self.ctx.current):
            return failure
        tensors = self.ctx.steps[f"step_{len(self.ctx.steps):04}"] = self.ctx.current.outputs.tensors
        left = _imbalance(tensors, self.ctx.cell, self.criteria)
        self.ctx.relaxed = _balanced(left, self.criteria)
        self.report(
            f"relaxation step {len(self.ctx.steps)}: force {left['force']:.1e} Ha/bohr, stress {left['stress']:.3f} GPa"
        )
        return None

    def conclude(self) -> ExitCode | None:
        ctx = self.ctx
        self.out_many(judge_relaxation(steps=ctx.steps, cell=ctx.cell, **self.criteria))
        structure = follow_relaxation(ctx.input_cell, ctx.cell, ctx.structure, ctx.cells)
        self.out("structure" if ctx.relaxed else "last_structure", structure)
        if ctx.relaxed:
            return None
        left = _imbalance(ctx.current.outputs.tensors, ctx.cell, self.criteria)
        return self.exit_codes.ERROR_NOT_RELAXED.format(steps=len(ctx.steps), **left)


def _imbalance(tensors: orm.ArrayData, cell: orm.StructureData, criteria: Mapping[str, Any]) -> dict[str, float]:
    forces = tensors.get_array("forces")
    stress = cell_conditions(cell, criteria).unbalanced_stress(to_crystal(cell), tensors.get_array("stress"))
    return {
        "force": float(abs(forces - forces.mean(axis=0)).max()),  # a net force is the grid's, and no step removes it
        "stress": float(abs(stress).max() * ATOMIC_UNIT_IN["GPa"]),
        "energy": float(tensors.get_array("total_energy")),
    }


def _balanced(left: dict[str, float], criteria: Mapping[str, Any]) -> bool:
    rigid = cell_conditions(criteria["substrate"], criteria).rigid
    cell_done = rigid or left["stress"] <= criteria["stress_tolerance"].value
    return cell_done and left["force"] <= criteria["force_tolerance"].value


@calcfunction
def propose_structure(**inputs: Any) -> orm.StructureData:
    """The optimizer's next structure, from the forces and the stress of every step so far."""
    start, steps = inputs["cell"], [inputs["steps"][label] for label in sorted(inputs["steps"])]
    history = [(step.get_array("forces"), step.get_array("stress")) for step in steps]
    proposed = next_structure(to_crystal(start), history, conditions=cell_conditions(start, inputs))
    return to_structure(proposed, kinds_to_keep(start))


@calcfunction
def judge_relaxation(**inputs: Any) -> dict[str, orm.Data]:
    """Whether the last step meets the tolerances."""
    from ..reports.plots import plot_relaxation

    history = [_imbalance(inputs["steps"][label], inputs["cell"], inputs) for label in sorted(inputs["steps"])]
    verdict = {"converged": _balanced(history[-1], inputs), "history": history}
    verdict |= {name: inputs[name].value for name in TOLERANCES}
    verdict |= {"pressure": cell_conditions(inputs["cell"], inputs).pressure, "fix": held_part(inputs)}
    return verdict_nodes(verdict, plot_relaxation(verdict))
