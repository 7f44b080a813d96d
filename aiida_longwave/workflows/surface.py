"""`longwave.surface`: the flexovoltage across a whole plate, bulk plus surface, for each termination of a plane."""

from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, calcfunction, while_

from ..calculations.nodes import NODE_FORMAT_VERSION, read_arrays, read_pseudos
from ..calculations.ports import STATUS_OF_KIND, positive_node
from ..calculations.results import result_from_outputs, result_nodes
from ..convergence.protocols import DEFAULT_PROTOCOL, load_protocol
from ..engine.errors import InputError, NoGap
from ..io.bending import DEFAULT_PLANE, NEEDS, Orientation, with_bending
from ..io.plan import Plan
from ..io.structures.nodes import to_crystal, to_structure
from ..io.surfaces import Surface, none_left, sort_terminations
from .dispersion import DispersionWorkChain, accuracy_input
from .relax import RelaxWorkChain
from .study import StudyWorkChain, result_for_input, verdict_nodes

FROM_PROTOCOL = {
    "tolerance": "In V: by how much the voltage may change with the thickness, the relaxation's error included.",
    "kpoint_spacing": "Of the slabs, in 1/Å with the factor 2π. Their mesh is never made finer than the bulk's.",
}
OPTIONAL = {
    "along": (orm.List, "The direction that is bent. Default: the conventional cell's shortest vector in the plane."),
    "terminations": (orm.List, "The names of those to compute, such as TiO2. Default: all."),
    "permittivity": (orm.Float, "A measured one, along the normal, which turns each voltage into nC/m."),
    "slab_ecut": (orm.Float, "In Hartree. Default: the bulk's."),
    "force_tolerance": (orm.Float, "Of the slabs, in Ha/bohr. Default: what `tolerance` needs."),
}


