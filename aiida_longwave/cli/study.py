"""What `converge` and the checks share: their options, and running a study in the foreground."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from ..io.choices import Choices
from .options import computing_options, writable
from .output import deliver, progress

PLOT_FORMATS = ("png", "pdf", "svg")


def positive(ctx: click.Context, param: click.Parameter, value: float | None) -> float | None:
    if value is not None and not 0 < value < math.inf:
        raise click.BadParameter(f"{value} is not a number above 0")
    return value


def _plot_file(ctx: click.Context, param: click.Parameter, path: Path | None) -> Path | None:
    if path is not None and path.suffix[1:].lower() not in PLOT_FORMATS:
        raise click.BadParameter(f"the name must end in one of .{', .'.join(PLOT_FORMATS)}")
    return writable(ctx, param, path)


def study_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """STRUCTURE, --tolerance, --plot and the options of every command that computes."""
    for decorator in (
        computing_options,
        click.option(
            "--plot", type=click.Path(dir_okay=False, path_type=Path), callback=_plot_file, help="Write the plot."
        ),
        click.option(
            "--tolerance",
            type=float,
            callback=positive,
            help="Relative to a tensor's largest element: 0.02 is 2%. Default: the protocol's.",
        ),
        click.argument("structure"),
    ):
        command = decorator(command)
    return command


concurrent_option = click.option(
    "--concurrent",
    "max_concurrent",
    type=click.IntRange(min=1),
    default=1,
    metavar="N",
    help="Run up to N independent points side by side, each with --threads. Default: 1.",
)


def study_builder(name: str, structure: str, choices: Choices, **inputs: Any) -> Any:
    """`inputs` that are not None replace the protocol's."""
    from ..io.plan import make_plan

    make_plan(structure, choices)  # bad input is refused before the wait for AiiDA
    from aiida.plugins import WorkflowFactory

    from ..launch.compute import make_builder

    builder = make_builder(WorkflowFactory(f"longwave.{name}"), structure, choices, progress)
    for port, value in inputs.items():
        if value is not None:
            builder[port] = value
    return builder


def run_study(builder: Any, json_path: Path | None, plot: Path | None) -> None:
    """A failed check or an unconverged study is written and printed before the command fails."""
    from ..calculations.results import result_from_node
    from ..io.whole_file import write_whole
    from ..launch.foreground import raise_if_failed, run_in_foreground
    from ..reports.plots import plot_study

    node = run_in_foreground(builder, progress)
    if "summary" in node.outputs:
        result = result_from_node(node)
        deliver(result, json_path)
        if plot is not None:
            write_whole(plot, plot_study(result, plot.suffix[1:].lower()))
    raise_if_failed(node)
