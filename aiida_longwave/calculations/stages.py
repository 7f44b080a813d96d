"""One CalcJob for each stage of the engine. It writes job.json and links its parents' folders."""

import json
from collections.abc import Mapping
from contextlib import nullcontext
from math import ceil
from typing import Any, ClassVar

from aiida import orm
from aiida.common import CalcInfo, CodeInfo
from aiida.common.folders import Folder
from aiida.engine import CalcJob, CalcJobProcessSpec
from aiida.engine.processes.calcjobs.calcjob import validate_calc_job
from aiida.manage.caching import get_use_cache

from ..convergence.pilots import PILOT
from ..engine import NUMERICS_VERSION
from ..engine.execution.job import FORMAT_VERSION, JOB_FILE, RESULT_FILE, TENSORS_FILE
from ..engine.plan import FIELD, PERTURBATIONS
from ..engine.settings import Settings
from ..io.stored import wait_for_locks
from ..io.structures.nodes import pseudos_by_element, to_crystal
from .folders import KEY, TAKEN_OVER, cache_key, caching_by_default, reuse
from .job_ends import WatchingRunner
from .ports import define_crystal_inputs, define_exit_codes, positive_node, ranks_of, validate_pseudos

# The engine gets this share of the scheduler's time and memory; the rest covers starting up and a checkpoint.
USABLE_SHARE = 0.9


