"""`aiida-longwave mobility`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from ..engine.errors import InputError
from ..io.choices import Choices
from .output import deliver, is_first_rank, progress
from .study import concurrent_option, positive, run_study, study_builder, study_options


def _mesh_option(name: str, text: str) -> Any:
    text += ", centred on Γ, in the computed cell. Default: raised until --tolerance is met."
    return click.option(name, type=click.IntRange(min=1), nargs=3, metavar="N1 N2 N3", help=text)


@click.command("mobility")
@study_options
@click.option("--carriers", type=click.Choice(["electrons", "holes"], False), multiple=True, help="Default: both.")
@click.option("--temperature", "temperatures", type=float, multiple=True, metavar="K", help="May repeat. Default: 300.")
@_mesh_option("--qmesh", "The mesh of the phonons that are computed")
@_mesh_option("--fine-mesh", "The mesh of the states and of the phonons that scatter them")
@click.option("--window", type=float, callback=positive, metavar="EV", help="From the band edge. Default: about 9 kT.")
@click.option(
    "--long-range",
    type=click.Choice(["dipole", "quadrupole"], False),
    help="The highest multipole of the phonons and of their potentials. Default: quadrupole.",
)
@click.option(
    "--sound-constraints/--no-sound-constraints",
    default=None,
    help="Hold the speeds and the potentials of long acoustic waves to the response to strain. Default: on.",
)
@concurrent_option
@click.option("--no-provenance", is_flag=True, help="Run the same stages in this process, without AiiDA.")
def command(
    structure: str,
    choices: Choices,
    json_path: Path | None,
    plot: Path | None,
    max_concurrent: int,
    no_provenance: bool,
    **given: Any,
) -> None:
    """Compute the phonon-limited mobility of electrons and holes.

    --tolerance applies to the error of a mobility from its meshes and its window.

    STRUCTURE may also be the PK of an earlier run of `phonons` or `mobility`, whose settings and jobs are then used.
    """
    from ..convergence.mobility import MobilityChoices
    from ..io.phonons import properties_for
    from ..io.plan import make_plan, names_a_node
    from ..io.result_file import is_result_file

    given |= {name: tuple(dict.fromkeys(given[name])) for name in ("carriers", "temperatures")}
    given = {name: list(x) if isinstance(x, tuple) else x for name, x in given.items() if x not in (None, ())}
    if no_provenance and names_a_node(structure):
        raise InputError("a stored structure or result needs AiiDA, so it cannot go with --no-provenance")
    if not names_a_node(structure) and is_result_file(structure):
        raise InputError("a result file holds no potentials: give the structure, or the PK of a run of `phonons`")
    if names_a_node(structure) and (builder := _builder_from_run(structure, choices)) is not None:
        builder.update(given | {"max_concurrent": max_concurrent})
        run_study(builder, json_path, plot)
        return
    plan, wanted = make_plan(structure, choices), MobilityChoices.of(choices.protocol, **given)
    wanted.check(plan.structure.computed)
    choices = replace(choices, properties=properties_for(plan.structure.computed, choices.properties))
    if not no_provenance:
        run_study(
            study_builder("mobility", structure, choices, **given, max_concurrent=max_concurrent), json_path, plot
        )
        return
    from ..io.whole_file import write_whole
    from ..launch.compute import compute_in_process
    from ..launch.mobility import add_mobility

    deliver(result := add_mobility(compute_in_process(structure, choices, progress), plan, wanted, progress), json_path)
    if plot is not None and is_first_rank():
        from ..reports.plots import plot_study

        write_whole(plot, plot_study(result, plot.suffix[1:].lower()))


def _builder_from_run(identifier: str, choices: Choices) -> Any:
    """None for a stored structure."""
    from aiida import orm

    from ..convergence.protocols import load_protocol
    from ..io.stored import find_node
    from ..workflows.mobility import MobilityWorkChain

    if not isinstance(node := find_node(identifier, choices.profile), orm.ProcessNode):
        return None
    if choices != Choices(protocol=choices.protocol, profile=choices.profile, threads=choices.threads):
        raise InputError("a stored run keeps its settings; for others give the structure instead")
    builder: Any = MobilityWorkChain.get_builder_from_phonons(node)
    builder.update(load_protocol(choices.protocol, "mobility"))
    if choices.threads:
        builder.options = (builder.options.get_dict() if builder.options else {}) | {"threads": choices.threads}
    return builder
