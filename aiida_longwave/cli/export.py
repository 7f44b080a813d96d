"""`aiida-longwave export`."""

from pathlib import Path

import click

from .options import profile_option, writable
from .output import progress

FORMATS = ("epw", "epw-2d", "perturbo", "phonopy", "phonopy-params", "q2r", "ddb", "csv")


@click.command("export")
@click.argument("source", metavar="RESULT")
@click.option("--format", "program", type=click.Choice(FORMATS, False), required=True)
@click.option(
    "--output",
    type=click.Path(dir_okay=False, readable=False, path_type=Path),
    callback=writable,
    required=True,
    help="EPW reads only quadrupole.fmt, Perturbo <prefix>_qtensor.h5, and phonopy BORN.",
)
@click.option(
    "--onto",
    metavar="STRUCTURE",
    help="Your own cell of the crystal, in any axes, order of atoms or supercell; or your DDB, to which --format ddb "
    "adds the long-wave block. Default: the result's input.",
)
@click.option("--neutral", is_flag=True, help="Make the Born charges sum to zero.")
@profile_option
def command(source: str, program: str, output: Path, onto: str | None, neutral: bool, profile: str | None) -> None:
    """Write a result for EPW, Perturbo, phonopy, matdyn.x, ABINIT or a spreadsheet.

    RESULT is a result file, which may be gzipped, or the PK or UUID of a workflow.
    """
    from ..launch.results import load

    result = load(source, profile)
    if output.exists() and Path(source).exists() and output.samefile(source):
        raise click.BadParameter("this would overwrite the result file", param_hint="--output")
    for note in result.export(program, output, onto=onto, neutral=neutral, profile=profile):
        progress(note)
