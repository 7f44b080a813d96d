"""What jobs and workflows share: exit codes, inputs with their checks, and the resources to ask of a scheduler."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from aiida import orm
from aiida.engine import ProcessSpec

from ..engine import errors
from ..engine.errors import InputError
from ..engine.settings import Settings
from ..io.structures.nodes import kind_masses, pseudos_by_element, to_crystal

SLOT_SCHEDULERS = ("core.sge", "core.lsf")
PARALLEL_ENV = "longwave_parallel_env"  # a property of a computer with SGE
ONE_LSF_HOST = '#BSUB -R "span[hosts=1]"'


class JobKilled(errors.LongwaveError):
    kind = "JOB_KILLED"


class UnreadableOutput(errors.LongwaveError):
    kind = "UNREADABLE_OUTPUT"


# 301, 302, 401 and 402 belong to BaseRestartWorkChain.
FAILURES: dict[int, tuple[type[errors.LongwaveError], str]] = {
    200: (errors.InputError, "The engine cannot use the input."),
    201: (errors.OverlappingAtoms, "Two atoms overlap."),
    202: (errors.OddElectrons, "The cell has an odd number of electrons."),
    203: (errors.PseudopotentialError, "A pseudopotential is missing, unreadable or unsupported."),
    310: (errors.LongwaveError, "The engine failed."),
    311: (JobKilled, "The job ended without writing a result."),
    312: (UnreadableOutput, "The job's output is truncated, not finite or of a later format."),
    320: (errors.UnreadableParent, "A file of an earlier stage is missing, truncated or of another calculation."),
    321: (errors.WriteFailed, "The engine could not write a file."),
    330: (errors.TooLarge, "The job cannot fit in memory, even with its wavefunctions on disk."),
    331: (errors.OutOfMemory, "The engine ran out of memory."),
    410: (errors.Interrupted, "The wall time or SIGTERM stopped the job."),
    420: (errors.NotConverged, "An iteration did not converge."),
    430: (errors.NoGap, "The crystal has no gap."),
}
STATUS_OF_KIND = {error.kind: status for status, (error, _) in FAILURES.items()}


def define_exit_codes(spec: ProcessSpec) -> None:
    for status, (error, message) in FAILURES.items():
        spec.exit_code(status, f"ERROR_{error.kind}", message=message, invalidates_cache=True)


def define_crystal_inputs(spec: ProcessSpec) -> None:
    spec.input("code", valid_type=orm.AbstractCode, help="The executable `aiida-longwave-engine`.")
    spec.input("structure", valid_type=orm.StructureData, validator=lambda node, _: refusal(to_crystal, node))
    text = "One for each element, by symbol or kind name: UpfData, Psp8Data, or any file that the engine reads."
    spec.input_namespace("pseudos", valid_type=orm.SinglefileData, dynamic=True, help=text)
    text = "xc, ecut (Ha) and kmesh; optionally kshifts, fft_grid, symmetry, tolerances, max_iterations, mixing."
    spec.input("settings", valid_type=orm.Dict, validator=_validate_settings, help=text)


def _validate_settings(settings: orm.Dict, _: Any) -> str | None:
    return refusal(Settings.from_dict, settings.get_dict())


def refusal(check: Callable[..., Any], *arguments: Any) -> str | None:
    """What a validator returns: the message of the InputError that `check` raises, if any."""
    try:
        check(*arguments)
    except InputError as error:
        return str(error)
    return None


def validate_pseudos(inputs: Mapping[str, Any], _: Any = None) -> str | None:
    """A workflow may expose a process without its structure."""
    return refusal(_check_pseudos, inputs["structure"], inputs.get("pseudos", {})) if "structure" in inputs else None


def _check_pseudos(structure: orm.StructureData, given: Mapping[str, Any]) -> None:
    pseudos = pseudos_by_element(structure, given)
    if missing := structure.get_symbols_set() - set(pseudos):
        raise InputError(f"no pseudopotential for {', '.join(sorted(missing))}")
    for symbol, pseudo in pseudos.items():
        if (element := pseudo.base.attributes.get("element", symbol)) != symbol:
            raise InputError(f"the pseudopotential given for {symbol} is one for {element}")


def masses_of(inputs: Mapping[str, Any], structure: orm.StructureData) -> dict[str, float]:
    """By element, where they are not the standard ones: from the input `masses`, else from the structure's kinds."""
    return kind_masses(structure, inputs["masses"].get_dict() if "masses" in inputs else None)


def validate_pseudos_and_masses(inputs: Mapping[str, Any], _: Any = None) -> str | None:
    problem = refusal(masses_of, inputs, inputs["structure"]) if "structure" in inputs else None
    return problem or validate_pseudos(inputs)


def positive_node(node: Any, _: Any) -> str | None:
    value = getattr(node, "value", node)  # an option is a bare number
    return None if value is None or 0 < value < math.inf else f"must be a number above 0, not {value}"


def scheduler_options(code: orm.AbstractCode, options: Mapping[str, Any]) -> dict[str, Any]:
    """`metadata.options` with resources. Default: one machine, and with MPI the computer's default number of ranks."""
    computer, options = code.computer, dict(options)
    with_mpi = options.get("withmpi", code.with_mpi)
    if "resources" not in options:
        ranks = computer.get_default_mpiprocs_per_machine() if with_mpi and computer is not None else None
        options["resources"] = {"num_machines": 1, "num_mpiprocs_per_machine": ranks or 1}
        if options.get("threads") and computer is not None and computer.scheduler_type != "core.direct":
            options["resources"]["num_cores_per_mpiproc"] = options["threads"]
    if computer is not None and computer.scheduler_type in SLOT_SCHEDULERS:
        return options | _in_slots(computer, options, bool(with_mpi))
    return options


def ranks_of(resources: Mapping[str, Any]) -> int:
    per_machine = resources.get("num_mpiprocs_per_machine") or 1
    return resources.get("tot_num_mpiprocs") or (resources.get("num_machines") or 1) * per_machine


def _in_slots(computer: orm.Computer, options: dict[str, Any], with_mpi: bool) -> dict[str, Any]:
    """SGE and LSF count slots, not machines. AiiDA starts one rank a slot, so threads get slots only without MPI."""
    resources = dict(options["resources"])
    threads = options.get("threads") or resources.get("num_cores_per_mpiproc") or 1  # a job may see cores of others
    changes: dict[str, Any] = {"threads": threads}
    if "num_mpiprocs_per_machine" in resources:
        if computer.scheduler_type == "core.lsf" and resources.get("num_machines", 1) == 1:
            lines = [ONE_LSF_HOST, options.get("custom_scheduler_commands")]
            changes["custom_scheduler_commands"] = "\n".join(filter(None, lines))
        slots = ranks_of(resources) if with_mpi else threads
        resources = {key: value for key, value in resources.items() if key == "parallel_env"}
        resources["tot_num_mpiprocs"] = slots
    if computer.scheduler_type == "core.sge":
        resources.setdefault("parallel_env", computer.get_property(PARALLEL_ENV, "smp"))
    return changes | {"resources": resources}
