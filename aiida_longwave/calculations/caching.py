"""Reuse of earlier jobs through AiiDA's cache, with no setting in the profile.

AiiDA's hash covers threads, ranks and the checkpoint, which decide only the wait. So each job also carries a key that
leaves them out. A new job that has the key of a finished one takes over that job's resources, and AiiDA then finds it.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from aiida import orm
from aiida.common.hashing import make_hash
from aiida.manage import get_manager

from ..engine.errors import Interrupted
from .exit_codes import STATUS_OF_KIND

KEY = "longwave_cache_key"  # an extra
CHECKPOINT_FILE = "checkpoint.0.h5"
# Any other option, also one that a later AiiDA adds, is taken to change the numbers or the outputs.
WAIT_ONLY = (
    *("resources", "withmpi", "threads", "kernels", "memory_bytes", "max_memory_kb", "max_wallclock_seconds"),
    *("queue_name", "account", "qos", "priority", "rerunnable"),
)


def cache_key(calculation: Any, inputs: Mapping[str, Any]) -> str:
    """`inputs` are valid, with their defaults filled in. Their nodes get stored, as a hash needs."""

    def plain(value: Any) -> Any:
        if isinstance(value, orm.Node):
            return value.store().base.caching.compute_hash()
        if isinstance(value, Mapping):
            return {name: found for name, each in value.items() if (found := plain(each)) not in ({}, [], "", None)}
        return value

    options = {name: value for name, value in inputs["metadata"]["options"].items() if name not in WAIT_ONLY}
    nodes = {name: value for name, value in inputs.items() if name not in ("metadata", "restart_folder")}
    computer = inputs["metadata"].get("computer") or inputs["code"].computer
    kind = [calculation.build_process_type(), calculation.CACHE_VERSION, computer.uuid]
    return make_hash([kind, plain(options), plain(nodes)])


def reuse(calculation: Any, key: str, inputs: dict[str, Any]) -> bool:
    """Change `inputs` so that AiiDA finds the finished job with this key, or else to go on from a checkpoint.

    Returns whether there is a finished one.

    The folders are looked at here and not in `is_valid_cache`, which AiiDA calls inside a transaction: while SSH waits,
    the other processes of a daemon's worker would write into that transaction.
    """
    query = orm.QueryBuilder().append(orm.CalcJobNode, filters={f"extras.{KEY}": key}, tag="job")
    earlier: list[Any] = query.order_by({"job": {"id": "desc"}}).all(flat=True)
    finished = [job for job in earlier if job.base.caching.is_valid_cache]
    stopped = [job for job in earlier if _may_have_checkpoint(job)]
    files = _list_folders(finished + stopped)
    whole = [job for job in finished if calculation.is_whole(files.get(job.pk, []))]
    for job in finished:
        if job.pk in files and job not in whole:
            job.base.caching.is_valid_cache = False
    if whole:
        _imitate(whole[0], inputs)
    elif resumable := [job for job in stopped if CHECKPOINT_FILE in files.get(job.pk, [])]:
        inputs.setdefault("restart_folder", resumable[0].outputs.remote_folder)
    return bool(whole)


@contextmanager
def caching_by_default() -> Iterator[None]:
    """In memory only. Unlike `enable_caching`, this yields to `disable_caching` and to `caching.disabled_for`."""
    profile: Any = get_manager().get_profile()
    name = "caching.default_enabled"
    before = profile.options.get(name)
    profile.set_option(name, True)
    try:
        yield
    finally:
        if before is None:
            profile.unset_option(name)
        else:
            profile.set_option(name, before)


def _imitate(job: Any, inputs: dict[str, Any]) -> None:
    """Nothing will run with these options."""
    inputs.setdefault("metadata", {})["options"] = job.get_options()
    inputs.pop("restart_folder", None)
    if "restart_folder" in job.inputs:
        inputs["restart_folder"] = job.inputs.restart_folder


def _may_have_checkpoint(job: Any) -> bool:
    stopped = job.is_killed or job.exit_status == STATUS_OF_KIND[Interrupted.kind]
    return stopped and "remote_folder" in job.outputs and not job.outputs.remote_folder.is_cleaned


def _list_folders(jobs: list[Any]) -> dict[int, list[str]]:
    """By PK, over one connection, since jobs with one key share their computer. Empty if that is out of reach."""
    if not jobs:
        return {}
    paths = {job.pk: job.get_remote_workdir() for job in jobs}
    try:
        with jobs[0].computer.get_transport() as transport:
            return {pk: transport.listdir(path) if transport.isdir(path) else [] for pk, path in paths.items()}
    except Exception:  # each transport fails in its own way, and the new job will report it
        return {}
