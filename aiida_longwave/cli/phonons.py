"""`aiida-longwave phonons`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from ..engine.errors import InputError
from ..io.choices import Choices
from .output import deliver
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
    help="The q-mesh, centred on Γ, in the computed cell. Default: the protocol's.",
)
@click.option(
    "--long-range",
    type=click.Choice(["none", "dipole", "quadrupole"], False),
    help="The highest multipole whose forces are taken out and put back. Default: quadrupole.",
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
def command(
    structure: str,
    choices: Choices,
    json_path: Path | None,
    plot: Path | None,
    qmesh: tuple[int, ...] | None,
    max_concurrent: int,
    **evaluation: Any,
) -> None:
    """Compute phonon bands, with dipole and quadrupole forces at long range.

    --tolerance applies to the speeds of sound, from the bands against those from the elastic tensor.

    STRUCTURE may also be the result file or the PK of an earlier phonons run. Then nothing is computed, and its bands
    are given again, for --qpoint and --long-range.
    """
    from ..convergence.qmesh import check_qmesh

    if (stored := _stored_result(structure, choices.profile)) is None:
        if qmesh is not None:
            check_qmesh(qmesh)
        inputs = evaluation | {"qmesh": qmesh and list(qmesh), "max_concurrent": max_concurrent}
        run_study(study_builder("phonons", structure, choices, **inputs), json_path, plot)
    elif qmesh is not None or choices != Choices(profile=choices.profile, threads=choices.threads):
        raise InputError("a stored result keeps its settings and its q-mesh; for others give the structure instead")
    else:
        _evaluate_again(stored, json_path, plot, **evaluation)


def _stored_result(source: str, profile: str | None) -> dict[str, Any] | None:
    """None for a structure."""
    from ..io.plan import names_a_node
    from ..io.result_file import read_result

    if names_a_node(source):
        from aiida import orm

        from ..calculations.results import result_from_node
        from ..io.stored import find_node

        node = find_node(source, profile)
        return result_from_node(node) if isinstance(node, orm.ProcessNode) else None
    return read_result(source) if _looks_like_json(Path(source)) else None


def _looks_like_json(path: Path) -> bool:
    try:
        if not path.is_file():  # a pipe can be read only once
            return False
        with path.open("rb") as file:
            return b"".join(file.read(100).split()).startswith(b'{"')
    except OSError:  # the reader of structures names the cause
        return False


def _evaluate_again(stored: dict[str, Any], json_path: Path | None, plot: Path | None, **evaluation: Any) -> None:
    from ..io.phonons import with_bands
    from ..io.whole_file import write_whole

    result = with_bands(stored, **evaluation)
    deliver(result, json_path)
    if plot is not None:
        from ..reports.plots import plot_study

        write_whole(plot, plot_study(result, plot.suffix[1:].lower()))