class SurfaceWorkChain(StudyWorkChain):
    """One run of `longwave.dispersion`, then two of `longwave.relax` for each termination and thickness.

    A polar or metallic termination is refused with its cause, and the others go on.
    """

    protocol_file = "surface"

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.expose_inputs(DispersionWorkChain, include=["accuracy"])
        spec.input(
            "plane",
            valid_type=orm.List,
            default=lambda: orm.List(list(DEFAULT_PLANE)),
            help="Miller indices in the standard conventional cell.",
        )
        for name, (kind, text) in OPTIONAL.items():
            validator = positive_node if kind is orm.Float else None
            spec.input(name, valid_type=kind, required=False, validator=validator, help=text)
        for name, text in FROM_PROTOCOL.items():
            spec.input(
                name,
                valid_type=orm.Float,
                default=lambda name=name: orm.Float(load_protocol(DEFAULT_PROTOCOL, cls.protocol_file)[name]),
                validator=positive_node,
                help=text,
            )
        spec.input("max_thicknesses", valid_type=orm.Int, default=lambda: orm.Int(5), validator=positive_node)
        spec.outline(
            *cls.preparation(),
            cls.plan,
            cls.run_dispersion,
            cls.inspect_dispersion,
            while_(cls.has_open_termination)(cls.relax_slabs, cls.inspect_slabs),
            cls.conclude,
        )
        spec.exit_code(
            530,
            "ERROR_NOT_THICK_ENOUGH",
            message="The voltage with {names} at the surface does not hold to {tolerance:g} V in the thickest slab.",
        )

    @classmethod
    def get_builder_from_plan(cls, code: orm.AbstractCode, plan: Plan) -> ProcessBuilder:
        builder: Any = super().get_builder_from_plan(code, plan)
        builder.update(load_protocol(plan.choices.protocol, cls.protocol_file) | accuracy_input(plan))
        return builder

    def plan(self) -> ExitCode | None:
        ctx, cell = self.ctx, to_crystal(self.ctx.cell)
        given = {name: self.inputs[name].get_list() for name in ("along", "terminations") if name in self.inputs}
        try:
            orientation = Orientation.of(cell, self.inputs.plane.get_list(), given.get("along"))
            found, ctx.refused = sort_terminations(cell, orientation, given.get("terminations"))
        except InputError as error:
            return ExitCode(STATUS_OF_KIND[error.kind], str(error))
        pseudos = read_pseudos(self.pseudos)
        for name, termination in found.items():
            if round(sum(pseudos[symbol].valence for symbol in termination.slab(termination.thinnest).symbols)) % 2:
                ctx.refused[name] = "it is metallic: its slab has an odd number of electrons"
        ctx.names = [name for name in found if name not in ctx.refused]
        ctx.orientation = {"plane": orientation.plane, "along": orientation.along}
        ctx.open, ctx.slabs, ctx.failures = list(ctx.names), {name: [] for name in ctx.names}, {}
        for name, cause in ctx.refused.items():
            self.report(f"the termination {name} is refused, since {cause}")
        return None if ctx.names else self.all_metallic()

    def all_metallic(self) -> ExitCode:
        return ExitCode(STATUS_OF_KIND[NoGap.kind], none_left(self.ctx.orientation["plane"], self.ctx.refused))

    def run_dispersion(self) -> None:
        asked = self.inputs.properties.get_list() if "properties" in self.inputs else []
        properties = orm.List(list(dict.fromkeys([*NEEDS, *asked])))
        self.to_context(dispersion=self.submit_dispersion("dispersion", properties=properties))

    def inspect_dispersion(self) -> ExitCode | None:
        return self.failure_of(self.ctx.dispersion)

    def has_open_termination(self) -> bool:
        return bool(self.ctx.open)

    def surface_inputs(self, name: str) -> dict[str, Any]:
        """What `_surface` needs."""
        bulk = {key: self.ctx.dispersion.outputs[key] for key in ("summary", "tensors")}
        choice = orm.Dict(self.ctx.orientation | {"name": name})
        return bulk | {"surface": choice} | {f"slab_{i:04}": slab for i, slab in enumerate(self.ctx.slabs[name])}

    def running(self) -> dict[str, str]:
        """The label of the next slab, for each termination whose turn it is: the thinnest go first."""
        names = sorted(self.ctx.open, key=lambda name: len(self.ctx.slabs[name]) // 2)
        names = names[: self.inputs.max_concurrent.value]
        return {name: f"termination_{self.ctx.names.index(name)}_slab_{len(self.ctx.slabs[name])}" for name in names}

    def relax_slabs(self) -> None:
        choices = {key: self.inputs[key] for key in ("kpoint_spacing", "slab_ecut", "tolerance") if key in self.inputs}
        for name, label in self.running().items():
            slab = cut_slab(**self.surface_inputs(name), **choices)
            state = "compressed" if len(self.ctx.slabs[name]) % 2 else "stretched"
            self.report(f"termination {name}: relaxing a {state} slab of {len(slab['structure'].sites)} atoms")
            inputs = self.child_inputs(**slab, fix=orm.Str("cell"))
            inputs["force_tolerance"] = self.inputs.get("force_tolerance", slab["force_tolerance"])
            self.to_context(**{label: self.submit(RelaxWorkChain, **inputs, metadata={"call_link_label": label})})

    def inspect_slabs(self) -> None:
        ctx = self.ctx
        for name, label in self.running().items():
            if failure := self.failure_of(ctx[label]):
                if failure.status == STATUS_OF_KIND[NoGap.kind]:
                    ctx.refused[name] = f"it is metallic: in its slab {str(failure.message).partition('. ')[0]}"
                else:
                    ctx.failures[name] = [failure.status, f"A slab with {name} at its surface: {failure.message}"]
                ctx.open.remove(name)
                continue
            ctx.slabs[name].append(measure_slab(**self.surface_inputs(name), **_steps_of(ctx[label])))
            if len(ctx.slabs[name]) % 2 == 0:
                history = (surface := _surface(self.surface_inputs(name))).history()
                self.report(f"termination {name}: {history[-1]['phi']:.3f} V at {history[-1]['thickness']:.1f} Å")
                if surface.holds(self.inputs.tolerance.value) or len(history) >= self.inputs.max_thicknesses.value:
                    ctx.open.remove(name)

    def conclude(self) -> ExitCode | None:
        ctx = self.ctx
        unfinished = {name: message for name, (_, message) in ctx.failures.items() if len(ctx.slabs[name]) < 2}
        kept = [name for name in ctx.names if name not in ctx.refused | unfinished]
        inputs = {key: self.ctx.dispersion.outputs[key] for key in ("summary", "tensors")}
        inputs |= {key: self.inputs[key] for key in ("permittivity",) if key in self.inputs}
        inputs["surfaces"] = {f"termination_{i:04}": self.surface_inputs(name) for i, name in enumerate(kept)}
        outcome = orm.Dict(ctx.orientation | {"refused": list(map(list, (ctx.refused | unfinished).items()))})
        surfaces = self.conclude_with(judge_surfaces, outcome=outcome, **inputs)["surfaces"]
        if ctx.failures:
            return ExitCode(*next(iter(ctx.failures.values())))
        if missed := [surface["termination"] for surface in surfaces if not surface["converged"]]:
            tolerance = self.inputs.tolerance.value
            return self.exit_codes.ERROR_NOT_THICK_ENOUGH.format(names=" or ".join(missed), tolerance=tolerance)
        return None if surfaces else self.all_metallic()


def _steps_of(relaxation: orm.ProcessNode) -> dict[str, Any]:
    """The input and the outputs of each of its ground states."""
    calls = relaxation.base.links.get_outgoing(orm.WorkflowNode, link_label_filter="step_%").all()
    steps: dict[str, Any] = {call.link_label: call.node for call in calls}
    return {
        "steps": {
            label: {"structure": step.inputs.job.structure, **{k: step.outputs[k] for k in ("tensors", "diagnostics")}}
            for label, step in steps.items()
        },
        "settings": relaxation.inputs.settings,
    }


def _slabs(inputs: Mapping[str, Any]) -> list[dict[str, Any]]:
    return [inputs[label].get_dict() for label in sorted(inputs) if label.removeprefix("slab_").isdigit()]


def _surface(inputs: Mapping[str, Any]) -> Surface:
    bulk = result_from_outputs(inputs["summary"], inputs["tensors"])
    return Surface.of(bulk, **inputs["surface"].get_dict(), slabs=_slabs(inputs))


@calcfunction
def cut_slab(**inputs: Any) -> dict[str, orm.Data]:
    """The next slab of a termination, strained as a layer of the bent plate is, and its settings."""
    surface, ecut = _surface(inputs), inputs["slab_ecut"].value if "slab_ecut" in inputs else None
    return {
        "structure": to_structure(surface.next_slab()),
        "settings": orm.Dict(surface.settings(inputs["kpoint_spacing"].value, ecut)),
        "force_tolerance": orm.Float(surface.force_tolerance(inputs["tolerance"].value)),
    }


@calcfunction
def measure_slab(**inputs: Any) -> orm.Dict:
    """The vacuum level of a relaxed slab, and how far its atoms have moved."""
    steps = [inputs["steps"][label] for label in sorted(inputs["steps"])]
    found = _surface(inputs).measure([(to_crystal(s["structure"]), read_arrays(s["tensors"])) for s in steps])
    found["settings"] = {key: inputs["settings"][key] for key in ("ecut", "kmesh", "kshifts")}
    found["cpu_seconds"] = sum(step["diagnostics"].get("cpu_seconds", 0.0) for step in steps)
    return orm.Dict(found | {"format_version": NODE_FORMAT_VERSION})


@calcfunction
def judge_surfaces(summary: orm.Dict, tensors: orm.ArrayData, outcome: orm.Dict, **inputs: Any) -> dict[str, Any]:
    """The bulk's result, with the coefficients of the plate and the beam, and the voltage of each termination."""
    from ..reports.bending import plot_bending

    result, tolerance = result_for_input(summary, tensors, inputs), inputs["tolerance"].value
    surfaces = [
        _surface(given).verdict(tolerance)
        | {"tolerance": tolerance, "settings": _slabs(given)[0]["settings"]}
        | {"cpu_seconds": sum(slab["cpu_seconds"] for slab in _slabs(given))}
        for _, given in sorted(inputs.get("surfaces", {}).items())
    ]
    if not all(surface["converged"] for surface in surfaces) and "unconverged" not in result["diagnostics"]["quality"]:
        result["diagnostics"]["quality"].append("unconverged")
    refused = [{"termination": name, "cause": cause} for name, cause in outcome["refused"]]
    result["bending"] = outcome.get_dict() | {"surfaces": surfaces, "refused": refused}
    result = with_bending(result, permittivity=inputs["permittivity"].value if "permittivity" in inputs else None)
    return result_nodes(result) | verdict_nodes(result["bending"], plot_bending(result))
