"""`longwave.unfolding`: the quadrupole from the charge in real space, as a check."""

import math
from typing import Any

import numpy as np
from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, append_, calcfunction, while_

from ..calculations.nodes import NODE_FORMAT_VERSION
from ..calculations.ports import positive_node
from ..convergence.protocols import DEFAULT_PROTOCOL, load_protocol
from ..engine.system.symmetry import SpaceGroup
from ..io.plan import Plan
from ..io.result_file import result_crystal, result_values
from ..io.structures.nodes import to_crystal
from ..properties.checks import check_unfolding, require_quadrupoles
from ..properties.unfolding import DisplacedPlane, choose_plane, primitive_miller, unfold
from .check import CheckWorkChain, check_nodes
from .study import result_for_input


class UnfoldingWorkChain(CheckWorkChain):
    """Phonon responses on a line of q-points give the charge around one displaced plane, and so its quadrupole."""

    needs = ("quadrupoles", "born_charges", "dielectric")
    require_symmetry = staticmethod(require_quadrupoles)

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input(
            "plane",
            valid_type=orm.List,
            required=False,
            validator=validate_plane,
            help="Miller indices in the input's cell. Default: widely spaced planes that show a large quadrupole.",
        )
        spec.input(
            "supercell_length",
            valid_type=orm.Float,
            default=lambda: orm.Float(load_protocol(DEFAULT_PROTOCOL, "checks")["supercell_length"]),
            validator=positive_node,
            help="The least distance between the plane and its image, in bohr. Two planes take one q-point.",
        )
        spec.outline(
            *cls.first_run(),
            cls.plan,
            while_(cls.has_next_qpoint)(cls.run_phonons, cls.inspect_phonons),
            cls.judge,
        )

    @classmethod
    def get_builder_from_plan(cls, code: orm.AbstractCode, plan: Plan) -> ProcessBuilder:
        builder: Any = super().get_builder_from_plan(code, plan)
        builder.supercell_length = orm.Float(load_protocol(plan.choices.protocol, "checks")["supercell_length"])
        return builder

    def run_dispersion(self) -> ExitCode | None:
        """A plane along which symmetry allows no quadrupole is refused before any job."""
        if "plane" in self.inputs:
            cells = {"cell": self.ctx.cell, "input_cell": self.ctx.input_cell, "plane": self.inputs.plane}
            if refusal := self.refusal(_displaced_plane, cells):
                return refusal
        return super().run_dispersion()

    def plan(self) -> ExitCode | None:
        inputs = {
            "cell": self.ctx.cell,
            "input_cell": self.ctx.input_cell,
            "tensors": self.ctx.dispersion.outputs.tensors,
        }
        if "plane" in self.inputs:
            inputs["plane"] = self.inputs.plane
        if refusal := self.refusal(_displaced_plane, inputs):
            return refusal
        self.ctx.line = plan_qpoints(self.inputs.supercell_length, **inputs)
        links = self.ctx.dispersion.base.links.get_outgoing(link_label_filter="ground_state")
        self.ctx.ground_state = max(links.all_nodes(), key=lambda node: node.pk)
        self.ctx.phonons = []
        return None

    def has_next_qpoint(self) -> bool:
        return len(self.ctx.phonons) < len(self.ctx.line["qpoints"])

    def run_phonons(self) -> None:
        line, done = self.ctx.line, len(self.ctx.phonons)
        for index, qpoint in list(enumerate(line["qpoints"]))[done : done + self.inputs.max_concurrent.value]:
            self.report(f"q-point {index + 1} of {len(line['qpoints'])}")
            displacements = [[line["atom"], line["displacement"]]]
            parameters = {"qpoint": qpoint, "displacements": displacements, "macroscopic_field": True}
            node = self.submit_stage("phonon", parameters, {"ground_state": self.ctx.ground_state}, label=_label(index))
            self.to_context(phonons=append_(node))

    def inspect_phonons(self) -> ExitCode | None:
        return next(filter(None, map(self.failure_of, self.ctx.phonons)), None)

    def judge(self) -> ExitCode | None:
        phonons = sorted(self.ctx.phonons, key=lambda node: node.pk)
        densities = {_label(index): node.outputs.tensors for index, node in enumerate(phonons)}
        ground_state = self.ctx.ground_state.outputs.tensors
        return self.judge_with(judge_unfolding, line=self.ctx.line, ground_state=ground_state, phonons=densities)


def _label(index: int) -> str:
    return f"qpoint_{index:04}"


def _displaced_plane(inputs: dict[str, Any]) -> DisplacedPlane:
    """Without tensors, for quadrupoles that have nothing but the crystal's symmetry."""
    crystal, miller = to_crystal(inputs["cell"]), None
    if "plane" in inputs:
        miller = primitive_miller(crystal, inputs["plane"].get_list() @ to_crystal(inputs["input_cell"]).reciprocal)
    if "tensors" in inputs:
        return choose_plane(crystal, inputs["tensors"].get_array("quadrupoles"), miller)
    anything = np.random.default_rng(0).standard_normal((len(crystal), 3, 3, 3))
    return choose_plane(crystal, SpaceGroup.of(crystal).symmetrize(anything, "axxx"), miller)


@calcfunction
def plan_qpoints(supercell_length: orm.Float, **inputs: Any) -> orm.Dict:
    """Choose the plane, its atom and their displacement, and the q-points that unfold to the supercell."""
    plane = _displaced_plane(inputs)
    return orm.Dict(
        {
            "format_version": NODE_FORMAT_VERSION,
            "miller": plane.miller.tolist(),
            "atom": plane.atom,
            "displacement": plane.displacement.tolist(),
            "qpoints": plane.qpoints(math.ceil(supercell_length.value / (2 * plane.spacing))).tolist(),
        }
    )


@calcfunction
def judge_unfolding(summary: orm.Dict, tensors: orm.ArrayData, line: orm.Dict, **inputs: Any) -> dict[str, orm.Data]:
    """Unfold the densities, and compare their moments with the long-wave tensors."""
    result = result_for_input(summary, tensors, inputs)
    plane = DisplacedPlane(
        result_crystal(result), np.array(line["miller"]), line["atom"], np.array(line["displacement"])
    )
    responses = [inputs["phonons"][label] for label in sorted(inputs["phonons"])]
    charge = unfold(plane, [(node.get_array("miller"), node.get_array("density")[0]) for node in responses])
    ion_charge = float(inputs["ground_state"].get_array("valence_charges")[plane.atom])
    verdict = check_unfolding(result_values(result), plane, charge, ion_charge, inputs["tolerance"].value)
    result["induced_charge"] = {"z": charge.z.tolist(), "density": charge.density.tolist()}
    return check_nodes(result, verdict | {"planes": 2 * len(responses)})


def validate_plane(plane: orm.List, _: Any) -> str | None:
    indices = plane.get_list()
    if len(indices) == 3 and all(isinstance(index, int) and abs(index) <= 12 for index in indices) and any(indices):
        return None
    return f"a plane is three whole numbers from -12 to 12, not all zero; not {indices}"