class StageCalculation(CalcJob):
    """A subclass names its stage and the stages that it reads, and checks its own parameters."""

    CACHE_VERSION = NUMERICS_VERSION

    stage: ClassVar[str]
    required_parents: ClassVar[tuple[str, ...]] = ()
    optional_parents: ClassVar[tuple[str, ...]] = ()
    default_parameters: ClassVar[dict[str, Any]] = {}
    keeps_wavefunctions: ClassVar[bool] = True

    @classmethod
    def define(cls, spec: CalcJobProcessSpec) -> None:  # type: ignore[override]
        super().define(spec)
        define_crystal_inputs(spec)
        known = ", ".join(cls.default_parameters) or "none"
        spec.input("parameters", valid_type=orm.Dict, required=False, help=f"The options of this stage: {known}.")
        for parent in cls.required_parents + cls.optional_parents:
            text, required = f"The `remote_folder` of a finished longwave.{parent}.", parent in cls.required_parents
            spec.input(f"parents.{parent}", valid_type=orm.RemoteData, required=required, help=text)
        spec.input("restart_folder", valid_type=orm.RemoteData, required=False, help="A stopped job to go on from.")
        for name, text in (
            ("threads", "Threads of each rank. Default: the cores that it may use."),
            ("memory_bytes", "Memory of each rank, past which wavefunctions stream through HDF5."),
        ):
            spec.input(f"metadata.options.{name}", valid_type=int, required=False, validator=positive_node, help=text)
        spec.input("metadata.options.kernels", valid_type=str, required=False, help="`compiled` or `plain`.")
        options: Any = spec.inputs.get_port("metadata.options")
        options["resources"].default = lambda: {"num_machines": 1, "num_mpiprocs_per_machine": 1}
        options["resources"].required = True
        options["parser_name"].default = "longwave.stage"
        options["input_filename"].default = JOB_FILE
        options["output_filename"].default = "engine.log"
        spec.inputs.validator = cls.validate_inputs

        spec.output("tensors", valid_type=orm.ArrayData, help="The stage's tensors: Cartesian, in atomic units.")
        spec.output("diagnostics", valid_type=orm.Dict, help="Iterations, timings and the versions that ran.")
        spec.default_output_node = "diagnostics"
        define_exit_codes(spec)

    @classmethod
    def validate_inputs(cls, inputs: Mapping[str, Any], namespace: Any) -> str | None:
        if message := validate_calc_job(inputs, namespace) or validate_pseudos(inputs):
            return message
        parameters = cls.parameters_of(inputs)
        if unknown := set(parameters) - set(cls.default_parameters):
            return f"unknown parameters of {cls.stage}: {', '.join(sorted(unknown))}"
        computer = inputs["code"].computer if "code" in inputs else None
        for name, folder in cls.linked_folders(inputs).items():
            if computer is not None and folder.computer.uuid != computer.uuid:
                return f"the folder `{name}` is on {folder.computer.label}, but the code is on {computer.label}"
        return cls.validate_parameters(parameters, inputs)

    @classmethod
    def validate_parameters(cls, parameters: dict[str, Any], inputs: Mapping[str, Any]) -> str | None:
        return None

    @classmethod
    def parameters_of(cls, inputs: Mapping[str, Any]) -> dict[str, Any]:
        return cls.default_parameters | (inputs["parameters"].get_dict() if "parameters" in inputs else {})

    @staticmethod
    def linked_folders(inputs: Mapping[str, Any]) -> dict[str, Any]:
        """By the name of their link in the job's folder."""
        folders = {f"parent_{stage}": folder for stage, folder in inputs.get("parents", {}).items()}
        return folders | ({"restart": inputs["restart_folder"]} if "restart_folder" in inputs else {})

    def __init__(self, inputs: Mapping[str, Any] | None = None, *arguments: Any, **keywords: Any) -> None:
        ports: Any = self.spec().inputs
        given = _copied(ports.serialize(inputs) or {})
        complete = ports.pre_process(_copied(given))
        metadata = complete["metadata"]
        self.extras: dict[str, Any] = {}
        self.has_twin = False
        if metadata["dry_run"]:
            given["metadata"]["disable_cache"] = True
        elif metadata["store_provenance"] and ports.validate(complete) is None:  # AiiDA reports what is invalid
            self.extras[KEY] = cache_key(type(self), complete)
            with caching_by_default():
                wanted = get_use_cache(identifier=self.build_process_type())
            if wanted and not metadata.get("disable_cache"):
                self.has_twin = reuse(type(self), given, self.extras)
        super().__init__(given, *arguments, **keywords)

    def on_create(self) -> None:
        with caching_by_default() if self.has_twin else nullcontext():
            super().on_create()
        if not self.node.base.caching.is_created_from_cache:
            self.node.base.extras.set_many(self.extras)

    def init(self) -> None:
        super().init()
        wait_for_locks()  # for the daemon's workers

    @property
    def runner(self) -> Any:
        return WatchingRunner(super().runner)

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        crystal = to_crystal(self.inputs.structure)
        pseudo_files = {symbol: f"{symbol}.pseudo" for symbol in crystal.species}  # never a name that a user chose
        pseudos = pseudos_by_element(self.inputs.structure, self.inputs.pseudos)
        for symbol, name in pseudo_files.items():
            with folder.open(name, "wb", encoding=None) as handle:
                handle.write(pseudos[symbol].get_content("rb"))
        job = {
            "format_version": FORMAT_VERSION,
            "stage": self.stage,
            "crystal": crystal.to_dict(),
            "settings": Settings.from_dict(self.inputs.settings.get_dict()).to_dict(),
            "pseudos": pseudo_files,
            "options": self.parameters_of(self.inputs),
            "parents": {stage: f"parent_{stage}" for stage in self.inputs.get("parents", {})},
            "resources": self.engine_resources(),
            "restart": "restart" if "restart_folder" in self.inputs else None,
        }
        with folder.open(self.options.input_filename, "w") as handle:
            json.dump(job, handle, indent=1)

        command = {"cmdline_params": [self.options.input_filename], "stdout_name": self.options.output_filename}
        info = CalcInfo({"codes_info": [CodeInfo(command | {"code_uuid": self.inputs.code.uuid})]})
        linked = self.linked_folders(self.inputs)
        info.remote_symlink_list = [(x.computer.uuid, x.get_remote_path(), name) for name, x in linked.items()]
        info.provenance_exclude_list = list(pseudo_files.values())
        info.retrieve_list = [self.options.output_filename, RESULT_FILE]
        info.retrieve_temporary_list = [TENSORS_FILE]
        if names := self.node.base.extras.get(TAKEN_OVER, None):
            ended = self.inputs.restart_folder
            info.remote_copy_list = [(ended.computer.uuid, f"{ended.get_remote_path()}/{name}", name) for name in names]
            info.skip_submit = True
        return info

    def engine_resources(self) -> dict[str, Any]:
        options = self.options
        memory, seconds = options.get("memory_bytes"), options.get("max_wallclock_seconds")
        if memory is None and options.get("max_memory_kb"):
            memory = int(USABLE_SHARE * 1024 * options.max_memory_kb / self.ranks_per_machine())
        return {
            "threads": options.get("threads") or options.resources.get("num_cores_per_mpiproc"),
            "memory_bytes": memory,
            "seconds": seconds and USABLE_SHARE * seconds,
        } | ({"kernels": options.kernels} if options.get("kernels") else {})

    def ranks_per_machine(self) -> int:
        """SGE and LSF do not say how many machines there are, so their ranks are taken to share one."""
        resources = self.options.resources
        if not self.options.get("withmpi", self.inputs.code.with_mpi):
            return 1
        return resources.get("num_mpiprocs_per_machine") or ceil(ranks_of(resources) / resources.get("num_machines", 1))

    @classmethod
    def is_valid_cache(cls, node: orm.ProcessNode) -> bool:
        """Only a job that ran itself, to success, with today's numerics. No transport may be opened here."""
        if not node.is_finished_ok or node.base.caching.is_created_from_cache or "tensors" not in node.outputs:
            return False
        numerics = node.outputs.diagnostics["versions"].get("numerics")
        return numerics == cls.CACHE_VERSION and not node.outputs.remote_folder.is_cleaned

    @classmethod
    def is_whole(cls, files: list[str]) -> bool:
        """Whether a folder with these files can serve later stages."""
        return {RESULT_FILE, TENSORS_FILE, *[f"{cls.stage}.0.h5"] * cls.keeps_wavefunctions} <= set(files)


