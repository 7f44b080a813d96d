"""What all workflows on one crystal share: their inputs, the preparation of the cell, the stages and cleaning."""

from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, WorkChain, calcfunction, if_
from aiida.plugins import WorkflowFactory

from ..calculations.cells import follow_relaxation, prepare_cells, record_relaxation
from ..calculations.folders import release_folders
from ..calculations.nodes import read_pseudos
from ..calculations.ports import (
    STATUS_OF_KIND,
    define_crystal_inputs,
    define_exit_codes,
    positive_node,
    scheduler_options,
    validate_pseudos,
)
from ..calculations.stages import StageCalculation
from ..convergence.ladders import stress_cutoff
from ..convergence.protocols import DEFAULT_PROTOCOL, DESCRIPTIONS, load_protocol
from ..engine.errors import InputError
from ..engine.settings import Settings
from ..io.choices import Choices
from ..io.plan import Plan, make_plan
from ..io.stored import pseudo_node
from ..io.structures import prepare_structure
from ..io.structures.nodes import pseudos_by_element, to_crystal, to_structure
from ..properties.relaxation import CellConditions, check_relaxation
from .overrides import apply_overrides, split_overrides
from .stage import STAGE_WORKCHAINS

SWITCHES = {
    "reduce": "Compute a primitive cell. The k-mesh and the grid of `settings` then refer to that cell.",
    "relax": "Relax the positions and the cell first, with `longwave.relax`.",
    "clean_workdir": "At the end remove the folders of this workflow's jobs, with their wavefunctions.",
    "disable_cache": "Run every job, even one that has been run before.",
}
TOLERANCES = {"force_tolerance": "force that may remain, in Ha/bohr", "stress_tolerance": "stress, in GPa"}


