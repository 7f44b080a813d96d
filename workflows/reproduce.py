"""What the scripts of docs/validation.md share: their options, one run of a workflow, and a table of comparisons."""

import sys
from dataclasses import replace
from pathlib import Path

import click
import numpy as np

from aiida_longwave.calculations.results import result_from_node
from aiida_longwave.cli.output import progress
from aiida_longwave.cli.study import study_builder
from aiida_longwave.engine.errors import LongwaveError
from aiida_longwave.engine.system.crystal import Crystal
from aiida_longwave.io.assembly import scalars
from aiida_longwave.io.choices import Choices
from aiida_longwave.io.result_file import write_result
from aiida_longwave.launch.foreground import raise_if_failed, run_in_foreground
from aiida_longwave.reports.text import render_report

FCC = (1 - np.eye(3)) / 2
SHIFTED = [(0.5, 0.5, 0.5)]
SILICON = Crystal(10.102 * FCC, ("Si", "Si"), [[0, 0, 0], [0.25, 0.25, 0.25]])
CUBIC = ("mu_L", "mu_T", "mu_S")
CUBIC_INDICES = ([0, 0, 0], [0, 0, 1], [0, 1, 0], [0, 1, 1])


class Study:
    """The user's choices on top of the script's, and the folder for its result files and plots."""

    def __init__(self, choices, folder):
        self.choices, self.folder, self.failed = choices, folder, False

    def run(self, workflow, crystal, label, choices=None, **inputs):
        """The result of `longwave.<workflow>`, also when its check fails."""
        pseudos = {symbol: path for symbol, path in self.choices.pseudos.items() if symbol in crystal.symbols}
        builder = study_builder(workflow, crystal, replace(self.choices, pseudos=pseudos, **choices or {}), **inputs)
        node = run_in_foreground(builder, progress)
        if "summary" not in node.outputs:
            raise_if_failed(node)
        self.failed |= not node.is_finished_ok
        result = result_from_node(node)
        self.folder.mkdir(parents=True, exist_ok=True)
        write_result(result, self.folder / f"{label}.json")
        if "plot" in node.outputs:
            (self.folder / f"{label}.png").write_bytes(node.outputs.plot.get_content("rb"))
        print(render_report(result), end="\n\n")
        return result


def script(main, **defaults):
    """Run `main(study)` as a command. `defaults` are the fields of Choices that docs/validation.md was made with."""

    @click.command(help=sys.modules["__main__"].__doc__)
    @click.option("--pseudo", "pseudos", multiple=True, metavar="El=FILE", help="Default: the built-in table.")
    @click.option("--xc", default=defaults.get("xc"))
    @click.option("--ecut", type=float, default=defaults.get("ecut"), show_default=True, help="In Hartree.")
    @click.option("--kmesh", type=int, nargs=3, default=defaults.get("kmesh"), show_default=True)
    @click.option("--threads", type=int)
    @click.option("--clean", is_flag=True, help="Remove the wavefunctions at the end.")
    @click.option("--output", type=click.Path(file_okay=False, path_type=Path), default=".", help="Folder for results.")
    def command(pseudos, output, **given):
        study = Study(Choices(**defaults | given, pseudos=dict(word.partition("=")[::2] for word in pseudos)), output)
        try:
            main(study)
        except LongwaveError as error:
            raise click.ClickException(str(error)) from None
        sys.exit(study.failed)

    command()


def compare(names, values, references, reference="paper"):
    print(f"{'':14}{'here':>12}{reference:>12}{'difference':>12}")
    for name, value, published in zip(names, values, references, strict=True):
        relative = f"{value / published - 1:12.3%}" if published else ""
        print(f"{name:14}{value:12.5f}{published:12.5f}{relative}")
    print()


def compare_silicon(result):
    paper = {"epsilon": 13.103, "largest_quadrupole": 13.368, "mu_L": -1.4114, "mu_T": -1.0491, "mu_S": -0.1895}
    found = scalars(result)
    compare(["epsilon", "Q", *CUBIC], [found[key] for key in paper], paper.values())
