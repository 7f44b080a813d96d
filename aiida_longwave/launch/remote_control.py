"""Lets `verdi process kill`, `pause` and `play` reach a foreground run through the profile's broker."""

import fcntl
import os
import subprocess
import sys
import threading
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

from aiida.brokers import ZeromqBroker
from aiida.manage import get_config, get_manager
from aiida.plugins import BrokerFactory
from plumpy.process_comms import INTENT_KEY, MESSAGE_TEXT_KEY, Intent

from .broker_keeper import USERS_LOCK, daemon_lives
from .switchboard import Switchboard


class RemoteControl(ExitStack):
    """The run never depends on the broker: without one that answers, it only cannot be reached."""

    def __init__(self, switchboard: Switchboard) -> None:
        super().__init__()
        self.kill_message: str | None = None
        self.switchboard = switchboard
        self.subscribed: set[int] = set()
        self.broker: Any = None
        profile: Any = get_manager().get_profile()
        if profile.process_control_backend is not None:
            self.broker = BrokerFactory(profile.process_control_backend)(profile)  # type: ignore[operator]
            self.callback(self.disconnect)
        if isinstance(self.broker, ZeromqBroker):
            with suppress(OSError):
                self.keep_broker_up(profile)

    def keep_broker_up(self, profile: Any) -> None:
        """AiiDA starts its built-in broker only with the daemon."""
        config, daemon = get_config(), get_manager().get_daemon_client()
        service = config.filepaths(profile)["broker_service"]
        folder = Path(service["dir"])
        folder.mkdir(parents=True, exist_ok=True)
        fcntl.flock(self.enter_context((folder / USERS_LOCK).open("a+")), fcntl.LOCK_SH)
        if not daemon_lives(Path(daemon.circus_pid_file)) and not self.broker.check_service_reachable():
            keeper = subprocess.Popen(
                [sys.executable, "-Pm", f"{__package__}.broker_keeper", folder, daemon.circus_pid_file],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                env=os.environ | {"AIIDA_PATH": config.dirpath},
                start_new_session=True,
            )
            threading.Thread(target=keeper.wait, daemon=True).start()

    def listen(self) -> None:
        """Answer for the processes that are alive now."""
        alive = set(self.switchboard.alive)
        if self.broker is None or alive == self.subscribed:
            return
        if isinstance(self.broker, ZeromqBroker) and not self.broker.check_service_reachable():
            return
        try:
            communicator = self.broker.get_communicator()
            for pk in alive - self.subscribed:
                communicator.add_rpc_subscriber(partial(self.receive, pk), str(pk))
            for pk in self.subscribed - alive:
                communicator.remove_rpc_subscriber(str(pk))
            self.subscribed = alive
        except Exception:  # each broker fails in its own way
            self.disconnect()

    def receive(self, pk: int, _: Any, message: Any) -> Any:
        """Called in the broker's thread. To kill one process of the run is to kill them all."""
        if message[INTENT_KEY] != Intent.KILL:
            return self.switchboard.rpc_send(pk, message)
        self.kill_message = message.get(MESSAGE_TEXT_KEY) or "Killed from outside"
        return True

    def disconnect(self) -> None:
        broker, self.broker = self.broker, None
        if broker is not None:
            with suppress(Exception):  # it may be gone
                broker.close()