class CrystalWorkChain(WorkChain):
    """A subclass begins its outline with `*cls.preparation()`, and then computes `ctx.cell`."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        define_crystal_inputs(spec)
        spec.input(
            "options",
            valid_type=orm.Dict,
            required=False,
            validator=validate_options,
            help="The `metadata.options` of every job.",
        )
        for name, text in SWITCHES.items():
            spec.input(name, valid_type=orm.Bool, default=lambda: orm.Bool(False), help=text)
        spec.input_namespace("relaxation", required=False, populate_defaults=False, help="For `relax`.")
        define_relaxation_inputs(spec, "relaxation.")
        spec.input(
            "relaxation.keep_cutoff",
            valid_type=orm.Bool,
            required=False,
            help="Relax at the cutoff of `settings`, even where that adds a Pulay stress.",
        )
        spec.inputs.validator = validate_pseudos
        define_exit_codes(spec)

    @classmethod
    def get_available_protocols(cls) -> dict[str, dict[str, str]]:
        return {name: {"description": text} for name, text in DESCRIPTIONS.items()}

    @classmethod
    def get_default_protocol(cls) -> str:
        return DEFAULT_PROTOCOL

    @classmethod
    def get_builder_from_protocol(
        cls,
        code: orm.AbstractCode | str | int,
        structure: Any,
        protocol: str | None = None,
        overrides: Mapping[str, Any] | None = None,
        **choices: Any,
    ) -> ProcessBuilder:
        """A builder that is ready to submit. `structure` and `choices` are those of `aiida_longwave.compute`.

        `overrides` is merged into the inputs last, as in `{"settings": {"ecut": 20}, "relaxation": {"max_steps": 9}}`.
        """
        choices, rest = split_overrides(overrides or {}, choices)
        plan = make_plan(structure, Choices(protocol=protocol or DEFAULT_PROTOCOL, **choices))
        builder = cls.get_builder_from_plan(code if isinstance(code, orm.AbstractCode) else orm.load_code(code), plan)
        apply_overrides(builder, rest)
        return builder

    @classmethod
    def get_builder_from_plan(cls, code: orm.AbstractCode, plan: Plan) -> ProcessBuilder:
        builder: Any = cls.get_builder()
        builder.code = code
        builder.structure = to_structure(plan.crystal) if plan.node is None else plan.node
        if plan.node is None:
            builder.structure.label = plan.name[:255]
        builder.pseudos = {symbol: pseudo_node(symbol, file) for symbol, file in plan.files.items()}
        builder.settings = orm.Dict(plan.settings.to_dict())
        builder.options = orm.Dict(job_options(code, plan.choices))
        builder.reduce = orm.Bool(plan.choices.reduce)
        builder.relax = orm.Bool(plan.choices.relax)
        check_relaxation(plan.crystal, plan.choices.relax, plan.choices.pressure, plan.choices.fix)
        conditions = {name: value for name in ("pressure", "fix") if (value := getattr(plan.choices, name))}
        builder.get("relaxation", builder).update(load_protocol(plan.choices.protocol, "relax") | conditions)
        if plan.choices.from_input and plan.choices.relax and plan.choices.ecut and "relaxation" in builder:
            builder.relaxation.keep_cutoff = orm.Bool(True)  # so that the cell is the one that the program would find
        builder.clean_workdir = orm.Bool(plan.choices.clean)
        builder.disable_cache = orm.Bool(not plan.choices.cache)
        builder.metadata.label = plan.name[:255]
        return builder

    @classmethod
    def preparation(cls) -> tuple[Any, ...]:
        return cls.prepare_cell, if_(cls.should_relax)(cls.run_relaxation, cls.inspect_relaxation)

    @property
    def pseudos(self) -> dict[str, orm.SinglefileData]:
        """By element, whatever keys the input has."""
        return pseudos_by_element(self.inputs.structure, self.inputs.pseudos)

    def prepare_cell(self) -> ExitCode | None:
        try:
            prepare_structure(to_crystal(self.inputs.structure), self.inputs.reduce.value)
            self.check_relaxation()
        except InputError as error:  # a calcfunction could only except
            return ExitCode(STATUS_OF_KIND[error.kind], str(error))
        self.ctx.update(prepare_cells(self.inputs.structure, self.inputs.reduce, **_called("prepare_cells")))
        return None

    def check_relaxation(self) -> None:
        given = self.inputs.get("relaxation", {})
        if self.should_relax():
            cell_conditions(self.inputs.structure, given)
        elif unused := [name for name in ("pressure", "fix") if name in given]:
            raise InputError(f"relaxation.{unused[0]} acts on a relaxation: set `relax` too")

    def should_relax(self) -> bool:
        return self.inputs.relax.value

    def run_relaxation(self) -> None:
        relax: Any = WorkflowFactory("longwave.relax")
        inputs = self.child_inputs(**self.inputs.get("relaxation", {}), **_called("relax"))
        settings, given = Settings.from_dict(self.inputs.settings.get_dict()), self.inputs.get("relaxation", {})
        tolerance = float(given.get("stress_tolerance", load_protocol(DEFAULT_PROTOCOL, "relax")["stress_tolerance"]))
        ecut = stress_cutoff(to_crystal(self.ctx.cell), read_pseudos(self.pseudos), max(2 * tolerance, 0.02))
        if held_part(given) == "plane":
            inputs["substrate"] = self.ctx.input_cell
        is_low = ecut > settings.ecut and not cell_conditions(self.ctx.input_cell, given).rigid
        if inputs.pop("keep_cutoff", False) and is_low:
            self.report(
                f"relaxing at {settings.ecut:g} Ha as asked, though only {ecut:g} Ha would avoid a Pulay stress"
            )
        elif is_low:
            self.report(f"relaxing at {ecut:g} Ha, since {settings.ecut:g} Ha would add a Pulay stress")
            inputs["settings"] = changed_settings(self.inputs.settings, orm.Dict({"ecut": ecut, "fft_grid": None}))
        self.to_context(relaxation=self.submit(relax, **inputs))

    def inspect_relaxation(self) -> ExitCode | None:
        ctx = self.ctx
        if failure := self.failure_of(ctx.relaxation):
            return failure
        relaxed = ctx.relaxation.outputs.structure
        ctx.input_cell = follow_relaxation(ctx.input_cell, ctx.cell, relaxed, ctx.cells, **_called("follow_relaxation"))
        ctx.cell = relaxed
        ctx.cells = record_relaxation(ctx.cells, ctx.relaxation.outputs.verdict, **_called("record_relaxation"))
        return None

    def child_inputs(self, **overrides: Any) -> dict[str, Any]:
        """The inputs of another CrystalWorkChain on the prepared cell."""
        names = ("code", "settings", "options", "disable_cache")
        inputs = {name: self.inputs[name] for name in names if name in self.inputs}
        cell = self.ctx.get("cell", self.inputs.structure)
        return inputs | {"structure": cell, "pseudos": self.pseudos} | overrides

    def submit_stage(
        self,
        stage: str,
        parameters: Mapping[str, Any] | orm.Dict | None = None,
        parents: Mapping[str, orm.ProcessNode] | None = None,
        structure: orm.StructureData | None = None,
        settings: orm.Dict | None = None,
        label: str | None = None,
        arrays: Mapping[str, orm.ArrayData] | None = None,
    ) -> orm.ProcessNode:
        """Submit the restarting WorkChain of one stage. `parents` holds the finished ones of earlier stages."""
        job = self.child_inputs()
        options = scheduler_options(job["code"], job.pop("options").get_dict() if "options" in job else {})
        job["metadata"] = {"options": options, "disable_cache": job.pop("disable_cache").value}
        if isinstance(parameters, Mapping):
            parameters = orm.Dict(dict(parameters)) if parameters else None
        folders = {name: node.outputs.remote_folder for name, node in (parents or {}).items()} or None
        given = {"parameters": parameters, "parents": folders, "structure": structure, "settings": settings}
        job |= {name: value for name, value in (given | {"arrays": arrays}).items() if value is not None}
        return self.submit(STAGE_WORKCHAINS[stage], job=job, **_called(label or stage))

    def failure_of(self, child: orm.ProcessNode) -> ExitCode | None:
        """The child's own exit code and message, so that the cause reaches the top."""
        if child.is_finished_ok:
            return None
        if child.exit_status:
            return ExitCode(child.exit_status, child.exit_message)
        cause = child.exception or "it was killed"
        return ExitCode(STATUS_OF_KIND["FAILED"], f"{child.process_label} {child.pk} did not finish: {cause}")

    def on_terminated(self) -> None:
        super().on_terminated()
        release_folders(self.node, clean=self.inputs.clean_workdir.value)


