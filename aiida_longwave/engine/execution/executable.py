"""`aiida-longwave-engine job.json`: runs one stage in the job's folder. `result.json` is written last."""

import fcntl
import json
import os
import platform
import resource
import signal
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from types import MappingProxyType
from typing import Any, TextIO

import h5py
import numpy as np
import spglib
from threadpoolctl import threadpool_info

from ... import __version__
from .. import NUMERICS_VERSION
from ..errors import InputError, Interrupted, LongwaveError, NotConverged, OutOfMemory, UnreadableParent
from ..model import Model
from ..plan import StageResult
from ..runtime import storage
from ..runtime.process import own_process
from ..runtime.ranks import mpi_world
from ..runtime.runtime import Runtime
from ..runtime.storage import StageData
from .job import FORMAT_VERSION, RESULT_FILE, TENSORS_FILE, Job
from .pipeline import Pipeline, is_root_rank, launch

_USAGE = "usage: aiida-longwave-engine JOB_FILE\n\nRuns one stage of aiida-longwave. The CalcJobs write JOB_FILE."


Composite = Mapping[str, Callable[[Job, Callable[[str], None] | None], StageResult]]


def main(arguments: list[str] | None = None, composite: Composite = MappingProxyType({})) -> int:
    """`composite` has the stages that are made of others, by name."""
    arguments = sys.argv[1:] if arguments is None else arguments
    if len(arguments) != 1 or arguments[0].startswith("-"):
        print(_USAGE)
        return 0 if arguments in (["-h"], ["--help"]) else 2
    own_process()
    with ExitStack() as stack:
        try:
            if root := is_root_rank():
                stack.enter_context(_sole_use(Path(arguments[0])))
        except InputError as error:  # every copy comes here, and none may write
            _log(sys.stderr, f"error: {error}")
            return 2
        return _run_job(Path(arguments[0]), root, composite)


@contextmanager
def _sole_use(path: Path) -> Iterator[None]:
    """A launcher of another MPI starts copies that each take themselves for the only rank."""
    with ExitStack() as stack:
        try:
            fcntl.flock(stack.enter_context(path.open("r+b")), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"another engine is running {path}: several ranks need mpi4py, built for the MPI of their launcher"
            ) from None
        except OSError:  # a file system without locks; a missing file is reported when it is read
            pass
        yield


def _run_job(path: Path, root: bool, composite: Composite) -> int:
    result: dict[str, Any] = {"format_version": FORMAT_VERSION, "stage": None, "error": None, "diagnostics": {}}
    failure: LongwaveError | None = None
    crashed = False
    try:
        if root:
            (path.parent / RESULT_FILE).unlink(missing_ok=True)
        job = Job.read(path)
        result["stage"] = job.stage
        progress = partial(_log, sys.stdout) if root else None
        if job.stage in composite:
            found = composite[job.stage](job, progress)
        else:
            model, stages = Model(job.crystal, job.pseudos, job.settings), {job.stage: job.options}
            found = launch(partial(_run, job, path.parent), model, stages, job.resources, progress, path.parent)
        if root:
            with storage.replacing(path.parent / TENSORS_FILE) as unfinished:
                np.savez(unfinished, **found.tensors)
        result["diagnostics"] = found.diagnostics | _usage()
    except LongwaveError as error:
        failure = error
    except MemoryError:
        failure = OutOfMemory("the job ran out of memory")
    except Exception as error:  # without a result the job would pass for a killed one, and be tried again
        _log(sys.stderr, traceback.format_exc().rstrip())
        crashed = True
        failure = LongwaveError(f"the engine failed unexpectedly: {type(error).__name__}: {error}".splitlines()[0])
    if not root and not crashed:
        return 0  # any other status makes the launcher kill the root before it has written the result
    if failure:
        result["error"] = {"kind": failure.kind, "message": str(failure)}
        _log(sys.stderr, f"error: {failure}")
    try:
        with storage.replacing(path.parent / RESULT_FILE) as unfinished:
            unfinished.write_text(json.dumps(result | {"versions": versions()}, indent=1))
    except LongwaveError as error:
        if failure is None:
            _log(sys.stderr, f"error: {error}")
        failure = failure or error
    if crashed and (mpi := mpi_world()):
        mpi.Abort(1)  # the other ranks may be waiting for this one
    return 0 if failure is None else 2 if isinstance(failure, InputError) else 1


def _log(stream: TextIO, line: str) -> None:
    """A log that cannot be written is given up. A full disk is reported by the files that matter."""
    try:
        print(line, file=stream, flush=True)
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _usage() -> dict[str, Any]:
    """Of this rank with its forks. Unlike the time on the clock, it does not grow while the job waits for a core."""
    own, forks = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return {
        "cpu_seconds": own.ru_utime + own.ru_stime + forks.ru_utime + forks.ru_stime,
        "peak_memory_bytes": max(own.ru_maxrss, forks.ru_maxrss) * (1 if sys.platform == "darwin" else 1024),
    }


def versions() -> dict[str, Any]:
    blas = [f"{found['internal_api']} {found['version']}" for found in threadpool_info() if found["user_api"] == "blas"]
    found = {"aiida_longwave": __version__, "numerics": NUMERICS_VERSION, "python": platform.python_version()}
    return found | {module.__name__: module.__version__ for module in (np, spglib, h5py)} | {"blas": ", ".join(blas)}


def _run(job: Job, folder: Path, pipeline: Pipeline) -> StageResult:
    runtime, fingerprint = pipeline.runtime, pipeline.model.fingerprint
    previous = signal.signal(signal.SIGTERM, lambda *_: runtime.stop("it received SIGTERM"))
    runtime.callback(signal.signal, signal.SIGTERM, previous)
    parents = runtime.together(
        lambda: {name: storage.load(path, name, fingerprint, runtime) for name, path in job.parents.items()}
    )
    data = StageData(states=runtime.together(pipeline.new_states))
    identity = json.dumps([fingerprint, job.stage, job.options], sort_keys=True)
    if job.restart:
        _resume(job.restart, identity, data, runtime)
    try:
        result = pipeline.run(job.stage, parents, data)
    except (Interrupted, NotConverged):
        storage.save(data, folder, "checkpoint", identity, runtime)
        raise
    storage.save(data, folder, job.stage, fingerprint, runtime)
    return result


def _resume(folder: Path, identity: str, data: StageData, runtime: Runtime) -> None:
    """A checkpoint only saves time, so a stage starts afresh from one that cannot be read."""

    def read() -> None:
        checkpoint = storage.load(folder, "checkpoint", identity, runtime)
        if not checkpoint.arrays or not all(np.isfinite(value).all() for value in checkpoint.arrays.values()):
            raise UnreadableParent("the checkpoint holds nothing usable")
        data.arrays.update(checkpoint.arrays)
        for key in checkpoint.states:
            if runtime.owns(key[1]):
                data.states[key] = states = checkpoint.states[key]
                if not np.isfinite(states).all():
                    raise UnreadableParent("the checkpoint holds inf or nan")

    try:
        runtime.together(read)
        runtime.report("going on from a checkpoint")
    except UnreadableParent as error:
        data.forget()
        runtime.report(f"starting afresh, since {error}")
