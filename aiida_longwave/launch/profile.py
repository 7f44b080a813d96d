"""The AiiDA profile, computer and code of a run. What is missing is made; what exists is never changed."""

import fcntl
import shlex
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import metadata
from itertools import count
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.common import exceptions
from aiida.manage import Profile, get_manager
from aiida.manage.configuration import AiiDAConfigDir, create_profile, get_config, reset_config
from aiida.plugins import BrokerFactory

from ..engine.errors import InputError, LongwaveError
from ..io.profiles import load_existing_profile

PROFILE_NAME = CODE_LABEL = "longwave"
COMPUTER_LABEL = "longwave-local"
EXECUTABLE = "aiida-longwave-engine"
BROKER = "core.zeromq"  # built into AiiDA, and started with its daemon


def load_or_create_profile(name: str | None = None) -> Profile:
    """The named profile, else the loaded one, else the default one, else a new SQLite one."""
    if name is None and get_manager().get_profile() is None:
        with _setup_lock():
            reset_config()  # another first run may have written it while this one waited
            if not get_config(create=True).profiles:
                _create_profile()
    return load_existing_profile(name)


def find_code(code: Any = None) -> orm.AbstractCode:
    """The code with this label or PK; by default the engine of this installation, on this machine."""
    if get_manager().get_profile_storage().read_only:
        raise InputError("the AiiDA profile is read-only")
    if code is None:
        with _setup_lock():
            return _local_code(_local_computer())
    try:
        found = code if isinstance(code, orm.AbstractCode) else orm.load_code(code)
    except (exceptions.NotExistent, exceptions.MultipleObjectsError, ValueError):
        raise InputError(f"not exactly one code is called {code!r}; `verdi code list` shows them") from None
    if found.computer is None:
        raise InputError(f"the code {found.label} is not installed on a computer")
    if not found.computer.is_configured:
        raise InputError(f"the computer {found.computer.label} is not configured; see `verdi computer configure`")
    return found


@contextmanager
def _setup_lock() -> Iterator[None]:
    with (AiiDAConfigDir.get() / "longwave.lock").open("w") as handle:
        fcntl.flock(handle, fcntl.LOCK_EX)
        yield


def _create_profile() -> None:
    config = get_config()
    broker: Any = BrokerFactory(BROKER)
    create_profile(
        config,
        name=PROFILE_NAME,
        email=config.get_option("autofill.user.email") or "aiida@localhost",
        storage_backend="core.sqlite_dos",
        storage_config={},
        broker_backend=BROKER,
        broker_config=broker.get_default_config(),
    )
    config.set_option("runner.poll.interval", 1, scope=PROFILE_NAME)
    config.set_default_profile(PROFILE_NAME)
    config.store()


def _local_computer() -> orm.Computer:
    """One of our own, since a user's `localhost` may have a queue. One from an archive has another working folder."""
    profile: Any = get_manager().get_profile()
    workdir = str(AiiDAConfigDir.get() / "scratch" / profile.name / "longwave").replace("{", "{{").replace("}", "}}")
    computers = orm.Computer.collection.all()
    ours = [each for each in computers if each.label.startswith(COMPUTER_LABEL) and each.get_workdir() == workdir]
    if ours:
        computer = ours[0]
    else:
        computer = orm.Computer(
            label=_free_label(COMPUTER_LABEL, {each.label for each in computers}),
            hostname="localhost",
            description="This machine, set up by aiida-longwave",
            transport_type="core.local",
            scheduler_type="core.direct",
            workdir=workdir,
        )
        computer.set_minimum_job_poll_interval(0.5)
        computer.set_default_mpiprocs_per_machine(1)
        computer.store()
    if not computer.is_configured:
        computer.configure(safe_interval=0.0, use_login_shell=False)
    return computer


def _local_code(computer: orm.Computer) -> orm.AbstractCode:
    """A stored code cannot change, so an installation in another place gets another code."""
    executable = _executable()
    codes: list[Any] = (
        orm.QueryBuilder().append(orm.InstalledCode, filters={"dbcomputer_id": computer.pk}).all(flat=True)
    )
    for code in sorted(codes, key=lambda code: code.pk):
        if code.label.startswith(CODE_LABEL) and Path(code.filepath_executable) == executable:
            return code
    return orm.InstalledCode(
        computer=computer,
        filepath_executable=str(executable),
        label=_free_label(CODE_LABEL, {code.label for code in codes}),
        description="The engine of aiida-longwave",
        prepend_text=f'export PATH={shlex.quote(str(executable.parent))}:"$PATH"',  # for the environment's mpirun
    ).store()


def _executable() -> Path:
    installed = [str(file.locate()) for file in metadata.files("aiida-longwave") or () if file.name == EXECUTABLE]
    for candidate in (*installed, shutil.which(EXECUTABLE)):
        if candidate and Path(candidate).is_file():
            return Path(candidate).resolve()
    raise LongwaveError(f"the executable {EXECUTABLE} is missing: install aiida-longwave again")


def _free_label(label: str, taken: set[str]) -> str:
    labels = (label if number == 1 else f"{label}-{number}" for number in count(1))
    return next(each for each in labels if each not in taken)
