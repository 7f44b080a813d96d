"""What the scripts of this folder share: their options, one run of a workflow, and a table of comparisons."""

import shutil
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import click
import numpy as np

from aiida_longwave.cli.output import progress
from aiida_longwave.cli.study import study_builder
from aiida_longwave.engine.errors import LongwaveError
from aiida_longwave.engine.system.crystal import Crystal
from aiida_longwave.io.assembly import scalars
from aiida_longwave.io.choices import Choices
from aiida_longwave.io.result_file import write_result
from aiida_longwave.launch.compute import compute_in_process
from aiida_longwave.reports.text import render_report

FCC = (1 - np.eye(3)) / 2
SHIFTED = [(0.5, 0.5, 0.5)]
SILICON = Crystal(10.102 * FCC, ("Si", "Si"), [[0, 0, 0], [0.25, 0.25, 0.25]])
CUBIC = ("mu_L", "mu_T", "mu_S")
CUBIC_INDICES = ([0, 0, 0], [0, 0, 1], [0, 1, 0], [0, 1, 1])
LOOSE = {"scf_tolerance": 1e-4, "response_tolerance": 1e-2}
TOY = {"ecut": 3.0, "kmesh": (1, 1, 1), "fft_grid": None, "relax": False, "settings": LOOSE}
MISSING = 77  # the exit status that test harnesses take for a skip


@dataclass
class Study:
    """The user's choices on top of the script's, and the folder for its result files and plots."""

    choices: Choices
    folder: Path
    toy: bool = False
    only: tuple[str, ...] = ()
    failed: bool = False

    def among(self, names):
        """Those of a script's cases that --only leaves."""
        if unknown := set(self.only) - set(names):
            raise click.UsageError(f"unknown case {min(unknown)}: choose from {', '.join(names)}")
        return [name for name in names if name in (self.only or names)]

    def choices_for(self, crystal, **changes):
        pseudos = self.choices.pseudos | changes.pop("pseudos", {})
        return replace(self.choices, pseudos={s: x for s, x in pseudos.items() if s in crystal.symbols}, **changes)

    def run(self, workflow, crystal, label, choices=None, **inputs):
        """The result of `longwave.<workflow>`, also when its check fails. Its report is printed."""
        from aiida_longwave.calculations.results import result_from_node
        from aiida_longwave.launch.foreground import raise_if_failed, run_in_foreground

        builder = study_builder(workflow, crystal, self.choices_for(crystal, **choices or {}), **inputs)
        node = run_in_foreground(builder, progress)
        if "summary" not in node.outputs:
            raise_if_failed(node)
        self.failed |= not node.is_finished_ok
        result = self.keep(result_from_node(node), label)
        if "plot" in node.outputs:
            (self.folder / f"{label}.png").write_bytes(node.outputs.plot.get_content("rb"))
        print(render_report(result), end="\n\n")
        return result

    def compute(self, crystal, label, **changes):
        """Without provenance or report, for the scripts that compare many small runs."""
        return self.keep(compute_in_process(crystal, self.choices_for(crystal, **changes)), label)

    def keep(self, result, label):
        self.folder.mkdir(parents=True, exist_ok=True)
        write_result(result, self.folder / f"{label}.json")
        return result


def script(main, toy=None, **defaults):
    """Run `main(study)` as a command, with the fields of Choices that the manual's figures were made with.

    Under --toy, TOY and then `toy` take their place, and a check may fail.
    """

    @click.command(help=sys.modules["__main__"].__doc__)
    @click.option("--pseudo", "pseudos", multiple=True, metavar="El=FILE", help="Default: the built-in table.")
    @click.option("--xc", help=f"Default: {defaults.get('xc', 'that of the pseudopotentials')}.")
    @click.option("--ecut", type=float, help=f"In Hartree. Default: {defaults.get('ecut', 'chosen')}.")
    @click.option("--kmesh", type=int, nargs=3, help=f"Default: {defaults.get('kmesh', 'chosen')}.")
    @click.option("--threads", type=int)
    @click.option("--clean", is_flag=True, help="Remove the wavefunctions at the end.")
    @click.option("--output", type=click.Path(file_okay=False, path_type=Path), default=".", help="Folder for results.")
    @click.option("--toy", "is_toy", is_flag=True, help="Run through in seconds. The numbers then mean nothing.")
    @click.option("--only", multiple=True, metavar="CASE", help="For the scripts that have several named cases.")
    def command(pseudos, output, is_toy, only, **given):
        chosen = defaults | (TOY | {"threads": 1} | (toy or {}) if is_toy else {})
        chosen |= {name: value for name, value in given.items() if value is not None}
        choices = Choices(**chosen, pseudos=dict(word.partition("=")[::2] for word in pseudos))
        study = Study(choices, output, is_toy, only)
        try:
            main(study)
        except LongwaveError as error:
            raise click.ClickException(str(error)) from None
        sys.exit(study.failed and not is_toy)

    command()


def require(*needs):
    """End the script unless each program is on the PATH and each Path exists."""
    for need in needs:
        if not (need.exists() if isinstance(need, Path) else shutil.which(need)):
            print(f"This script needs {need}.", file=sys.stderr)
            sys.exit(MISSING)


def hexagonal(edge, height):
    return np.array([[edge, 0, 0], [-edge / 2, edge * 3**0.5 / 2, 0], [0, 0, height]])


def boron_nitride(height):
    return Crystal(hexagonal(4.7, height), ("B", "N"), [[1 / 3, 2 / 3, 0], [2 / 3, 1 / 3, 0]])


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