@calcfunction
def changed_settings(settings: orm.Dict, changes: orm.Dict) -> orm.Dict:
    """The settings with another cutoff or mesh."""
    return orm.Dict(settings.get_dict() | changes.get_dict())


def define_relaxation_inputs(spec: Any, prefix: str = "") -> None:
    for name, text in TOLERANCES.items():
        spec.input(
            prefix + name,
            valid_type=orm.Float,
            default=lambda name=name: orm.Float(load_protocol(DEFAULT_PROTOCOL, "relax")[name]),
            validator=positive_node,
            help=f"The largest component of {text}.",
        )
    spec.input(f"{prefix}max_steps", valid_type=orm.Int, default=lambda: orm.Int(50), validator=positive_node)
    spec.input(f"{prefix}fixed_cell", valid_type=orm.Bool, default=lambda: orm.Bool(False), help="As `fix` = cell.")
    spec.input(f"{prefix}pressure", valid_type=(orm.Float, orm.Int), required=False, help="In GPa. Default: 0.")
    spec.input(
        f"{prefix}fix",
        valid_type=orm.Str,
        required=False,
        help="Hold the whole `cell`, or the `plane` of the structure's first two vectors.",
    )


def held_part(inputs: Mapping[str, Any]) -> str | None:
    """Of the cell, by the inputs of a relaxation."""
    fix = inputs["fix"].value if "fix" in inputs else None
    if inputs.get("fixed_cell") and fix not in (None, "cell"):
        raise InputError(f"fixed_cell holds the whole cell, and fix is {fix!r}: give one of them")
    return "cell" if inputs.get("fixed_cell") else fix


def cell_conditions(structure: orm.StructureData, inputs: Mapping[str, Any]) -> CellConditions:
    pressure = inputs["pressure"].value if "pressure" in inputs else None
    return CellConditions.of(to_crystal(inputs.get("substrate", structure)), pressure, held_part(inputs))


def job_options(code: orm.AbstractCode, choices: Choices) -> dict[str, Any]:
    given = {name: value for name in ("threads", "kernels") if (value := getattr(choices, name)) is not None}
    return scheduler_options(code, {**choices.options, **given})


def validate_options(options: orm.Dict, _: Any) -> str | None:
    ports: Any = StageCalculation.spec().inputs.get_port("metadata.options")
    error = ports.validate(ports.pre_process(options.get_dict()))
    return None if error is None else str(error)


def _called(label: str) -> dict[str, Any]:
    return {"metadata": {"call_link_label": label}}
