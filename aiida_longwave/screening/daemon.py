"""Getting the profile's daemon to run, also after it was killed, and handing it a dispatcher."""

import os
import subprocess
import sys
import sysconfig
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil
from aiida import orm
from aiida.brokers.zeromq import ZeromqBroker
from aiida.brokers.zeromq.service import ZeromqBrokerService
from aiida.engine.daemon.client import DaemonException
from aiida.manage import get_config, get_config_option, get_manager
from aiida.plugins import BrokerFactory

from ..engine.errors import InputError, LongwaveError
from ..launch.broker_keeper import daemon_lives
from ..launch.profile import BROKER
from .dispatcher import ScreenDispatcher

SLOTS_OF_A_CRYSTAL = 4  # a study, a relaxation or one of its points, a stage and a job
SPARE_SLOTS = 8
START_SECONDS, DEAF_SECONDS = 180, 20


def require_broker() -> None:
    profile: Any = get_manager().get_profile()
    if profile.process_control_backend is None:
        raise InputError(
            f"the AiiDA profile {profile.name!r} has no broker, so it cannot run a daemon; "
            f"`verdi profile configure-broker {BROKER}` adds the built-in one"
        )


def daemon_runs() -> bool:
    return daemon_lives(Path(get_manager().get_daemon_client().circus_pid_file))


def start_dispatcher(group: orm.Group, progress: Callable[[str], None]) -> orm.ProcessNode:
    """Returns once a worker has taken it up. Call under `sole_access`, so that two commands start one daemon."""
    client = get_manager().get_daemon_client()
    # The manager's own connection may be to a broker that has died since.
    broker: Any = BrokerFactory(client.profile.process_control_backend)(client.profile)  # type: ignore[arg-type]
    try:
        if not daemon_runs():
            progress("Starting the AiiDA daemon")
            _start(client, broker)
        if built_in := isinstance(broker, ZeromqBroker):
            _wait(broker.check_service_reachable, "its broker does not start")
        node = _submit(group, broker, client.get_numprocesses(timeout=START_SECONDS).get("numprocesses") or 1)
        late = not _holds_within(lambda: _is_taken_up(node), DEAF_SECONDS)
        if late and built_in and broker.probe_service_status().get("task_subscribers") == 0:
            client.restart_daemon(timeout=START_SECONDS)  # the workers listen at the address of a broker that died
        _wait(lambda: _is_taken_up(node), "it takes up no work")
    except (DaemonException, ConnectionError) as error:
        raise LongwaveError(f"the daemon or its broker cannot be reached: {error}; see `verdi status`") from None
    finally:
        broker.close()
    return node


def _submit(group: orm.Group, broker: Any, workers: int) -> orm.ProcessNode:
    """With every slot of the workers held by a parent that waits for its child, nothing would ever end."""
    slots = workers * get_config_option("daemon.worker_process_slots")
    inputs = {"group": orm.Str(group.uuid), "most_active": orm.Int(max(1, (slots - SPARE_SLOTS) // SLOTS_OF_A_CRYSTAL))}
    runner = get_manager().create_runner(communicator=broker.get_communicator(), broker_submit=True)
    return runner.submit(ScreenDispatcher, inputs | {"metadata": {"label": group.label}})


def _start(client: Any, broker: Any) -> None:
    remains = _remains(client)
    for process in remains:
        with suppress(psutil.NoSuchProcess):
            process.kill()
    _wait(lambda: not _remains(client), "what is left of the last one does not end")
    Path(client.circus_pid_file).unlink(missing_ok=True)
    if isinstance(broker, ZeromqBroker) and not broker.check_service_reachable():
        layout = ZeromqBrokerService.FilepathLayout(get_config().filepaths(client.profile)["broker_service"]["dir"])
        layout.sockets_file.unlink(missing_ok=True)  # or a quick worker would connect to the dead broker
    # In a process of its own: this one's PATH may lead to no `verdi`, or to that of another environment.
    environment = client.get_env()
    environment["PATH"] = f"{sysconfig.get_path('scripts')}{os.pathsep}{environment['PATH']}"
    command = [sys.executable, "-m", "aiida", "-p", client.profile.name, "daemon", "start"]
    done = subprocess.run([*command, "--timeout", str(START_SECONDS)], env=environment, capture_output=True, text=True)
    if done.returncode:
        raise DaemonException(done.stderr.strip().rpartition("\n")[2])


def _remains(client: Any) -> list[psutil.Process]:
    """The workers and helpers of this profile's daemon that outlived it. `verdi daemon stop` would never reach them."""
    try:
        sockets = f"ipc://{Path(client.circus_socket_file).read_text().strip()}/"
    except OSError:
        return []
    if not Path(client.circus_pid_file).exists():  # it was stopped, not killed
        return []
    ours, folder, found = f" -p {client.profile.name} daemon ", get_config().dirpath, []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            command = " ".join(process.cmdline())
            named = f"{ours}worker" in command or f"{ours}broker" in command or sockets in command
            if named and process.uids().real == os.getuid() and process.environ().get("AIIDA_PATH") == folder:
                found.append(process)
    return found


def _is_taken_up(node: orm.ProcessNode) -> bool:
    return node.process_state is not None and node.process_state.value != "created"


def _holds_within(condition: Callable[[], bool], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not (holds := condition()) and time.monotonic() < deadline:
        time.sleep(0.1)
    return holds


def _wait(condition: Callable[[], bool], trouble: str) -> None:
    if not _holds_within(condition, START_SECONDS):
        raise LongwaveError(
            f"the daemon does not work: {trouble}; see `verdi daemon logshow`. The crystals stay queued"
        )
