"""`aiida-longwave pseudos`."""

from pathlib import Path

import click

from ..engine.errors import InputError, PseudopotentialError
from ..engine.settings import FUNCTIONALS
from ..io.pseudos.install import DOJO_FUNCTIONALS, install_pseudo_dojo, install_table
from ..io.pseudos.tables import (
    BUILTIN,
    InstalledTable,
    default_name,
    load_table,
    set_default,
    table_names,
    tables_folder,
)


@click.group("pseudos")
def command() -> None:
    """Install or list the default pseudopotentials."""


@command.command()
@click.argument("sources", nargs=-1, type=click.Path(exists=True, path_type=Path), metavar="[PATH]...")
@click.option("--xc", type=click.Choice(FUNCTIONALS), help="The table's functional. Default for a download: pbesol.")
@click.option("--stringent", is_flag=True, help="Download the table with more semicore states and higher cutoffs.")
@click.option("--relativistic", is_flag=True, help="Download the fully relativistic table.")
def install(sources: tuple[Path, ...], xc: str | None, stringent: bool, relativistic: bool) -> None:
    """Install a table of pseudopotentials, and make it the default of every later run.

    Without PATH, PseudoDojo is downloaded. PATH is a folder or a tar or zip archive with one file an element.
    Cutoff hints may lie among the files, or come as a second PATH.
    """
    if sources and (stringent or relativistic):
        raise InputError("--stringent and --relativistic choose what to download, and do not go with a PATH")
    if sources:
        table = install_table(sources, xc=xc)
    elif xc is None or xc in DOJO_FUNCTIONALS:
        table = install_pseudo_dojo(xc or "pbesol", "stringent" if stringent else "standard", relativistic)
    else:
        raise InputError(f"PseudoDojo has no table for {xc}: choose from {', '.join(DOJO_FUNCTIONALS)}")
    click.echo(f"Installed {table.name}: {_summary(table)}.")
    click.echo(f"It is now the default. To go back: aiida-longwave pseudos use {BUILTIN}")


@command.command("list")
def list_tables() -> None:
    """List the tables. A star marks the default."""
    default, installed = default_name(), table_names()
    names = list(dict.fromkeys([BUILTIN, *installed, default]))
    for name in names:
        click.echo(f"{'*' if name == default else ' '} {name:{max(map(len, names))}}  {_describe(name)}")
    if installed:
        click.echo(f"The installed tables are folders in {tables_folder()}")


@command.command()
@click.argument("name")
def use(name: str) -> None:
    """Make an installed table, or `builtin`, the default."""
    set_default(name)
    click.echo(f"The default is now {name}: {_describe(name)}.")


def _describe(name: str) -> str:
    if name == BUILTIN:
        return "Gaussian pseudopotentials for LDA and PBE, H to Rn"
    try:
        return _summary(load_table(name))
    except PseudopotentialError as error:
        return str(error)


def _summary(table: InstalledTable) -> str:
    hinted = sum(bool(hints) for _, _, hints in table.records.values())
    kind = "fully relativistic" if table.spin_orbit else "scalar"
    return f"{table.xc}, {kind}, {len(table.records)} elements, {hinted} with cutoff hints"
