"""`aiida-longwave rerun`."""

from functools import partial
from pathlib import Path
from typing import Any

import click

from ..engine.errors import LongwaveError
from ..io.choices import Choices
from .options import computing_options
from .output import progress
from .study import positive

SHOWN = "tolerance threads kernels pseudos pseudo_dir clean profile code ranks walltime json_path"


@click.command("rerun")
@click.argument("run", metavar="RESULT")
@click.option(
    "--tolerance",
    type=float,
    callback=positive,
    help="The difference that may remain, relative to a tensor's largest element. Default: its error bar, and at "
    "least the solvers' noise.",
)
@partial(computing_options, clean=True)
def command(run: str, tolerance: float | None, choices: Choices, json_path: Path | None) -> None:
    """Compute a result again, reusing nothing, and report the difference. Exit status 1 means that they differ.

    RESULT is the PK or UUID of a workflow, or a result file. A file needs no profile, but holds no pseudopotentials:
    unless they are built in or installed, give them with --pseudo or --pseudo-dir. Here --threads is by default the
    number of cores that the result used.
    """
    from ..io.result_file import write_result
    from ..launch.rerun import rerun

    default = vars(Choices(clean=True, cache=choices.cache))
    how = {name: value for name, value in vars(choices).items() if value != default[name]}
    result = rerun(run, tolerance=tolerance, progress=progress, **how)
    click.echo(render_comparison(result))
    if json_path is not None:
        write_result(result, json_path)
    if not result["rerun"]["reproduced"]:
        raise LongwaveError(f"the results differ by more than {_bound(result['rerun'])}")


for option in command.params:
    if isinstance(option, click.Option):
        option.hidden = option.name not in SHOWN.split()


def render_comparison(result: dict[str, Any]) -> str:
    comparison, uuid = result["rerun"], result["provenance"]["uuid"]
    lines = [f"Stored: {comparison['of']}", f"Rerun:  {uuid}", ""] if uuid else []
    width = max(map(len, comparison["differences"]), default=0)
    lines.append(f"{'':{width}}{'difference':>12}{'allowed':>12}{'relative':>12}")
    for name, found in comparison["differences"].items():
        if found is None:
            lines.append(f"{name:{width}}{'missing':>12}")
        else:
            numbers = "".join(f"{found[key]:12.1e}" for key in ("absolute", "allowed", "relative"))
            lines.append(f"{name:{width}}{numbers}{'  DIFFERS' * (found['absolute'] > found['allowed'])}")
    lines.append("")
    if (stored := comparison["stored_versions"]) and (versions := result["diagnostics"].get("versions")):
        changed = [
            f"{key} {stored.get(key)} -> {now}" for key, now in sorted(versions.items()) if stored.get(key) != now
        ]
        lines.append(f"Versions: {'; '.join(changed) or 'the same'}")
    return "\n".join(
        [*lines, f"{'Reproduced' if comparison['reproduced'] else 'NOT reproduced'} within {_bound(comparison)}."]
    )


def _bound(comparison: dict[str, Any]) -> str:
    return f"{'the error bars, or ' * comparison['by_error_bars']}{comparison['tolerance']:g}"
