"""`aiida-longwave setup-code`."""

import shlex
from typing import Any

import click

from ..engine.errors import InputError
from .options import profile_option


@click.command("setup-code")
@click.argument("computer")
@click.option("--executable", required=True, metavar="PATH", help="Of aiida-longwave-engine on that computer.")
@click.option("--label", default="engine", show_default=True, help="Of the code.")
@click.option("--prepend", multiple=True, metavar="COMMAND", help="Shell line to run before the engine. May repeat.")
@click.option("--mpi", is_flag=True, help="Run every job under MPI. Implied by --ranks above 1.")
@click.option("--workdir", metavar="PATH", help="Folder for the jobs. With it, the computer is made.")
@click.option("--host", help="As in `ssh HOST`, without a password. Default: this machine.")
@click.option("--scheduler", metavar="NAME", help="slurm (default), pbspro, torque, sge, lsf or direct.")
@click.option("--partition", metavar="NAME", help="Slurm's partition.")
@click.option("--account", metavar="NAME", help="Slurm's account.")
@click.option("--parallel-env", metavar="NAME", help="SGE's parallel environment for one node. Default: smp.")
@click.option("--ranks", type=click.IntRange(min=1), metavar="N", help="MPI ranks of each job. Default: 1.")
@click.option("--mpirun", metavar="COMMAND", help="Default: 'mpirun -np {tot_num_mpiprocs}'.")
@click.option("--check/--no-check", default=True, help="Log in and start the engine once. Default: check.")
@profile_option
def command(computer: str, executable: str, label: str, mpi: bool, **options: Any) -> None:
    """Register the engine on another computer, where aiida-longwave is installed too.

    COMPUTER is the label of an AiiDA computer: one that exists, or with --workdir one to be made.
    """
    from ..launch.profile import Machine, register_code

    rest = {name: options.pop(name) for name in ("prepend", "check", "profile")}
    given = {name: value for name, value in options.items() if value is not None}
    if given and "workdir" not in given:
        raise InputError(f"--{min(given).replace('_', '-')} describes a computer to be made, which needs --workdir too")
    mpi = mpi or given.get("ranks", 1) > 1
    code = register_code(computer, executable, Machine(**given) if given else None, label, mpi, **rest)
    click.echo(f"The engine is registered. Use it with: --code {shlex.quote(code.full_label)}")
