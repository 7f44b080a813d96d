"""`aiida-longwave phonons`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from ..engine.errors import InputError
from ..io.choices import Choices
from .output import deliver, is_first_rank, progress
from .study import concurrent_option, run_study, study_builder, study_options

FARTHEST_QPOINT = 1000


def _qpoints(ctx: click.Context, param: click.Parameter, points: Sequence[Sequence[float]]) -> list[Any] | None:
    if not all(abs(x) <= FARTHEST_QPOINT for point in points for x in point):
        raise click.BadParameter(f"a reduced coordinate must be a number from -{FARTHEST_QPOINT} to {FARTHEST_QPOINT}")
    return [list(point) for point in points] or None


@click.command("phonons")
@study_options
@click.option(
    "--qmesh",
    type=click.IntRange(min=1),
    nargs=3,
    metavar="N1 N2 N3",
    help="The q-mesh, centred on Γ, in the computed cell. Default: the protocol's, raised until --tolerance is met.",
)
@click.option(
    "--long-range",
    type=click.Choice(["none", "dipole", "quadrupole"], False),
    help="The highest multipole whose forces are taken out and put back. Default: quadrupole.",
)
@click.option(
    "--sound-constraints/--no-sound-constraints",
    default=None,
    help="Hold the slopes of the bands at Γ to the long-wave tensors. Default: on.",
)
@click.option(
    "--qpoint",
    "qpoints",
    type=float,
    nargs=3,
    multiple=True,
    callback=_qpoints,
    metavar="Q1 Q2 Q3",
    help="Give the frequencies here; reduced, in the computed cell. May repeat. Default: the standard path.",
)
@concurrent_option
@click.option("--no-provenance", is_flag=True, help="Run the same stages in this process, without AiiDA.")
def command(
    structure: str,
    choices: Choices,
    json_path: Path | None,
    plot: Path | None,
    qmesh: tuple[int, ...] | None,
    max_concurrent: int,
    no_provenance: bool,
    **evaluation: Any,
) -> None:
    """Compute phonon bands, with dipole and quadrupole forces at long range.

    --tolerance applies to the error of the bands against direct phonons, over the highest frequency.

    STRUCTURE may also be the result file or the PK of an earlier phonons run. Then nothing is computed, and its bands
    are given again, for --qpoint, --long-range and --sound-constraints.
    """
    from ..convergence.qmesh import PhononChoices
    from ..io.phonons import with_bands
    from ..io.plan import make_plan, names_a_node
    from ..launch.compute import compute_in_process
    from ..launch.phonons import add_phonons, choices_at_gamma
    from ..launch.results import load

    if no_provenance and names_a_node(structure):
        raise InputError("a stored structure or result needs AiiDA, so it cannot go with --no-provenance")
    if _is_result(structure, choices.profile):
        if qmesh is not None or choices != Choices(profile=choices.profile, threads=choices.threads):
            raise InputError("a stored result keeps its settings and its q-mesh; for others give the structure instead")
        _deliver(with_bands(load(structure, choices.profile), **evaluation), json_path, plot)
        return
    inputs = evaluation | {"qmesh": qmesh and list(qmesh)}
    wanted = PhononChoices.of(choices.protocol, **inputs)
    choices = choices_at_gamma(structure, choices, wanted)
    if no_provenance:
        at_gamma = compute_in_process(structure, choices, progress)
        _deliver(add_phonons(at_gamma, make_plan(structure, choices), wanted, progress), json_path, plot)
    else:
        run_study(
            study_builder("phonons", structure, choices, **inputs, max_concurrent=max_concurrent), json_path, plot
        )


def _is_result(source: str, profile: str | None) -> bool:
    from ..io.plan import names_a_node
    from ..io.result_file import is_result_file

    if not names_a_node(source):
        return is_result_file(source)
    from aiida import orm

    from ..io.stored import find_node

    return isinstance(find_node(source, profile), orm.ProcessNode)


def _deliver(result: dict[str, Any], json_path: Path | None, plot: Path | None) -> None:
    from ..io.whole_file import write_whole

    deliver(result, json_path)
    if plot is not None and is_first_rank():
        from ..reports.plots import plot_study

        write_whole(plot, plot_study(result, plot.suffix[1:].lower()))
