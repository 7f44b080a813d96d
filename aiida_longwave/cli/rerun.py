"""`aiida-longwave rerun`."""

from functools import partial
from pathlib import Path
from typing import Any

import click

from ..engine.errors import InputError, LongwaveError
from ..io.choices import Choices
from .options import computing_options
from .output import progress
from .study import positive

HOW = ("threads", "clean", "profile", "code", "options")


@click.command("rerun")
@click.argument("run", metavar="PK")
@click.option(
    "--tolerance",
    type=float,
    default=1e-4,
    show_default=True,
    callback=positive,
    help="The difference that may remain, relative to a tensor's largest element.",
)
@partial(computing_options, clean=True)
def command(run: str, tolerance: float, choices: Choices, json_path: Path | None) -> None:
    """Compute a stored result again from its stored inputs alone, reusing nothing, and report the difference.

    PK is the PK or UUID of the workflow. Exit status 1 means that the results differ. Here --threads is by default
    the number of cores that the stored run used.
    """
    from ..io.result_file import write_result
    from ..launch.rerun import rerun

    how = {name: getattr(choices, name) for name in HOW}
    if choices != Choices(**how, cache=choices.cache):
        raise InputError("a rerun takes its settings from the stored run; for others use `aiida-longwave run`")
    result = rerun(run, tolerance=tolerance, progress=progress, **how)
    click.echo(render_comparison(result))
    if json_path is not None:
        write_result(result, json_path)
    if not result["rerun"]["reproduced"]:
        raise LongwaveError(f"the results differ by more than {tolerance:g}")


for option in command.params:
    if isinstance(option, click.Option):
        option.hidden = option.name not in (*HOW, "tolerance", "ranks", "walltime", "json_path")


def render_comparison(result: dict[str, Any]) -> str:
    comparison, versions = result["rerun"], result["diagnostics"]["versions"]
    lines = [f"Stored: {comparison['of']}", f"Rerun:  {result['provenance']['uuid']}", ""]
    width = max(map(len, comparison["differences"]), default=0)
    lines.append(f"{'':{width}}{'difference':>12}{'relative':>12}")
    for name, found in comparison["differences"].items():
        if found is None:
            lines.append(f"{name:{width}}{'missing':>12}")
        else:
            mark = "  DIFFERS" if found["relative"] > comparison["tolerance"] else ""
            lines.append(f"{name:{width}}{found['absolute']:12.1e}{found['relative']:12.1e}{mark}")
    stored = comparison["stored_versions"]
    changed = [
        f"{name} {stored.get(name)} -> {now}" for name, now in sorted(versions.items()) if stored.get(name) != now
    ]
    lines += ["", f"Versions: {'; '.join(changed) or 'the same'}"]
    verdict = "Reproduced" if comparison["reproduced"] else "NOT reproduced"
    return "\n".join([*lines, f"{verdict} within {comparison['tolerance']:g}."])
