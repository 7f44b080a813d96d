"""`aiida-longwave run`."""

from pathlib import Path

import click

from ..io.choices import Choices
from .options import computing_options
from .output import deliver, is_first_rank, progress


@click.command("run")
@click.argument("structure")
@computing_options
@click.option("--no-provenance", is_flag=True, help="Run the same stages in this process, without AiiDA.")
@click.option("--dry-run", is_flag=True, help="Print what was read and the plan; compute and store nothing.")
@click.option("--check-stability", is_flag=True, help="Add the phonons on a 2×2×2 mesh, and mark an instability there.")
def command(
    structure: str, choices: Choices, json_path: Path | None, no_provenance: bool, dry_run: bool, check_stability: bool
) -> None:
    """Compute all tensors of one crystal.

    STRUCTURE is a CIF, POSCAR, extended XYZ, pw.x or ABINIT input, or the PK or UUID of a stored StructureData.
    """
    from ..launch.compute import run

    if dry_run:
        _show_plan(structure, choices, json_path, not no_provenance)
    elif no_provenance or is_first_rank():
        deliver(run(structure, choices, progress, not no_provenance, check_stability), json_path)


def _show_plan(structure: str, choices: Choices, json_path: Path | None, provenance: bool) -> None:
    from ..io.plan import make_plan
    from ..io.result_file import write_result
    from ..reports.dry_run import describe_plan, render_plan

    described = describe_plan(make_plan(structure, choices), provenance)
    if is_first_rank():
        click.echo(render_plan(described))
        if json_path is not None:
            write_result(described, json_path)
