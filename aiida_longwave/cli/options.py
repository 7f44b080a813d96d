"""The options of every command that computes."""

import functools
import os
import re
import tempfile
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any

import click

from ..convergence.protocols import DEFAULT_PROTOCOL, PROTOCOLS
from ..engine.settings import FUNCTIONALS, KERNELS
from ..io.choices import Choices
from ..properties.units import HARTREE_IN_EV

ENERGY_UNITS = {"": 1.0, "ha": 1.0, "hartree": 1.0, "ry": 0.5, "ev": 1 / HARTREE_IN_EV}


class Energy(click.ParamType):
    """In Hartree, from `20`, `40Ry` or `500eV`."""

    name = "energy"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        match = re.fullmatch(r"\s*([-+0-9.e]+?)\s*(ha|hartree|ry|ev|)\s*", str(value).lower())
        try:
            return float(match[1]) * ENERGY_UNITS[match[2]]  # type: ignore[index]
        except (TypeError, ValueError):
            self.fail(f"{value!r} is not an energy such as 20, 40Ry or 500eV", param, ctx)


def _by_element(convert: Callable[[str], Any]) -> Callable[..., dict[str, Any]]:
    def parse(ctx: click.Context, param: click.Parameter, words: tuple[str, ...]) -> dict[str, Any]:
        values = {}
        for word in words:
            symbol, _, text = word.partition("=")
            symbol = symbol.strip().capitalize()
            if symbol in values:
                raise click.BadParameter(f"{symbol} is given twice")
            try:
                if not (re.fullmatch("[A-Z][a-z]?", symbol) and text):
                    raise ValueError
                values[symbol] = convert(text)
            except ValueError:
                raise click.BadParameter(f"{word!r} is not of the form {param.metavar}") from None
        return values

    return parse


def _names(ctx: click.Context, param: click.Parameter, text: str | None) -> list[str] | None:
    return None if text is None else [name.strip() for name in text.split(",") if name.strip()]


def writable(ctx: click.Context, param: click.Parameter, path: Path | None) -> Path | None:
    """Fail now, not after the computation. An existing file stays as it is."""
    try:
        if path is not None and (path.is_file() or not path.exists()):
            tempfile.TemporaryFile(dir=path.resolve().parent).close()
    except OSError as error:
        raise click.BadParameter(f"cannot write {path}: {error.strerror}") from None
    return path


json_option = click.option(
    "--json",
    "json_path",
    type=click.Path(dir_okay=False, writable=True, readable=False, path_type=Path),
    callback=writable,
    help="Write the result file.",
)
profile_option = click.option("--profile", metavar="NAME", help="AiiDA profile. Default: the default one.")

COUNTS = {"type": int, "nargs": 3, "metavar": "N1 N2 N3"}
OPTIONS: list[tuple[tuple[str, ...], dict[str, Any], str]] = [
    (
        ("--protocol",),
        {"type": click.Choice(PROTOCOLS), "default": DEFAULT_PROTOCOL, "show_default": True},
        "Chooses whatever is not given below.",
    ),
    (("--properties",), {"metavar": "A,B", "callback": _names}, "Compute only these results. Default: all."),
    (
        ("--from-input",),
        {"is_flag": True},
        "Take the cutoff, mesh, functional, masses and pseudopotentials of a pw.x or ABINIT input. "
        "Other options override them.",
    ),
    (("--xc",), {"type": click.Choice(FUNCTIONALS, False)}, "Default: what the pseudopotentials were made for."),
    (("--ecut",), {"type": Energy(), "metavar": "E"}, "Plane-wave cutoff in Hartree; 40Ry and 500eV also read."),
    (("--kmesh",), COUNTS, "k = (n + s)/N on the cell as it is, completed under the point group."),
    (
        ("--kshift", "kshifts"),
        {"type": float, "nargs": 3, "multiple": True, "metavar": "S1 S2 S3"},
        "The shift s. May repeat. With --kmesh the default is 0 0 0.",
    ),
    (("--fft-grid",), COUNTS, "Default: the smallest that holds the density."),
    (
        ("--pseudo", "pseudos"),
        {"multiple": True, "metavar": "El=FILE", "callback": _by_element(os.path.expanduser)},
        "Pseudopotential of one element. May repeat. Default: the folder, the family or the installed table.",
    ),
    (
        ("--pseudo-dir",),
        {"metavar": "FOLDER"},
        "A folder with one pseudopotential an element, and perhaps PseudoDojo's cutoff hints.",
    ),
    (("--family",), {"metavar": "LABEL"}, "An aiida-pseudo family, with its recommended cutoffs."),
    (
        ("--mass", "masses"),
        {"multiple": True, "metavar": "El=AMU", "callback": _by_element(float)},
        "Mass of one element. May repeat. Default: the standard atomic weight.",
    ),
    (("--spin-orbit",), {"is_flag": True}, "Two-component states, from fully relativistic pseudopotentials."),
    (("--relax",), {"is_flag": True}, "Relax the positions and the cell first, keeping the space group."),
    (("--pressure",), {"type": float, "metavar": "GPA"}, "Relax at this pressure."),
    (("--fix",), {"type": click.Choice(("cell", "plane"))}, "Relax holding the whole cell, or its first two vectors."),
    (("--kernels",), {"type": click.Choice(KERNELS)}, "Default: compiled, where that can run."),
    (("--threads",), {"type": click.IntRange(min=1), "metavar": "N"}, "Default: the cores this process may use."),
    (("--clean/--no-clean",), {"default": None}, "Remove the wavefunctions at the end; later runs cannot reuse them."),
    (("--no-cache", "cache"), {"is_flag": True, "flag_value": False, "default": True}, "Compute every stage anew."),
    (("--code",), {"metavar": "LABEL"}, "AiiDA code of the engine. Default: this installation, on this machine."),
    (("--ranks",), {"type": click.IntRange(min=1), "metavar": "N"}, "Run each job under MPI, on N ranks."),
    (
        ("--walltime",),
        {"type": click.IntRange(min=1), "metavar": "SECONDS"},
        "Time limit of each job. One that reaches it goes on from a checkpoint in the next.",
    ),
]


def computing_options(command: Callable[..., Any], clean: bool = False) -> Callable[..., Any]:
    """Add the options, and pass them to the command as `choices` and `json_path`. `clean` is the default of --clean."""

    @functools.wraps(command)
    def with_choices(ranks: int | None, walltime: int | None, **values: Any) -> Any:
        given = {field.name: values.pop(field.name) for field in fields(Choices) if field.name in values}
        options: dict[str, Any] = {} if walltime is None else {"max_wallclock_seconds": walltime}
        if ranks is not None:
            threads = given["threads"] = given["threads"] or 1
            resources = {"num_machines": 1, "num_mpiprocs_per_machine": ranks, "num_cores_per_mpiproc": threads}
            options |= {"withmpi": True, "resources": resources}
        given |= {"kshifts": given["kshifts"] or None, "clean": clean if given["clean"] is None else given["clean"]}
        return command(choices=Choices(**given, options=options), **values)

    decorated = json_option(profile_option(with_choices))
    for names, attributes, text in reversed(OPTIONS):
        decorated = click.option(*names, **attributes, help=text)(decorated)
    return decorated
