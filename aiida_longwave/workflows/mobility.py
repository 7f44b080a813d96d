"""`longwave.mobility`: the phonon-limited mobility of electrons and holes."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from aiida import orm
from aiida.common import LinkType
from aiida.engine import ExitCode, ProcessBuilder, calcfunction, while_

from ..calculations.nodes import read_arrays, to_arrays
from ..calculations.ports import STATUS_OF_KIND, positive_node
from ..calculations.qpoints import in_jobs, parameters_for, tensors_by_point
from ..calculations.results import result_from_outputs, result_nodes
from ..convergence.mobility import LATTICE, MobilityChoices, MobilityJob, MobilityStep
from ..convergence.protocols import DEFAULT_PROTOCOL, load_protocol
from ..engine.errors import InputError
from ..io.mobility import lattice_arrays, step_after, with_mobility
from ..io.phonons import properties_for
from ..io.plan import Plan
from ..io.structures.nodes import to_crystal
from .dispersion import DispersionWorkChain, accuracy_input
from .study import StudyWorkChain, result_for_input, verdict_nodes

_CHOICES = [field.name for field in fields(MobilityChoices)]
_OPTIONAL = {
    "carriers": (orm.List, "`electrons`, `holes` or both, which is the default."),
    "temperatures": (orm.List, "In K. Default: 300."),
    "long_range": (orm.Str, "`quadrupole`, the default, or `dipole`."),
    "sound_constraints": (orm.Bool, "Hold long acoustic waves to the response to strain. Default: true."),
    "qmesh": (orm.List, "Centred on Γ, in the computed cell. Default: from `qpoint_spacing`, and raised."),
    "fine_mesh": (orm.List, "For k and q, centred on Γ, in the computed cell. Default: raised as far as is needed."),
    "window": (orm.Float, "From the band edge, in eV. Default: from the temperatures and the phonons."),
}
_FROM_PROTOCOL = {
    "qpoint_spacing": (orm.Float, "In 1/Å, with the factor 2π."),
    "pairs": (orm.Int, "Couplings computed on a fine mesh: at least so many, and so many for each 300 states."),
    "most_states": (orm.Int, "No fine mesh with more states in the window is tried."),
}


class MobilityWorkChain(StudyWorkChain):
    """One run of `longwave.dispersion`, and then the jobs `phonon`, `valleys` and `scattering` of the search.

    A mobility that misses the `tolerance` on the last meshes has a warning, and is no failure.
    """

    protocol_file = "mobility"

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.expose_inputs(DispersionWorkChain, include=["accuracy"])
        for name, (kind, text) in _OPTIONAL.items():
            spec.input(name, valid_type=kind, required=False, help=text)
        for name, (kind, text) in _FROM_PROTOCOL.items():

            def default(name: str = name, kind: Any = kind) -> orm.Data:
                return kind(load_protocol(DEFAULT_PROTOCOL, "mobility")[name])

            spec.input(name, valid_type=kind, default=default, validator=positive_node, help=text)
        spec.inputs["tolerance"].help = "On the error of a mobility, over its largest principal value."
        spec.outline(
            *cls.preparation(),
            cls.run_dispersion,
            cls.inspect_step,
            while_(cls.has_next_step)(cls.run_step, cls.inspect_step),
            cls.conclude,
        )

    @classmethod
    def get_builder_from_plan(cls, code: orm.AbstractCode, plan: Plan) -> ProcessBuilder:
        MobilityChoices.of(plan.choices.protocol).check(plan.structure.computed)
        builder: Any = super().get_builder_from_plan(code, plan)
        builder.update({name: load_protocol(plan.choices.protocol, "mobility")[name] for name in _FROM_PROTOCOL})
        builder.update(accuracy_input(plan))
        return builder

    @classmethod
    def get_builder_from_phonons(cls, phonons: Any) -> ProcessBuilder:
        """With the settings and the q-mesh of a finished `longwave.phonons`, whose jobs the cache then gives."""
        kind = phonons.process_type or ""
        if not kind.endswith(("longwave.phonons", "longwave.mobility")) or not phonons.is_finished_ok:
            raise InputError(f"node {phonons.pk} is no finished run of `phonons` or `mobility`")
        builder: Any = cls.get_builder()
        given = phonons.base.links.get_incoming().nested()
        own = (*_CHOICES, "disable_cache") if kind.endswith("phonons") else ("disable_cache",)
        builder.update({name: given[name] for name in given if name in cls.spec().inputs and name not in own})
        if (qmesh := phonons.outputs.verdict.get("qmesh")) and max(qmesh) > 1:
            builder.qmesh = qmesh
        builder.metadata.label = phonons.label
        return builder

    def run_dispersion(self) -> ExitCode | None:
        cell = to_crystal(self.ctx.cell)
        try:
            _choices(self.inputs).check(cell)
        except InputError as error:
            return ExitCode(STATUS_OF_KIND[error.kind], str(error))
        asked = self.inputs.properties.get_list() if "properties" in self.inputs else None
        # The keys of the search's jobs and the tensors of each; and for each label in the context, the keys it serves.
        self.ctx.job_keys, self.ctx.tensors, self.ctx.running = [], {}, {"dispersion": []}
        self.to_context(
            dispersion=self.submit_dispersion("dispersion", properties=orm.List(properties_for(cell, asked)))
        )
        return None

    def inspect_step(self) -> ExitCode | None:
        """Also finds the next step, since that may refuse the crystal."""
        ctx = self.ctx
        for label, keys in ctx.running.items():
            if failure := self.failure_of(ctx[label]):
                return failure
            if keys:
                ctx.tensors.update(zip(map(self.label_of, keys), tensors_by_point(ctx[label]), strict=True))
        result = result_from_outputs(ctx.dispersion.outputs.summary, ctx.dispersion.outputs.tensors)
        done = {key: read_arrays(ctx.tensors[self.label_of(key)]) for key in ctx.job_keys}
        try:
            step = step_after(result, _choices(self.inputs), done)
        except InputError as error:
            return ExitCode(STATUS_OF_KIND[error.kind], str(error))
        ctx.step = []
        if isinstance(step, MobilityStep):
            self.report(step.announcement)
            groups = in_jobs(result, step.among, step.jobs) if step.jobs[0].stage == "phonon" else [step.jobs]
            ctx.step = list(map(_planned, groups[: self.inputs.max_concurrent.value]))
        return None

    def has_next_step(self) -> bool:
        return bool(self.ctx.step)

    def run_step(self) -> None:
        ctx, result = self.ctx, self.ctx.dispersion.outputs
        at_gamma = result.summary.creator.inputs.tensors
        ground, response = _stage_of(at_gamma.ground_state), _stage_of(at_gamma.response)
        cell, settings = ground.inputs.job.structure, ground.inputs.job.settings  # the run may have chosen them
        ctx.running = {}
        for keys, stage, options, parent_keys in ctx.step:
            ctx.job_keys += [key for key in keys if key not in ctx.job_keys]
            label, labels = self.label_of(keys[0]), {name: self.label_of(key) for name, key in parent_keys.items()}
            arrays: Any = {name: ctx.tensors[parent] for name, parent in labels.items() if name != "valleys"}
            if stage == LATTICE:
                given = result.summary, result.tensors, at_gamma.long_wave, orm.Dict(options)
                ctx.tensors[label] = prepare_lattice(*given, **arrays, metadata={"call_link_label": label})
                continue
            parents = {"ground_state": ground} | ({} if stage == "phonon" else {"response": response})
            if "valleys" in labels:
                parents["valleys"] = ctx[labels["valleys"]]
            ctx.running[label] = keys
            self.to_context(
                **{label: self.submit_stage(stage, options, parents, cell, settings, label, arrays or None)}
            )

    def label_of(self, key: str) -> str:
        return f"job_{self.ctx.job_keys.index(key):03}"

    def conclude(self) -> None:
        inputs = {name: self.inputs[name] for name in _CHOICES if name in self.inputs and name != "tolerance"}
        inputs |= {name: self.ctx.dispersion.outputs[name] for name in ("summary", "tensors")}
        self.conclude_with(judge_mobility, keys=orm.List(self.ctx.job_keys), **inputs, **self.ctx.tensors)


def _stage_of(tensors: orm.ArrayData) -> Any:
    return tensors.base.links.get_incoming(link_type=LinkType.RETURN).all_nodes()[0]


def _planned(group: list[MobilityJob]) -> list[Any]:
    """One job of AiiDA's, in plain types, which a checkpoint can hold. Only phonons share one."""
    stage, options, parents = group[0]
    options = parameters_for([job.options["qpoint"] for job in group]) if stage == "phonon" else options
    return [[job.key for job in group], stage, options, {name: parent.key for name, parent in parents.items()}]