class GroundStateCalculation(StageCalculation):
    """The self-consistent density and valence states, with the energy, gap, forces and stress."""

    stage = "ground_state"


class KResponseCalculation(StageCalculation):
    """The first and, with `order` 2, the second derivatives of the valence states with respect to k."""

    stage = "k_response"
    required_parents = ("ground_state",)
    default_parameters = {"order": 2}

    @classmethod
    def validate_parameters(cls, parameters: dict[str, Any], inputs: Mapping[str, Any]) -> str | None:
        return None if parameters["order"] in (1, 2) else f"order must be 1 or 2, not {parameters['order']!r}"


class ResponseCalculation(StageCalculation):
    """The response at q = 0 to an electric field, displacements and strain, with the second-order tensors."""

    stage = "response"
    required_parents = ("ground_state",)
    optional_parents = ("k_response",)
    default_parameters = {"perturbations": list(PERTURBATIONS), "energies_only": False}

    @classmethod
    def validate_parameters(cls, parameters: dict[str, Any], inputs: Mapping[str, Any]) -> str | None:
        kinds = parameters["perturbations"]
        if not (isinstance(kinds, list) and kinds and all(kind in PERTURBATIONS for kind in kinds)):
            return f"perturbations must list one or more of {', '.join(PERTURBATIONS)}, not {kinds!r}"
        if FIELD in kinds and "parents" in inputs and "k_response" not in inputs["parents"]:
            return "the response to a field needs `parents.k_response`"
        return None


class LongWaveCalculation(StageCalculation):
    """Every spatial-dispersion tensor that the perturbations of the response allow."""

    stage = "long_wave"
    required_parents = ("ground_state", "k_response", "response")
    keeps_wavefunctions = False


class PhononCalculation(StageCalculation):
    """The response to displacements at a finite q: its density and, for all displacements, the dynamical matrix."""

    stage = "phonon"
    required_parents = ("ground_state",)
    default_parameters = {
        "qpoint": None,
        "qpoints": None,
        "displacements": None,
        "macroscopic_field": True,
        "loose": False,
    }
    keeps_wavefunctions = False

    @classmethod
    def define(cls, spec: CalcJobProcessSpec) -> None:  # type: ignore[override]
        super().define(spec)
        text = "With `qpoints`, the tensors of each: `q_0000`, `q_0001`, …"
        spec.output_namespace("points", valid_type=orm.ArrayData, dynamic=True, required=False, help=text)

    @classmethod
    def validate_parameters(cls, parameters: dict[str, Any], inputs: Mapping[str, Any]) -> str | None:
        one, several = parameters["qpoint"], parameters["qpoints"]
        if several is None and not _is_vector(one):
            return f"qpoint must be three reduced coordinates, not {one!r}"
        if several is not None and not (
            one is None and isinstance(several, list) and several and all(map(_is_vector, several))
        ):
            return f"qpoints stands in place of qpoint, and must list three reduced coordinates each, not {several!r}"
        if wrong := [name for name in ("macroscopic_field", "loose") if not isinstance(parameters[name], bool)]:
            return f"{wrong[0]} must be true or false"
        displacements = parameters["displacements"]
        if displacements is None or "structure" not in inputs:
            return None
        atoms = len(inputs["structure"].sites)
        if isinstance(displacements, list) and displacements and all(_moves_atom(d, atoms) for d in displacements):
            return None
        return f"displacements must list [atom from 0 to {atoms - 1}, [dx, dy, dz]], not {displacements!r}"


def _is_vector(value: Any) -> bool:
    return isinstance(value, list | tuple) and len(value) == 3 and all(isinstance(x, int | float) for x in value)


def _moves_atom(entry: Any, atoms: int) -> bool:
    match entry:
        case [int(atom), direction]:
            return 0 <= atom < atoms and _is_vector(direction) and any(direction)
    return False


def _copied(namespace: Any) -> Any:
    """New dictionaries around the same nodes."""
    if isinstance(namespace, Mapping):
        return {name: _copied(value) for name, value in namespace.items()}
    return namespace


class PilotCalculation(StageCalculation):
    """Short runs of several stages at other cutoffs and meshes, from which a protocol chooses its own."""

    stage = PILOT
    default_parameters = {"runs": None, "stages": None, "search": None, "spare": None}  # 0.2.0 gave a `spare`
    keeps_wavefunctions = False

    @classmethod
    def validate_parameters(cls, parameters: dict[str, Any], inputs: Mapping[str, Any]) -> str | None:
        runs, stages = parameters["runs"], parameters["stages"]
        if not (isinstance(runs, dict) and runs and all(isinstance(changes, dict) for changes in runs.values())):
            return f"runs must give, by label, the changes of the settings, not {runs!r}"
        return None if isinstance(stages, list) and stages else f"stages must list [name, options], not {stages!r}"
