"""The engine as the owner of its process, or as a guest in someone's Python, which it must leave as it found it."""

import ctypes
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from threadpoolctl import threadpool_limits

FORKS_SURVIVE = sys.platform == "linux"  # macOS's own numerical libraries do not survive a fork
_AMD_WITH_AVX512 = {"AuthenticAMD", "avx512f", "avx512dq", "avx512cd", "avx512bw", "avx512vl"}

_owned = False
_blas_lock, _blas_limit, _blas_users = threading.Lock(), ExitStack(), 0


def own_process() -> None:
    """For the executable, the command and workers: no one else's code runs in this process."""
    global _owned
    _owned = True


def blas_environment() -> dict[str, str]:
    """OpenBLAS takes some of AMD's processors for ones without AVX-512, which halves its speed."""
    with suppress(OSError), Path("/proc/cpuinfo").open() as file:
        if "OPENBLAS_CORETYPE" not in os.environ and set(file.read(8192).split()) >= _AMD_WITH_AVX512:
            return {"OPENBLAS_CORETYPE": "SkylakeX"}
    return {}


def load_blas() -> None:
    """Imports numpy for a process of our own. The engine has its own threads, and OpenBLAS's pool costs time."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.update(chosen := blas_environment())
    import numpy  # noqa: F401

    for name in chosen:
        del os.environ[name]  # a job that inherits it may run on another processor


def can_fork() -> bool:
    """A fork inherits the locks that other threads hold, and would wait for them for ever."""
    return FORKS_SURVIVE and (_owned or threading.active_count() == 1)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit holds for the whole process, so of overlapping calls the first sets it and the last lifts it."""
    global _blas_users
    with _blas_lock:
        if not _blas_users:
            _blas_limit.enter_context(threadpool_limits(1, "blas"))
        _blas_users += 1
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users -= 1
            if not _blas_users:
                _blas_limit.close()


@contextmanager
def keeping_freed_memory() -> Iterator[None]:
    """Stops glibc from returning each temporary array to the system, only to fault its pages in again.

    That ends its own tuning for good, so a guest does without.
    """
    library = ctypes.CDLL(None) if _owned and sys.platform == "linux" else None
    if library is None or not hasattr(library, "malloc_trim"):
        yield
        return
    trim_threshold, most_mappings = -1, -4
    library.mallopt(most_mappings, 0)
    library.mallopt(trim_threshold, 1 << 30)
    try:
        yield
    finally:
        library.mallopt(most_mappings, 65536)  # glibc's default
        library.malloc_trim(0)
