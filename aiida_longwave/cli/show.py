"""`aiida-longwave show`."""

from pathlib import Path

import click

from .options import json_option, profile_option
from .output import deliver


@click.command("show")
@click.argument("run", metavar="PK")
@profile_option
@json_option
def command(run: str, profile: str | None, json_path: Path | None) -> None:
    """Print the report of a stored run again.

    PK is the PK or UUID of the workflow, or the path of a result file.
    """
    if Path(run).is_file():
        from ..io.result_file import read_result

        deliver(read_result(Path(run)), json_path)
    else:
        from ..calculations.results import load_result

        deliver(load_result(run, profile), json_path)
