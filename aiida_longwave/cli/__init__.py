"""The command `aiida-longwave`. Each subcommand is `command` in the module of its name, imported only when it runs."""

import atexit
import gc
import sys
import warnings
from importlib import import_module

import click

from .. import __version__
from ..engine.errors import InputError, LongwaveError
from ..launch.shortages import naming_shortages

COMMANDS = {
    "run": "Compute all tensors of one crystal.",
    "show": "Print the report of a stored run again.",
    "export": "Write a result for EPW, Perturbo, phonopy or ABINIT.",
    "converge": "Raise the cutoff and the k-mesh until the tensors settle.",
    "check": "Test a result against an independent route to it.",
    "phonons": "Compute phonon bands, with dipole and quadrupole forces at long range.",
    "bend": "Give what a bent plate or beam of the crystal shows.",
    "mobility": "Compute the phonon-limited mobility of electrons and holes.",
    "screen": "Compute many crystals under the AiiDA daemon.",
    "results": "List stored results as a table.",
    "rerun": "Compute a stored result again, and report the difference.",
    "pseudos": "Install or list the default pseudopotentials.",
    "setup-code": "Register the engine on another computer.",
}


def _collect_seldom() -> None:
    gc.set_threshold(100_000)  # imports make many objects, AiiDA so many that the default would scan for seconds
    atexit.register(gc.freeze)  # and once more at the exit


class LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return import_module(f".{cmd_name.replace('-', '_')}", __name__).command if cmd_name in COMMANDS else None

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))

    def invoke(self, ctx: click.Context) -> None:
        from ..engine.runtime.process import load_blas, own_process

        load_blas()
        own_process()
        from .output import progress

        _collect_seldom()
        # That a first run makes the folder, and that asyncssh has deprecated imports.
        warnings.filterwarnings("ignore", module="aiida.manage.configuration.settings|asyncssh")
        warnings.filterwarnings("ignore", message=".*JobsList")  # a look at the queue that Ctrl-C has cut off
        try:
            with naming_shortages():
                try:
                    super().invoke(ctx)
                finally:
                    progress.end(succeeded=False)
                if (manage := sys.modules.get("aiida.manage")) and manage.get_manager().profile_storage_loaded:
                    from ..launch.stopping import settle_abandoned_runs

                    settle_abandoned_runs(progress)
        except LongwaveError as error:
            progress(f"Error [{error.kind}]: {error}")
            ctx.exit(2 if isinstance(error, InputError) else 1)
        except KeyboardInterrupt:
            progress("Interrupted.")
            ctx.exit(130)


@click.group(cls=LazyGroup, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="aiida-longwave")
def main() -> None:
    """Dynamical quadrupoles and flexoelectric tensors by long-wave DFPT, with AiiDA provenance.

    Exit status: 0 done, 1 the calculation or a check failed, 2 unusable input.
    """


def engine() -> int:
    """`aiida-longwave-engine`, which the jobs run."""
    from ..engine.runtime.process import load_blas

    _collect_seldom()
    load_blas()
    return import_module("..convergence.pilots", __name__).main()
