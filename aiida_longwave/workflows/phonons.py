"""`longwave.phonons`: phonon bands from a q-mesh, with dipole and quadrupole forces at long range."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import fields
from itertools import groupby
from typing import Any

import numpy as np
from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, calcfunction, while_

from ..calculations.nodes import NODE_FORMAT_VERSION
from ..calculations.ports import STATUS_OF_KIND, positive_node, refusal
from ..calculations.qpoints import in_jobs, parameters_for, tensors_by_point
from ..calculations.results import result_from_outputs, result_nodes
from ..convergence.protocols import DEFAULT_PROTOCOL, load_protocol
from ..convergence.qmesh import Computed, NextQpoints, PhononChoices, check_qmesh
from ..engine.errors import InputError
from ..engine.terms.multipoles import ORDERS
from ..io.phonons import properties_for, step_after, with_phonons
from ..io.plan import Plan
from ..io.result_file import Result, result_crystal
from ..io.structures.nodes import to_crystal, to_structure
from .base import changed_settings
from .dispersion import DispersionWorkChain, accuracy_input
from .study import StudyWorkChain, result_for_input, verdict_nodes

_CHOICES = [field.name for field in fields(PhononChoices)]
_SWITCHES = {
    "sound_constraints": (True, "Hold the slopes of the bands at Γ to the long-wave tensors."),
    "stability_only": (False, "Only look for an unstable phonon on the mesh, which is by default 2×2×2."),
}


class PhononsWorkChain(StudyWorkChain):
    """One run of `longwave.dispersion`, which also gives Γ, and a `longwave.phonon` for the q-points of the search.

    An instability, or bands that miss the `tolerance` on the last mesh, are quality marks and no failure.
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
            help="The mesh, centred on Γ, in the computed cell. Default: from `qpoint_spacing`, and raised.",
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
        for name, (default, text) in _SWITCHES.items():
            spec.input(name, valid_type=orm.Bool, default=lambda value=default: orm.Bool(value), help=text)
        spec.inputs["tolerance"].help = "On the error of the bands, over the highest frequency."
        spec.outline(
            *cls.preparation(),
            cls.plan,
            cls.run_dispersion,
            cls.inspect_dispersion,
            while_(cls.has_next_step)(cls.run_step, cls.inspect_step),
            cls.interpolate,
        )
        spec.output("bands", valid_type=orm.BandsData, help="The frequencies in cm^-1; negative where unstable.")
        spec.output("density_of_states", valid_type=orm.XyData, help="States of one cell per cm^-1; then by element.")

    @classmethod
    def get_builder_from_plan(cls, code: orm.AbstractCode, plan: Plan) -> ProcessBuilder:
        PhononChoices.of(plan.choices.protocol).meshes(plan.structure.computed)
        builder: Any = super().get_builder_from_plan(code, plan)
        builder.qpoint_spacing = orm.Float(load_protocol(plan.choices.protocol, cls.protocol_file)["qpoint_spacing"])
        builder.update(accuracy_input(plan))
        return builder

    def plan(self) -> ExitCode | None:
        try:
            _choices(self.inputs).meshes(to_crystal(self.ctx.cell))
        except InputError as error:
            return ExitCode(STATUS_OF_KIND[error.kind], str(error))
        # The cutoff and q of each phonon; the tensors of those that have ended; labels in the context.
        self.ctx.points, self.ctx.tensors, self.ctx.running = [], [], []
        return None

    def run_dispersion(self) -> None:
        asked = self.inputs.properties.get_list() if "properties" in self.inputs else None
        properties = properties_for(to_crystal(self.ctx.cell), asked, self.inputs.stability_only.value)
        inputs = {} if properties is None else {"properties": orm.List(properties)}
        self.to_context(dispersion=self.submit_dispersion("dispersion", **inputs))

    def inspect_dispersion(self) -> ExitCode | None:
        return self.failure_of(self.ctx.dispersion)

    def has_next_step(self) -> bool:
        outputs = self.ctx.dispersion.outputs
        result = result_from_outputs(outputs.summary, outputs.tensors)
        step = step_after(result, _choices(self.inputs), _computed(self.ctx.points, self.matrices()))
        if isinstance(step, NextQpoints):
            jobs = in_jobs(result, step.among, step.qpoints)[: self.inputs.max_concurrent.value]
            self.ctx.step = [step.ecut, jobs, step.announcement]
        return isinstance(step, NextQpoints)

    def run_step(self) -> None:
        """Some of the step's q-points; but first the ground state, if its cutoff is not the run's."""
        (ecut, jobs, announcement), ctx = self.ctx.step, self.ctx
        ground = ground_state_of(ctx.dispersion)
        cell, settings, children = ground.inputs.structure, ground.inputs.settings, {}
        self.report(announcement)
        if ecut != settings["ecut"]:
            if "higher_cutoff" not in ctx:
                ctx.higher_settings = changed_settings(settings, orm.Dict({"ecut": ecut, "fft_grid": None}))
                children["higher_cutoff"] = self.submit_stage("ground_state", None, None, cell, ctx.higher_settings)
            ground, settings = ctx.get("higher_cutoff"), ctx.higher_settings
        for qpoints in [] if children else jobs:
            label, parameters = _label(len(ctx.points)), parameters_for(qpoints)
            children[label] = self.submit_stage("phonon", parameters, {"ground_state": ground}, cell, settings, label)
            ctx.points += [[ecut, list(qpoint)] for qpoint in qpoints]
        ctx.running = list(children)
        self.to_context(**children)

    def inspect_step(self) -> ExitCode | None:
        for label in self.ctx.running:
            if failure := self.failure_of(self.ctx[label]):
                return failure
            if label != "higher_cutoff":
                self.ctx.tensors += tensors_by_point(self.ctx[label])
        return None

    def matrices(self) -> dict[str, orm.ArrayData]:
        return {_label(index): node for index, node in enumerate(self.ctx.tensors)}

    def interpolate(self) -> None:
        inputs = {name: self.inputs[name] for name in _CHOICES if name in self.inputs and name != "tolerance"}
        inputs |= {name: self.ctx.dispersion.outputs[name] for name in ("summary", "tensors")}
        self.conclude_with(interpolate_phonons, points=orm.List(self.ctx.points), **inputs, **self.matrices())


