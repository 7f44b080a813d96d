"""The folders of earlier jobs: reusing them through AiiDA's cache, with no setting in the profile, and removing them.

AiiDA's hash covers threads, ranks and the checkpoint, which decide only the wait. So each job also carries a key that
leaves them out. A new job that has the key of a finished one takes over that job's resources, and AiiDA then finds it.

A job taken from the cache shares the folder of its source. So a workflow gives up only the folders that its own jobs
made, and a folder that was given up is removed by the last workflow that still uses it.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from aiida import orm
from aiida.common.hashing import make_hash
from aiida.manage import get_manager
from aiida.orm.utils.remote import clean_remote

from ..engine.errors import Interrupted
from ..engine.execution.job import RESULT_FILE, TENSORS_FILE
from .ports import STATUS_OF_KIND

# Extras of a job.
KEY = "longwave_cache_key"
TAKEN_OVER = "longwave_taken_over"  # the files that it copies from its `restart_folder`, in place of running
GIVEN_UP = "longwave_folder_given_up"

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


def reuse(calculation: Any, inputs: dict[str, Any], extras: dict[str, Any]) -> bool:
    """Whether AiiDA will find a finished job with the key in `extras`, once this has changed `inputs`.

    Else the new job goes on from a checkpoint, or takes over the files of one that ended after its run was killed.
    The folders are looked at here and not in `is_valid_cache`, which AiiDA calls inside a transaction: while SSH waits,
    the other processes of a daemon's worker would write into that transaction.
    """
    query = orm.QueryBuilder().append(orm.CalcJobNode, filters={f"extras.{KEY}": extras[KEY]}, tag="job")
    found: list[Any] = query.order_by({"job": {"id": "desc"}}).all(flat=True)
    earlier = [job for job in found if "remote_folder" in job.outputs]
    finished = [job for job in earlier if job.base.caching.is_valid_cache]
    stopped = [job for job in earlier if _was_stopped(job) and not job.outputs.remote_folder.is_cleaned]
    files = _list_folders(finished + stopped)
    for job in (job for job in finished if job.pk in files):
        if calculation.is_whole(files[job.pk]):
            inputs.setdefault("metadata", {})["options"] = job.get_options()  # nothing will run with these
            inputs.pop("restart_folder", None)
            if "restart_folder" in job.inputs:
                inputs["restart_folder"] = job.inputs.restart_folder
            return True
        job.base.caching.is_valid_cache = False
    for job in stopped:
        names = files.get(job.pk, [])
        if job is earlier[0] and calculation.is_whole(names):  # only the last, so that damaged files get one try
            outputs = (RESULT_FILE, TENSORS_FILE, job.get_option("output_filename"))
            extras[TAKEN_OVER] = [name for name in names if name in outputs or name.endswith(".h5")]
            inputs["restart_folder"] = job.outputs.remote_folder
        elif CHECKPOINT_FILE in names:
            inputs.setdefault("restart_folder", job.outputs.remote_folder)
    return False


@contextmanager
def caching_by_default() -> Iterator[None]:
    """In memory only. Unlike `enable_caching`, this yields to `disable_caching` and to `caching.disabled_for`."""
    profile: Any = get_manager().get_profile()
    name, before = "caching.default_enabled", profile.options.get("caching.default_enabled")
    profile.set_option(name, True)
    try:
        yield
    finally:
        profile.unset_option(name) if before is None else profile.set_option(name, before)


def release_folders(workflow: orm.ProcessNode, clean: bool) -> None:
    """Call when a workflow has ended. With `clean` it gives up its own folders."""
    jobs = [node for node in workflow.called_descendants if isinstance(node, orm.CalcJobNode)]
    for job in jobs:
        if clean and not job.base.caching.is_created_from_cache:
            job.base.caching.is_valid_cache = False  # first, so that the folder gains no user from here on
            job.base.extras.set(GIVEN_UP, True)
    paths = [job.get_remote_workdir() for job in jobs if clean or job.base.caching.is_created_from_cache]
    callers = {node.pk for node in _with_callers(workflow)}
    for users in _jobs_by_folder([path for path in paths if path]).values():
        if not any(job.base.extras.get(GIVEN_UP, False) for job in users):
            continue
        folders = [job.outputs.remote_folder for job in users if "remote_folder" in job.outputs]
        readers = [link.node for folder in folders for link in folder.base.links.get_outgoing().all()]
        busy = any(not n.is_terminated and n.pk not in callers for job in users + readers for n in _with_callers(job))
        if folders and not busy:
            _remove(folders, workflow)


def bar_from_cache(paths: Sequence[str]) -> None:
    for users in _jobs_by_folder(paths).values():
        for job in users:
            job.base.caching.is_valid_cache = False


def _was_stopped(job: Any) -> bool:
    return job.is_killed or job.is_excepted or job.exit_status == STATUS_OF_KIND[Interrupted.kind]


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


def _remove(folders: list[orm.RemoteData], workflow: orm.ProcessNode) -> None:
    """All these nodes stand for one folder."""
    try:
        if not any(folder.is_cleaned for folder in folders):
            with folders[0].get_authinfo().get_transport() as transport:
                clean_remote(transport, folders[0].get_remote_path())
    except Exception as error:  # the result stands; each transport fails in its own way
        workflow.logger.error(f"could not remove {folders[0].get_remote_path()}: {error}")
        return
    for folder in folders:
        folder.base.extras.set(folder.KEY_EXTRA_CLEANED, True)


def _jobs_by_folder(paths: Sequence[str]) -> dict[str, list[Any]]:
    found: dict[str, list[Any]] = {}
    if paths:
        query = orm.QueryBuilder().append(orm.CalcJobNode, filters={"attributes.remote_workdir": {"in": list(paths)}})
        for (job,) in query.all():
            found.setdefault(job.get_remote_workdir(), []).append(job)
    return found


def _with_callers(node: orm.ProcessNode | None) -> Iterator[orm.ProcessNode]:
    while node is not None:
        yield node
        node = node.caller
