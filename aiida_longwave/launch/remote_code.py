"""Registering an engine that is installed on another computer, and that computer."""

import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any

from aiida import orm
from aiida.plugins.entry_point import get_entry_point_names

from ..calculations.ports import PARALLEL_ENV, SLOT_SCHEDULERS
from ..engine.errors import InputError, LongwaveError
from ..reports.tables.text import printable
from .profile import EXECUTABLE, load_or_create_profile, on_own_loop

RANKS = "{tot_num_mpiprocs}"
POLL_SECONDS = 10.0
WORD = re.compile(r"[\w.,:+/-]+")


@dataclass(frozen=True)
class Machine:
    """A computer to be made. Without a host it is this one, such as a cluster's login node."""

    workdir: str
    host: str | None = None
    scheduler: str = "slurm"
    ranks: int = 1  # of each job, unless a command gives --ranks
    mpirun: str = f"mpirun -np {RANKS}"
    partition: str | None = None  # of Slurm, as is the account
    account: str | None = None
    parallel_env: str | None = None  # of SGE

    def check(self) -> None:
        _require_absolute("--workdir", self.workdir)
        if f"core.{self.scheduler}" not in (known := get_entry_point_names("aiida.schedulers")):
            names = ", ".join(name.removeprefix("core.") for name in known if name.startswith("core."))
            raise InputError(f"unknown scheduler {self.scheduler!r}: choose from {names}")
        for name, scheduler in {"partition": "slurm", "account": "slurm", "parallel_env": "sge"}.items():
            if (word := getattr(self, name)) is not None and not (self.scheduler == scheduler and WORD.fullmatch(word)):
                raise InputError(f"--{name.replace('_', '-')} takes one name, and needs the scheduler {scheduler}")
        if self.host is not None and not re.fullmatch(r"\w[\w.:-]*", self.host):
            raise InputError(f"{self.host!r} is not a host; a user name or a port belongs in ~/.ssh/config")
        try:
            self.workdir.format(username="")
            counts = ["tot_num_mpiprocs"]
            if f"core.{self.scheduler}" not in SLOT_SCHEDULERS:
                counts += ["num_machines", "num_mpiprocs_per_machine"]
            if not shlex.split(self.mpirun.format(**dict.fromkeys(counts, 1))):
                raise ValueError("it is empty")
        except (KeyError, IndexError, ValueError, AttributeError) as error:
            raise InputError(f"--workdir may hold {{username}}, and --mpirun {RANKS}; cannot use {error}") from None

    def computer(self, label: str) -> orm.Computer:
        kinds = "core.local" if self.host is None else "core.ssh_async", f"core.{self.scheduler}"
        computer = orm.Computer(label, self.host or "localhost", "Set up by aiida-longwave", *kinds, self.workdir)
        computer.set_mpirun_command(shlex.split(self.mpirun))
        computer.set_default_mpiprocs_per_machine(self.ranks)
        computer.set_minimum_job_poll_interval(POLL_SECONDS)
        # Before AiiDA's own directives: Slurm stops reading at the first command, and of two values takes the later.
        computer.set_shebang("\n".join(["#!/bin/bash", *self.directives()]))
        if self.parallel_env is not None:
            computer.set_property(PARALLEL_ENV, self.parallel_env)
        return computer

    def directives(self) -> list[str]:
        return [f"#SBATCH --{name}={word}" for name in ("partition", "account") if (word := getattr(self, name))]


def register_code(
    computer_label: str,
    executable: str,
    machine: Machine | None,
    label: str = "engine",  # "longwave" stays the name of this machine's code alone
    mpi: bool = False,
    prepend: Sequence[str] = (),
    check: bool = True,
    profile: str | None = None,
) -> orm.InstalledCode:
    """No setting that exists is changed, and nothing is kept if the check fails. `prepend` holds shell commands."""
    for name in (computer_label, label):
        if not 0 < len(name.strip()) <= 255 or "@" in name or printable(name) != name:
            raise InputError(f"{name!r} cannot be a label: it must be printable, and without @")
    _require_absolute("--executable", executable)
    if machine is not None:
        machine.check()
    load_or_create_profile(profile)
    computer, is_new = _computer(computer_label, machine)
    wanted: Any = {"filepath_executable": executable, "prepend_text": "\n".join(prepend), "with_mpi": mpi or None}
    try:
        if not computer.is_configured:
            raise InputError(f"the computer {computer.label} is not configured; see `verdi computer configure`")
        same_name = {"dbcomputer_id": computer.pk, "label": {"==": label}}
        code: Any = orm.QueryBuilder().append(orm.InstalledCode, filters=same_name).first(flat=True)
        if code and any(code.base.attributes.get(name, None) != value for name, value in wanted.items()):
            raise InputError(f"the code {code.full_label} exists with other settings; give another --label")
        if check:
            _try_engine(computer, executable, prepend)
    except BaseException:
        if is_new:
            orm.Computer.collection.delete(computer.pk)
        raise
    return code or orm.InstalledCode(computer, label=label, description="aiida-longwave's engine", **wanted).store()


def _computer(label: str, machine: Machine | None) -> tuple[Any, bool]:
    existing: Any = orm.QueryBuilder().append(orm.Computer, filters={"label": {"==": label}}).first(flat=True)
    if machine is None:
        if existing is None:
            raise InputError(f"there is no computer {label!r}; give --workdir, and --host if it is remote, to make it")
        return existing, False
    computer = machine.computer(label)
    if existing is None:
        computer.store().configure(**({"safe_interval": 0.0} if machine.host is None else {"host": machine.host}))
        return computer, True
    fields = ("hostname", "transport_type", "scheduler_type")
    # Version 0.1.0 put the directives where a job's environment variables could come before them.
    earlier = computer.metadata | {"prepend_text": "\n".join(machine.directives())}
    del earlier["shebang"]
    same = all(getattr(existing, name) == getattr(computer, name) for name in fields)
    if not same or existing.metadata not in (computer.metadata, earlier):
        raise InputError(f"the computer {label} exists with other settings; leave them out to use it as it is")
    existing.metadata = computer.metadata
    return existing, False


def _try_engine(computer: orm.Computer, executable: str, prepend: Sequence[str]) -> None:
    command = "\n".join([computer.get_prepend_text(), *prepend, f"{shlex.quote(executable)} --help"])
    transport = computer.get_transport()

    async def run() -> Any:
        with transport:
            return transport.exec_command_wait(command)

    try:
        status, output, errors = on_own_loop(run)
    except Exception as error:  # each transport fails in its own way
        raise LongwaveError(f"cannot reach {computer.hostname}: {error}; `ssh` must need no password") from None
    if status or EXECUTABLE not in output:
        cause = errors.strip().rpartition("\n")[2] or f"it is not {EXECUTABLE}"
        raise InputError(f"the engine does not start on {computer.label}: {printable(cause)}")


def _require_absolute(option: str, path: str) -> None:
    if not PurePosixPath(path).is_absolute() or printable(path) != path:
        raise InputError(f"{option} must be an absolute path on that computer, not {path!r}")
