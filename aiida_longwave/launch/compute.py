"""The main job as one function call. AiiDA is imported only where provenance is wanted."""

from collections.abc import Callable
from typing import Any

from ..engine.errors import InputError, TooLarge
from ..engine.settings import Resources
from ..io.assembly import assemble_result
from ..io.choices import Choices
from ..io.plan import Plan, make_plan, names_a_node
from .results import LongwaveResult

Progress = Callable[[str], None]


def compute(
    structure: Any,
    *,
    provenance: bool = True,
    progress: Progress | None = None,
    check_stability: bool = False,
    **choices: Any,
) -> LongwaveResult:
    """The tensors of one crystal, as the dictionary that `aiida-longwave run --json` writes.

    `structure` is a file's path, ase.Atoms, a pymatgen Structure, or a StructureData or its PK or UUID. `choices` are
    the fields of `Choices`, which are named as the command's options. `progress` gets one line at a time.

    Raises InputError for unusable input, and another LongwaveError when the calculation fails.
    """
    return LongwaveResult(run(structure, Choices(**choices), progress, provenance, check_stability))


def run(
    structure: Any, choices: Choices, progress: Progress | None, provenance: bool, check_stability: bool
) -> dict[str, Any]:
    if not check_stability:
        return (compute_with_provenance if provenance else compute_in_process)(structure, choices, progress)
    from ..convergence.qmesh import PhononChoices
    from .phonons import add_phonons, choices_at_gamma

    wanted = PhononChoices.of(choices.protocol, stability_only=True)
    choices = choices_at_gamma(structure, choices, wanted)
    if provenance:
        return compute_with_provenance(structure, choices, progress, "phonons", stability_only=True)
    return add_phonons(
        compute_in_process(structure, choices, progress), make_plan(structure, choices), wanted, progress
    )


def compute_in_process(structure: Any, choices: Choices, progress: Progress | None = None) -> dict[str, Any]:
    from ..convergence.pilots import LocalRuns

    needs_aiida = {
        "a stored structure": names_a_node(structure),
        "--family": choices.family is not None,
        "--relax": choices.relax,
        "--profile": choices.profile is not None,
        "--code": choices.code is not None,
        "a scheduler's option": bool(choices.options),
    }
    if asked := [name for name, given in needs_aiida.items() if given]:
        raise InputError(f"{asked[0]} needs AiiDA, so it cannot go with --no-provenance")
    plan = _announced_plan(structure, choices, progress)
    choices, search = plan.choices, plan.search  # with what the structure's file adds
    resources = Resources(threads=choices.threads, kernels=choices.kernels)
    runs, best = LocalRuns(plan.structure.computed, plan.pseudos, plan.stages, resources, progress), "given"
    if search:
        runs.follow(search)
        best = search.best(runs.tensors)
    else:
        runs.compute(plan.settings, {best: {}}, pilots=False)
    names = {symbol: file.name for symbol, file in plan.files.items()}
    chosen = runs.settings[best], runs.finished[best]
    result = assemble_result(
        plan.structure, plan.pseudos, names, *chosen, choices.properties, choices.masses, search, runs.tensors
    )
    return result | {"provenance": {"uuid": None, "pk": None}}


def compute_with_provenance(
    structure: Any, choices: Choices, progress: Progress | None = None, workflow: str = "dispersion", **inputs: Any
) -> dict[str, Any]:
    plan = _announced_plan(structure, choices, progress)  # bad input is refused before the wait for AiiDA
    from aiida.plugins import WorkflowFactory

    from ..calculations.results import result_from_node
    from .foreground import raise_if_failed, run_in_foreground

    builder = _builder(WorkflowFactory(f"longwave.{workflow}"), plan)
    builder.update(inputs)
    node = run_in_foreground(builder, progress)
    raise_if_failed(node)
    return result_from_node(node)


def make_builder(workchain: Any, structure: Any, choices: Choices, progress: Progress | None = None) -> Any:
    """The builder of a CrystalWorkChain, after checking the input and finding or making the profile and the code."""
    return _builder(workchain, _announced_plan(structure, choices, progress))


def _builder(workchain: Any, plan: Plan) -> Any:
    from .profile import find_code, load_or_create_profile

    if plan.choices.code is None:
        _refuse_if_too_large(plan)
    load_or_create_profile(plan.choices.profile)
    return workchain.get_builder_from_plan(find_code(plan.choices.code), plan)


def _refuse_if_too_large(plan: Plan) -> None:
    """A job knows only its own stage, so the largest would be refused only after the others had run."""
    from ..engine.execution.memory import available_memory, estimate_memory

    least = estimate_memory(plan.structure.computed, plan.pseudos, plan.settings, plan.stages, threads=1).least
    if least > (available := available_memory()):
        raise TooLarge(
            f"this calculation needs about {least / 1e9:.3g} GB of memory even on one thread with its wavefunctions "
            f"on disk, and this machine has {available / 1e9:.3g} GB; lower the cutoff"
        )


def _announced_plan(structure: Any, choices: Choices, progress: Progress | None) -> Plan:
    plan = make_plan(structure, choices)
    if progress is not None:
        for note in plan.notes:
            progress(note)
    return plan
