"""The profile, computer, code and event loop of a run. What is missing is made; what exists is never changed."""

import asyncio
import fcntl
import shlex
import shutil
from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from importlib import metadata
from itertools import count
from pathlib import Path
from typing import Any

import plumpy
from aiida import orm
from aiida.common import exceptions
from aiida.manage import Profile, get_manager
from aiida.manage.configuration import AiiDAConfigDir, create_profile, get_config, reset_config
from aiida.plugins import BrokerFactory

from ..engine.errors import InputError, LongwaveError
from ..io.stored import load_existing_profile

PROFILE_NAME = CODE_LABEL = "longwave"
COMPUTER_LABEL = "longwave-local"
EXECUTABLE = "aiida-longwave-engine"
BROKER = "core.zeromq"  # built into AiiDA, and started with its daemon


def load_or_create_profile(name: str | None = None) -> Profile:
    """The named profile, else the loaded one, else the default one, else a new SQLite one."""
    if name is None and get_manager().get_profile() is None:
        with file_lock("longwave"):
            reset_config()  # another first run may have written it while this one waited
            if not get_config(create=True).profiles:
                _create_profile()
    return load_existing_profile(name)


def find_code(code: Any = None) -> orm.AbstractCode:
    """The code with this label or PK; by default the engine of this installation, on this machine."""
    if get_manager().get_profile_storage().read_only:
        raise InputError("the AiiDA profile is read-only")
    if code is None:
        with file_lock("longwave"):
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


def runs_here(computer: orm.Computer | None) -> bool:
    return computer is not None and (computer.transport_type, computer.scheduler_type) == ("core.local", "core.direct")


@contextmanager
def file_lock(name: str, wait: bool = True) -> Iterator[bool]:
    """Whether this process alone holds the lock of that name in AiiDA's folder. It dies with its holder."""
    with (AiiDAConfigDir.get() / f"{name}.lock").open("w") as handle:
        granted = False
        with suppress(BlockingIOError):
            fcntl.flock(handle, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            granted = True
        yield granted


def on_own_loop(work: Callable[[], Awaitable[Any]]) -> Any:
    """Await `work()` where processes and transports need no broker. Stored nodes must not pass in or out.

    A notebook's thread has a running loop, which AiiDA can enter only from the second cell on. So there another thread
    does the work, in a database session of its own; only a database in memory cannot be seen from there.
    """
    manager = get_manager()
    storage = manager.get_profile_storage()
    try:
        running = asyncio.get_running_loop()
    except RuntimeError:
        running = None
    if running and storage.profile.storage_backend != "core.sqlite_temp":
        with ThreadPoolExecutor(1) as pool:
            storage.reset_default_user()  # it belongs to the session that loaded it
            try:
                return pool.submit(on_own_loop, work).result()
            finally:
                storage.reset_default_user()
    # The SSH transport takes its loop from the global runner, and making that in AiiDA's way would wait for the broker.
    own = asyncio.new_event_loop()
    if manager.get_runner(loop=own, communicator=None).loop.is_closed():  # left by an `asyncio.run` that has ended
        manager.reset_runner()
    shared = manager.get_runner(loop=own, communicator=None).loop
    try:
        return plumpy.run_until_complete(running or (own if shared.is_running() else shared), work())
    finally:
        if shared is own:
            manager.reset_runner()  # so that a later `submit` gets one with the broker
        own.close()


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
    if (computer := next(iter(ours), None)) is None:
        label = free_label(COMPUTER_LABEL, {each.label for each in computers})
        computer = orm.Computer(label, "localhost", "Set up by aiida-longwave", "core.local", "core.direct", workdir)
        computer.set_minimum_job_poll_interval(0.5)
        computer.set_default_mpiprocs_per_machine(1)
        computer.store()
    if not computer.is_configured:
        computer.configure(safe_interval=0.0, use_login_shell=False)
    return computer


def _local_code(computer: orm.Computer) -> orm.AbstractCode:
    """A stored code cannot change, so an installation in another place gets another code."""
    executable = _executable()
    codes: list[Any] = orm.InstalledCode.collection.find(filters={"dbcomputer_id": computer.pk})
    for code in sorted(codes, key=lambda code: code.pk):
        if code.label.startswith(CODE_LABEL) and Path(code.filepath_executable) == executable:
            return code
    return orm.InstalledCode(
        computer=computer,
        filepath_executable=str(executable),
        label=free_label(CODE_LABEL, {code.label for code in codes}),
        description="The engine of aiida-longwave",
        prepend_text=f'export PATH={shlex.quote(str(executable.parent))}:"$PATH"',  # for the environment's mpirun
    ).store()


def _executable() -> Path:
    installed = [str(file.locate()) for file in metadata.files("aiida-longwave") or () if file.name == EXECUTABLE]
    for candidate in (*installed, shutil.which(EXECUTABLE)):
        if candidate and Path(candidate).is_file():
            return Path(candidate).resolve()
    raise LongwaveError(f"the executable {EXECUTABLE} is missing: install aiida-longwave again")


def free_label(label: str, taken: set[str]) -> str:
    labels = (label if number == 1 else f"{label}-{number}" for number in count(1))
    return next(each for each in labels if each not in taken)
