"""Ending the nodes of foreground runs that died without a word, by SIGKILL or with their machine.

A live run holds a lock on a file that names its node. The system frees the lock however the run ends.
"""

import fcntl
import json
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO, Any
from uuid import uuid4

from aiida import orm
from aiida.common.exceptions import NotExistent
from aiida.manage import get_config, get_manager

from ..io.database import naming_database_failures

REASON = "The command that ran this process died."
SILENT_SECONDS = 3600  # a lock may be invisible from another machine; there, a run is dead after this long a silence


class RunRecord:
    """Says that this run is alive, and stays behind if the run could not end its nodes."""

    def __init__(self) -> None:
        _folder().mkdir(parents=True, exist_ok=True)
        self.path = _folder() / f"{uuid4()}.json"
        self.file, self.touched = self.path.open("w"), time.monotonic()
        with suppress(OSError):  # a file system without locks; there no run is ever taken for dead
            fcntl.flock(self.file, fcntl.LOCK_EX)

    def name(self, node: orm.ProcessNode) -> None:
        json.dump({"node": node.uuid, "host": socket.gethostname()}, self.file)
        self.file.flush()

    def beat(self) -> None:
        if time.monotonic() > self.touched + 60:
            self.touched = time.monotonic()
            self.path.touch()

    def close(self, settled: bool) -> None:
        if settled:
            self.path.unlink(missing_ok=True)
        self.file.close()


@naming_database_failures()
def settle_abandoned_runs(progress: Callable[[str], None] | None = None) -> None:
    """Stop the jobs of the loaded profile's dead runs, and mark their processes as killed."""
    if get_manager().get_profile_storage().read_only:
        return
    for path in sorted(_folder().glob("*.json")):
        try:
            file = path.open("r+")
        except OSError:  # it has just ended, or is another user's
            continue
        with file:
            if uuid := _node_if_dead(path, file):
                with suppress(NotExistent):
                    root: Any = orm.load_node(uuid=uuid)
                    if settle(root, REASON) and progress:
                        progress(f"{root.process_label} {root.pk} was left by a command that died; it is now killed")
                path.unlink(missing_ok=True)


def settle(root: orm.ProcessNode, reason: str) -> bool:
    """End what is unfinished of a run that no interpreter steps any more. False if there was nothing to end."""
    from aiida.engine import ProcessState

    from ..calculations.cleaning import release_folders
    from .event_loop import event_loop
    from .jobs import stop_jobs

    unsealed: list[Any] = [node for node in (root, *root.called_descendants) if not node.is_sealed]
    unsealed.sort(key=lambda node: -node.pk)  # children first
    with event_loop():
        stop_jobs(unsealed)
        for node in unsealed:
            if not node.is_terminated:
                node.set_process_state(ProcessState.KILLED)
                node.set_process_status(reason)
            if isinstance(node, orm.CalcJobNode):
                node.delete_state()
            node.seal()
            if "clean_workdir" in node.inputs:
                release_folders(node, clean=node.inputs.clean_workdir.value)
    return bool(unsealed)


def _node_if_dead(path: Path, file: IO[str]) -> str | None:
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        record, silence = json.load(file), time.time() - path.stat().st_mtime
    except (OSError, ValueError):  # alive, or not yet named
        return None
    return record["node"] if record["host"] == socket.gethostname() or silence > SILENT_SECONDS else None


def _folder() -> Path:
    profile: Any = get_manager().get_profile()
    return Path(get_config().dirpath) / "longwave-runs" / profile.uuid
