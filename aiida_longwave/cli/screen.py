"""`aiida-longwave screen`."""

import json
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import click

from ..engine.errors import InputError, LongwaveError
from ..io.choices import Choices
from .options import computing_options
from .output import progress


@click.command("screen")
@click.argument("structures", nargs=-1, metavar="[STRUCTURE]...")
@click.option("--group", required=True, metavar="NAME", help="The AiiDA group that holds the screen.")
@click.option("--wait", is_flag=True, help="Show progress until the last crystal has ended, then print the table.")
@click.option("--retry-failed", is_flag=True, help="Run the failed crystals again.")
@click.option("--converge", is_flag=True, help="Converge the cutoff and the k-mesh of each crystal.")
@click.option("--tolerance", type=float, help="Converge to this relative tolerance. Default: the protocol's.")
@click.option("--concurrent", type=int, metavar="N", help="Crystals at once. Default: by the cores; 10 on a cluster.")
@click.option("--memory", "memory_gb", type=float, metavar="GB", help="For all jobs. Default: 80% of what is free.")
@partial(computing_options, clean=True)
def command(
    structures: tuple[str, ...], group: str, choices: Choices, json_path: Path | None, wait: bool, **options: Any
) -> None:
    """Compute many crystals under the AiiDA daemon, which goes on after the command has returned.

    Each STRUCTURE is a file, a folder of files, or the PK or UUID of a stored StructureData. Run again, the command
    does only what the group lacks; without STRUCTURE it goes on with what the group has queued. Here --threads is for
    each job, wavefunctions are cleaned by default, and --json, which writes all results, implies --wait.
    """
    from ..calculations.results import load_result
    from ..io.whole_file import write_whole
    from ..reports.tables.columns import FORMAT_VERSION
    from ..reports.tables.text import print_table
    from ..screening.screen import screen

    wait = wait or json_path is not None
    try:
        rows = screen(structures, group, wait=wait, progress=progress, **options, **asdict(choices))
    except KeyboardInterrupt:
        progress("What the daemon has taken up goes on; the same command does the rest.")
        raise
    if wait:
        print_table(rows)
    if json_path is not None:
        crystals = [row | {"result": load_result(row["uuid"]) if row["formula"] else None} for row in rows]
        content = {"format_version": FORMAT_VERSION, "group": group, "crystals": crystals}
        write_whole(json_path, json.dumps(content).encode())
    statuses = {row["status"] for row in rows}
    if statuses <= {"refused"}:
        raise InputError("the group has no usable structure")
    if statuses <= {"refused", "failed"}:
        raise LongwaveError("no crystal gave a result")
