"""`aiida-longwave converge`."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from ..io.choices import Choices
from .options import Energy
from .study import concurrent_option, run_study, study_builder, study_options


def _cutoffs(ctx: click.Context, param: click.Parameter, text: str | None) -> list[float] | None:
    return None if text is None else [Energy().convert(word, param, ctx) for word in text.split(",")]


def _kmeshes(ctx: click.Context, param: click.Parameter, text: str | None) -> list[list[int]] | None:
    if text is None:
        return None
    meshes = []
    for word in text.split(","):
        if not re.fullmatch(r"\s*\d{1,4}(([x×]\d{1,4}){2})?\s*", word):
            raise click.BadParameter(f"{word!r} is not a mesh such as 8 or 6x6x4")
        meshes.append(([int(count) for count in re.split("[x×]", word)] * 3)[:3])
    return meshes


@click.command("converge")
@study_options
@click.option("--cutoffs", metavar="E,E,…", callback=_cutoffs, help="Compute these cutoffs, and no others.")
@click.option("--kmeshes", metavar="4,6,8x8x6", callback=_kmeshes, help="Compute these meshes, and no others.")
@click.option("--max-ecut", type=Energy(), metavar="E", help="Highest cutoff. Default: four times the first.")
@click.option("--max-kmesh", type=int, metavar="N", help="Most k-points along an axis.")
@concurrent_option
def command(choices: Choices, json_path: Path | None, plot: Path | None, **given: Any) -> None:
    """Raise the cutoff and the k-mesh until the tensors settle.

    It is the search of `run`, to any tolerance, and prints the history. --ecut and --kmesh say where to start.
    """
    from ..convergence.scan import SCAN_KEYS, scan_ladders
    from ..engine.system.checks import check_inputs
    from ..io.plan import make_plan

    scan = {key: value for key in SCAN_KEYS if (value := given.pop(key, None)) is not None}
    if "kmeshes" in scan and choices.kmesh is None:  # like --kmesh, they refer to the cell as it is
        choices = replace(choices, kmesh=scan["kmeshes"][-1])
    if "cutoffs" in scan and choices.ecut is None:
        choices = replace(choices, ecut=scan["cutoffs"][-1])
    plan = make_plan(given["structure"], choices)
    highest = scan_ladders(scan, 1.0, plan.settings, plan.structure.computed, plan.accuracy).cutoffs[-1]
    if plan.settings.fft_grid is not None:  # it must hold the density at every cutoff
        check_inputs(plan.structure.computed, plan.pseudos, replace(plan.settings, ecut=highest))
    run_study(study_builder("convergence", choices=choices, scan=scan, **given), json_path, plot)
