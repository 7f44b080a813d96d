"""`aiida-longwave export`."""

from pathlib import Path

import click

from .options import profile_option, writable
from .output import progress

FORMATS = ("epw", "epw-2d", "perturbo", "phonopy", "ddb")


@click.command("export")
@click.argument("source", metavar="PK_OR_JSON")
@click.option("--format", "program", type=click.Choice(FORMATS, False), required=True)
@click.option(
    "--output",
    type=click.Path(dir_okay=False, readable=False, path_type=Path),
    callback=writable,
    required=True,
    help="EPW reads only quadrupole.fmt, Perturbo <prefix>_qtensor.h5, and phonopy BORN.",
)
@click.option("--neutral", is_flag=True, help="Make the Born charges sum to zero.")
@profile_option
def command(source: str, program: str, output: Path, neutral: bool, profile: str | None) -> None:
    """Write a result for EPW, Perturbo, phonopy or ABINIT, in the axes of the input.

    PK_OR_JSON is a result file, or the PK or UUID of a workflow.
    """
    from ..io.exports import export_result
    from ..launch.results import load

    result = load(source, profile)
    if output.exists() and Path(source).exists() and output.samefile(source):
        raise click.BadParameter("this would overwrite the result file", param_hint="--output")
    for note in export_result(result, program, output, neutral):
        progress(note)
    if neutral and program not in ("phonopy", "ddb"):
        progress("--neutral changes nothing here: this file holds only quadrupoles, which need not sum to zero.")
    diagnostics = result.get("diagnostics")
    marks = diagnostics.get("quality", ()) if isinstance(diagnostics, dict) else ()
    if any(mark in marks for mark in ("coarse_kmesh", "unconverged", "sound_mismatch")):
        progress("Warning: this result is not converged; `aiida-longwave show` says why.")