def _choices(inputs: Mapping[str, Any]) -> MobilityChoices:
    nodes = {name: inputs[name] for name in _CHOICES if name in inputs}
    return MobilityChoices(**{name: x.get_list() if isinstance(x, orm.List) else x.value for name, x in nodes.items()})


@calcfunction
def prepare_lattice(
    summary: orm.Dict, tensors: orm.ArrayData, long_wave: orm.ArrayData, options: orm.Dict, **phonons: Any
) -> orm.ArrayData:
    """The force constants and the multipoles of one q-mesh, as `longwave.scattering` takes them."""
    matrices = {name: read_arrays(node) for name, node in phonons.items()}
    result = result_from_outputs(summary, tensors)
    return to_arrays(lattice_arrays(result, read_arrays(long_wave), matrices, **options.get_dict()))


@calcfunction
def judge_mobility(summary: orm.Dict, tensors: orm.ArrayData, keys: orm.List, **inputs: Any) -> dict[str, Any]:
    """The mobilities with their error bars. `keys` say which job of the search each input is."""
    from ..reports.plots import plot_study

    done = {key: read_arrays(inputs[f"job_{index:03}"]) for index, key in enumerate(keys.get_list())}
    choices = _choices(inputs)
    result = with_mobility(result_for_input(summary, tensors, inputs), choices, done)
    kept = ("iterative", "uncertainty", "converged", "qmesh", "fine_mesh", "window")
    verdict = {name: {key: result["mobility"][name][key] for key in kept} for name in choices.carriers}
    return result_nodes(result) | verdict_nodes(verdict | {"temperatures": choices.temperatures}, plot_study(result))
