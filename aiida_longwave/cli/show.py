"""`aiida-longwave show`."""

from pathlib import Path

import click

from .options import json_option, profile_option


@click.command("show")
@click.argument("run", metavar="RESULT")
@click.option(
    "--axes",
    type=click.Choice(["input", "standard"], False),
    default="input",
    show_default=True,
    help="Those of the input, or the standard axes of the crystal's class. They hold for --json too.",
)
@click.option("--type-i", is_flag=True, help="Print the flexoelectric tensors in type-I form.")
@profile_option
@json_option
def command(run: str, axes: str, type_i: bool, profile: str | None, json_path: Path | None) -> None:
    """Print the report of a result again.

    RESULT is a result file, which may be gzipped, or the PK or UUID of a workflow.
    """
    from ..launch.results import load

    result = load(run, profile)
    if axes == "standard":
        result = result.in_standard_axes()
    try:
        if json_path is not None:
            result.save(json_path)
    finally:
        click.echo(result.report(type_i))