def ground_state_of(dispersion: orm.ProcessNode) -> Any:
    """The job that the result rests on, with its own cell and settings: the run may have chosen them itself."""
    return dispersion.outputs.summary.creator.inputs.tensors.ground_state.creator


def _label(index: int) -> str:
    return f"qpoint_{index:04}"


def _choices(inputs: Mapping[str, Any]) -> PhononChoices:
    nodes = {name: inputs[name] for name in _CHOICES if name in inputs}
    return PhononChoices(**{name: x.get_list() if isinstance(x, orm.List) else x.value for name, x in nodes.items()})


def _computed(points: Iterable[Any], nodes: Mapping[str, orm.ArrayData]) -> Computed:
    return {(ecut, tuple(q)): nodes[_label(i)].get_array("dynamical_matrix") for i, (ecut, q) in enumerate(points)}


@calcfunction
def plan_qmesh(cell: orm.StructureData, **choice: Any) -> orm.Dict:
    """The first mesh, and its irreducible points other than Γ. Stored nodes name this function, so it must load."""
    given = {name: x.get_list() if name == "qmesh" else x.value for name, x in choice.items()}
    mesh = PhononChoices.of(DEFAULT_PROTOCOL, **given).meshes(to_crystal(cell))[0]
    qpoints = mesh.to_cell(mesh.irreducible()[0][1:]).tolist()
    return orm.Dict({"format_version": NODE_FORMAT_VERSION, "qmesh": mesh.counts.tolist(), "qpoints": qpoints})


@calcfunction
def interpolate_phonons(summary: orm.Dict, tensors: orm.ArrayData, points: orm.List, **inputs: Any) -> dict[str, Any]:
    """The bands, their error bar and all that follows from them. `points` has the cutoff and the q of each matrix."""
    from ..reports.plots import plot_study

    result = with_phonons(result_for_input(summary, tensors, inputs), _choices(inputs), _computed(points, inputs))
    kept = ("qmesh", "long_range", "sound_constraints", "accuracy", "cutoff", "sound", "instability")
    verdict = {key: result["phonons"][key] for key in kept}
    return result_nodes(result) | verdict_nodes(verdict, plot_study(result)) | _spectrum_nodes(result)


def _spectrum_nodes(result: Result) -> dict[str, orm.Data]:
    found, spectrum = result["phonon_bands"], result["phonon_density_of_states"]
    bands, states = orm.BandsData(), orm.XyData()
    bands.set_cell_from_structure(to_structure(result_crystal(result)))
    # Where two segments meet, their corner comes twice and is named once.
    labels = [tuple(next(same)) for _, same in groupby(found.get("labels", ()), key=lambda label: label[1])]
    bands.set_kpoints(found["qpoints"], labels=labels or None)
    bands.set_bands(np.array(found["frequencies"]), units=found["unit"])
    states.set_x(np.array(spectrum["frequencies"]), "frequency", spectrum["unit"])
    curves = {"density of states": spectrum["states"], **spectrum["by_element"]}
    states.set_y(list(map(np.array, curves.values())), list(curves), [f"1/{spectrum['unit']}"] * len(curves))
    for node in (bands, states):
        node.base.attributes.set("format_version", NODE_FORMAT_VERSION)
    return {"bands": bands, "density_of_states": states}


def validate_qmesh(qmesh: orm.List, _: Any) -> str | None:
    return refusal(check_qmesh, qmesh.get_list())


def validate_long_range(order: orm.Str, _: Any) -> str | None:
    return None if order.value in ORDERS else f"must be one of {', '.join(ORDERS)}, not {order.value!r}"


def validate_qpoints(qpoints: orm.List, _: Any) -> str | None:
    def is_vector(entry: Any) -> bool:
        numbers = isinstance(entry, list | tuple) and all(isinstance(x, int | float) for x in entry)
        return numbers and len(entry) == 3 and all(map(math.isfinite, entry))

    return None if len(qpoints) and all(map(is_vector, qpoints)) else "must list q-points of three finite numbers each"
