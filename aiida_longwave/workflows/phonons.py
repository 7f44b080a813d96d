"""`longwave.phonons`: phonon bands from a q-mesh, with dipole and quadrupole forces at long range."""

import math
from typing import Any

import numpy as np
from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, calcfunction, while_

from ..calculations.exit_codes import STATUS_OF_KIND
from ..calculations.nodes import NODE_FORMAT_VERSION
from ..calculations.results import result_nodes
from ..calculations.validators import positive_node
from ..convergence.protocols import DEFAULT_PROTOCOL, load_protocol
from ..convergence.qmesh import check_qmesh, choose_qmesh, refuse_sheets_and_wires
from ..engine.errors import InputError
from ..io.phonons import NEEDS, with_bands, with_matrices
from ..io.plan import Plan
from ..io.result_file import Result, result_crystal
from ..io.structures.nodes import to_crystal, to_structure
from ..properties.phonons.long_range import ORDERS
from ..properties.phonons.qmesh import QMesh
from .dispersion import DispersionWorkChain, accuracy_input
from .study import StudyWorkChain, result_for_input, verdict_nodes


class PhononsWorkChain(StudyWorkChain):
    """One run of `longwave.dispersion`, which also gives Γ, and one `longwave.phonon` for each other irreducible q.

    An instability, or speeds of sound that miss the `tolerance`, are quality marks and no failure.
    """

    protocol_file = "phonons"

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.expose_inputs(DispersionWorkChain, include=["accuracy"])
        spec.input(
            "qmesh",
            valid_type=orm.List,
            required=False,
            validator=validate_qmesh,
            help="The mesh, centred on Γ, in the computed cell. Default: from `qpoint_spacing`.",
        )
        spec.input(
            "qpoint_spacing",
            valid_type=orm.Float,
            default=lambda: orm.Float(load_protocol(DEFAULT_PROTOCOL, cls.protocol_file)["qpoint_spacing"]),
            validator=positive_node,
            help="In 1/Å, with the factor 2π.",
        )
        spec.input(
            "long_range",
            valid_type=orm.Str,
            default=lambda: orm.Str(ORDERS[-1]),
            validator=validate_long_range,
            help=f"The highest multipole whose forces are taken out and put back: {', '.join(ORDERS)}.",
        )
        spec.input(
            "qpoints",
            valid_type=orm.List,
            required=False,
            validator=validate_qpoints,
            help="Where the bands are wanted, reduced in the computed cell. Default: the standard path.",
        )
        spec.outline(
            *cls.preparation(),
            cls.plan,
            cls.run_dispersion,
            cls.inspect_dispersion,
            while_(cls.has_next_qpoint)(cls.run_phonons, cls.inspect_phonons),
            cls.interpolate,
        )
        spec.output("bands", valid_type=orm.BandsData, help="The frequencies in cm^-1; negative where unstable.")
        spec.output("density_of_states", valid_type=orm.XyData, help="States of one cell per cm^-1.")

    @classmethod
    def get_builder_from_plan(cls, code: orm.AbstractCode, plan: Plan) -> ProcessBuilder:
        refuse_sheets_and_wires(plan.structure.computed)
        builder: Any = super().get_builder_from_plan(code, plan)
        builder.qpoint_spacing = orm.Float(load_protocol(plan.choices.protocol, cls.protocol_file)["qpoint_spacing"])
        builder.update(accuracy_input(plan))
        return builder

    def plan(self) -> ExitCode | None:
        try:
            refuse_sheets_and_wires(to_crystal(self.ctx.cell))
        except InputError as error:
            return ExitCode(STATUS_OF_KIND[error.kind], str(error))
        choice = "qmesh" if "qmesh" in self.inputs else "qpoint_spacing"
        self.ctx.mesh = plan_qmesh(self.ctx.cell, **{choice: self.inputs[choice]})
        self.ctx.submitted = 0
        counts, points = "×".join(map(str, self.ctx.mesh["qmesh"])), len(self.ctx.mesh["qpoints"])
        self.report(f"q-mesh {counts}: Γ and {points} more irreducible point{'s' * (points != 1)}")
        return None

    def run_dispersion(self) -> None:
        asked = self.inputs.properties.get_list() if "properties" in self.inputs else []
        properties = orm.List(list(dict.fromkeys([*NEEDS, *asked])))
        self.to_context(dispersion=self.submit_dispersion("dispersion", properties=properties))

    def inspect_dispersion(self) -> ExitCode | None:
        return self.failure_of(self.ctx.dispersion)

    def has_next_qpoint(self) -> bool:
        return self.ctx.submitted < len(self.ctx.mesh["qpoints"])

    def run_phonons(self) -> None:
        qpoints, first = self.ctx.mesh["qpoints"], self.ctx.submitted
        self.ctx.submitted = min(first + self.inputs.max_concurrent.value, len(qpoints))
        shared = _built_on(self.ctx.dispersion)
        for index in range(first, self.ctx.submitted):
            self.report(f"q-point {index + 1} of {len(qpoints)}")
            node = self.submit_stage("phonon", {"qpoint": qpoints[index]}, label=_label(index), **shared)
            self.to_context(**{_label(index): node})

    def phonons(self) -> dict[str, orm.ProcessNode]:
        return {label: self.ctx[label] for label in map(_label, range(self.ctx.submitted))}

    def inspect_phonons(self) -> ExitCode | None:
        return next(filter(None, map(self.failure_of, self.phonons().values())), None)

    def interpolate(self) -> None:
        inputs = {name: self.inputs[name] for name in ("long_range", "qpoints") if name in self.inputs}
        inputs |= {name: self.ctx.dispersion.outputs[name] for name in ("summary", "tensors")}
        inputs |= {label: node.outputs.tensors for label, node in self.phonons().items()}
        self.conclude_with(interpolate_phonons, mesh=self.ctx.mesh, **inputs)


