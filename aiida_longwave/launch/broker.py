"""Lets `verdi process kill`, `pause` and `play` reach a foreground run, through the profile's broker.

AiiDA starts its built-in broker only with the daemon. Run as a program, this file keeps one up for as long as a run
needs it, or a daemon that was started meanwhile: a daemon that finds a broker starts none, and may outlive the run.
"""

import fcntl
import math
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

import psutil
from aiida.brokers.zeromq import ZeromqBroker
from aiida.brokers.zeromq.service import ZeromqBrokerService
from aiida.manage import get_config, get_manager
from aiida.plugins import BrokerFactory

USERS_LOCK = "longwave-users.lock"  # each foreground run shares it
SILENT_SECONDS = 20  # a living broker writes its status every 5 s


def new_broker() -> Any:
    """None if the profile has none. The manager's own may be connected to one that has died since."""
    profile: Any = get_manager().get_profile()
    return profile.process_control_backend and BrokerFactory(profile.process_control_backend)(profile)  # type: ignore[operator]


def broker_files() -> Any:
    profile: Any = get_manager().get_profile()
    return ZeromqBrokerService.FilepathLayout(get_config().filepaths(profile)["broker_service"]["dir"])


def daemon_lives(pid_file: str | None = None) -> bool:
    """On this machine. A killed daemon leaves its PID file, and another process may have got the number since."""
    try:
        pid = int(Path(pid_file or get_manager().get_daemon_client().circus_pid_file).read_text())
        return not {"start-circus", "circusd"}.isdisjoint(psutil.Process(pid).cmdline())
    except (OSError, ValueError, psutil.Error):
        return False


class Receiver(ExitStack):
    """The run never depends on the broker: without one that answers, it only cannot be reached."""

    def __init__(self, receive: Callable[[int, Any, Any], Any]) -> None:
        super().__init__()
        self.receive, self.subscribed, self.broker = receive, set[int](), new_broker()
        self.users: Any = None
        self.keeper: Any = None
        self.callback(self.disconnect)

    def listen(self, alive: set[int]) -> None:
        try:
            if self.broker and alive != self.subscribed and self.is_up():
                communicator = self.broker.get_communicator()
                for pk in alive - self.subscribed:
                    communicator.add_rpc_subscriber(partial(self.receive, pk), str(pk))
                for pk in self.subscribed - alive:
                    communicator.remove_rpc_subscriber(str(pk))
                self.subscribed = alive
        except Exception:  # each broker fails in its own way
            self.disconnect()

    def is_up(self) -> bool:
        if not isinstance(self.broker, ZeromqBroker):
            return True
        folder, daemon = broker_files().service_dir, get_manager().get_daemon_client()
        if self.users is None:
            folder.mkdir(parents=True, exist_ok=True)
            self.users = self.enter_context((folder / USERS_LOCK).open("a+"))
            fcntl.flock(self.users, fcntl.LOCK_SH)
        if self.broker.check_service_reachable():
            return True
        if not (self.keeper or daemon_lives() or _may_run_elsewhere(daemon)):
            command = [sys.executable, "-Pm", __name__, folder, daemon.circus_pid_file]
            quiet: Any = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
            environment = os.environ | {"AIIDA_PATH": get_config().dirpath}
            self.keeper = subprocess.Popen(command, env=environment, start_new_session=True, **quiet)
            threading.Thread(target=self.keeper.wait, daemon=True).start()
        return False

    def disconnect(self) -> None:
        broker, self.broker = self.broker, None
        with suppress(Exception):  # it may be gone
            broker.close()


def broker_silence() -> float:
    """Seconds since the built-in broker, on whichever machine, wrote its status; by the clock of the file server."""
    with suppress(FileNotFoundError):
        (now := broker_files().service_dir / USERS_LOCK).touch()
        return now.stat().st_mtime - broker_files().status_file.stat().st_mtime
    return math.inf


def _may_run_elsewhere(daemon: Any) -> bool:
    """On another machine with this home folder. Its PIDs mean nothing here, and a new broker would take its files."""
    with suppress(FileNotFoundError):  # a machine that sleeps is silent, but its daemon's sockets are not here
        if Path(daemon.circus_pid_file).exists() and not Path(Path(daemon.circus_socket_file).read_text()).exists():
            return True
    return broker_silence() < SILENT_SECONDS


def _keep(folder: Path, daemon_pid_file: str) -> None:
    service = ZeromqBrokerService(folder)

    def stop_when_unused() -> None:
        with suppress(FileNotFoundError):
            while service.pid_file.read_text().endswith(f" {os.getpid()}"):
                with suppress(BlockingIOError):
                    if not daemon_lives(daemon_pid_file):
                        fcntl.flock(users, fcntl.LOCK_EX | fcntl.LOCK_NB)  # a run that starts now waits for the end
                        os.kill(os.getpid(), signal.SIGTERM)
                time.sleep(0.2)
            os._exit(0)  # another machine's daemon has put its files here, and stopping would remove them

    with (folder / USERS_LOCK).open("a+") as users, (folder / "longwave-keeper.lock").open("a+") as alone:
        fcntl.flock(alone, fcntl.LOCK_EX | fcntl.LOCK_NB)  # of two that start at once, one fails here
        if not daemon_lives(daemon_pid_file):  # else it has just started, with a broker of its own
            # A full disk leaves this file empty. AiiDA removes the folder that it names, which is then the current one.
            sockets = ZeromqBrokerService.FilepathLayout(folder).sockets_file
            sockets.unlink(missing_ok=True)
            try:
                service.start()
            except BaseException:
                sockets.unlink(missing_ok=True)
                raise
            threading.Thread(target=stop_when_unused, daemon=True).start()
            service.run_forever(poll_timeout=0.2)


if __name__ == "__main__":
    _keep(Path(sys.argv[1]), sys.argv[2])
