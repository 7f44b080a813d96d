"""Runs AiiDA's built-in broker for as long as a foreground run, or a daemon that was started meanwhile, needs it.

It is a program of its own, since a daemon that finds a broker starts none, and may outlive the run.
"""

import fcntl
import os
import signal
import sys
import threading
import time
from pathlib import Path
from typing import IO

import psutil
from aiida.brokers.zeromq.service import ZeromqBrokerService

USERS_LOCK = "longwave-users.lock"  # each foreground run shares it
KEEPER_LOCK = "longwave-keeper.lock"


def keep(folder: Path, daemon_pid_file: Path) -> None:
    with (folder / USERS_LOCK).open("a+") as users, (folder / KEEPER_LOCK).open("a+") as alone:
        try:
            fcntl.flock(alone, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return
        if daemon_lives(daemon_pid_file):  # it has just started, with a broker of its own
            return
        service = ZeromqBrokerService(folder)
        service.start()
        threading.Thread(target=_stop_when_unused, args=(users, daemon_pid_file), daemon=True).start()
        service.run_forever(poll_timeout=0.05)


def _stop_when_unused(users: IO[str], daemon_pid_file: Path) -> None:
    """The lock stays held to the end, so that a run that starts now waits, and then starts another broker."""
    fcntl.flock(users, fcntl.LOCK_EX)
    while daemon_lives(daemon_pid_file):
        fcntl.flock(users, fcntl.LOCK_UN)
        time.sleep(0.5)
        fcntl.flock(users, fcntl.LOCK_EX)
    while True:  # the service forgets a signal that comes before its loop has begun
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(0.2)


def daemon_lives(pid_file: Path) -> bool:
    """A killed daemon leaves its PID file, and another process may have got the number since."""
    try:
        return not {"start-circus", "circusd"}.isdisjoint(psutil.Process(int(pid_file.read_text())).cmdline())
    except (OSError, ValueError, psutil.Error):
        return False


if __name__ == "__main__":
    keep(*map(Path, sys.argv[1:3]))