def _label(index: int) -> str:
    return f"qpoint_{index:04}"


def _built_on(dispersion: orm.ProcessNode) -> dict[str, Any]:
    """The ground state that the result rests on, with its own cell and settings: it may have chosen them itself."""
    job: Any = dispersion.outputs.summary.creator.inputs.tensors.ground_state.creator
    return {"parents": {"ground_state": job}, "structure": job.inputs.structure, "settings": job.inputs.settings}


@calcfunction
def plan_qmesh(cell: orm.StructureData, **choice: Any) -> orm.Dict:
    """The mesh, and its irreducible points other than Γ."""
    crystal = to_crystal(cell)
    counts = choice["qmesh"].get_list() if "qmesh" in choice else choose_qmesh(crystal, choice["qpoint_spacing"].value)
    qpoints = QMesh(crystal, counts).irreducible()[0][1:]
    return orm.Dict({"format_version": NODE_FORMAT_VERSION, "qmesh": counts, "qpoints": qpoints.tolist()})


@calcfunction
def interpolate_phonons(summary: orm.Dict, tensors: orm.ArrayData, mesh: orm.Dict, **inputs: Any) -> dict[str, Any]:
    """The bands, the density of states and the speeds of sound, from the dynamical matrices on the mesh."""
    from ..reports.plots import plot_study

    matrices = [inputs[_label(index)].get_array("dynamical_matrix") for index in range(len(mesh["qpoints"]))]
    result = with_matrices(result_for_input(summary, tensors, inputs), mesh["qmesh"], mesh["qpoints"], matrices)
    qpoints = inputs["qpoints"].get_list() if "qpoints" in inputs else None
    result = with_bands(result, inputs["long_range"].value, qpoints, inputs["tolerance"].value)
    verdict = {key: result["phonons"][key] for key in ("qmesh", "long_range", "sound", "instability")}
    return result_nodes(result) | verdict_nodes(verdict, plot_study(result)) | _spectrum_nodes(result)


def _spectrum_nodes(result: Result) -> dict[str, orm.Data]:
    found, spectrum = result["phonon_bands"], result["phonon_density_of_states"]
    bands, states = orm.BandsData(), orm.XyData()
    bands.set_cell_from_structure(to_structure(result_crystal(result)))
    bands.set_kpoints(found["qpoints"], labels=[tuple(label) for label in found.get("labels", ())] or None)
    bands.set_bands(np.array(found["frequencies"]), units=found["unit"])
    states.set_x(np.array(spectrum["frequencies"]), "frequency", spectrum["unit"])
    states.set_y(np.array(spectrum["states"]), "density of states", f"1/{spectrum['unit']}")
    for node in (bands, states):
        node.base.attributes.set("format_version", NODE_FORMAT_VERSION)
    return {"bands": bands, "density_of_states": states}


def validate_qmesh(qmesh: orm.List, _: Any) -> str | None:
    try:
        check_qmesh(qmesh.get_list())
    except InputError as error:
        return str(error)
    return None


def validate_long_range(order: orm.Str, _: Any) -> str | None:
    return None if order.value in ORDERS else f"must be one of {', '.join(ORDERS)}, not {order.value!r}"


def validate_qpoints(qpoints: orm.List, _: Any) -> str | None:
    def is_vector(entry: Any) -> bool:
        numbers = isinstance(entry, list | tuple) and all(isinstance(x, int | float) for x in entry)
        return numbers and len(entry) == 3 and all(map(math.isfinite, entry))

    return None if len(qpoints) and all(map(is_vector, qpoints)) else "must list q-points of three finite numbers each"
