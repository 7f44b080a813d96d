"""Which back end runs: the compiled one, unless it cannot or the plain one is asked for."""

import subprocess
import sys
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path

from ..errors import InputError
from .interface import Kernels

# As LLVM does, it writes a page and then asks for the right to run it.
_PROBE = """
import ctypes, mmap
page = mmap.mmap(-1, mmap.PAGESIZE, mmap.MAP_PRIVATE)
start = ctypes.byref(ctypes.c_char.from_buffer(page))
refused = ctypes.CDLL(None).mprotect(start, ctypes.c_size_t(len(page)), mmap.PROT_READ | mmap.PROT_EXEC)
"""


def choose_kernels(wanted: str | None) -> str:
    if wanted == "plain":
        return wanted
    if wanted and (reason := why_not_compiled()):
        raise InputError(f"the compiled kernels cannot run here, since {reason}: use --kernels plain")
    return "plain" if why_not_compiled() else "compiled"


def back_end(name: str) -> type[Kernels]:
    """Each is imported only if it runs, so that neither needs the other's library."""
    if name == "plain":
        from .plain import PlainKernels

        return PlainKernels
    from .compiled.operations import CompiledKernels

    return CompiledKernels


@cache
def why_not_compiled() -> str | None:
    """LLVM does not notice that its code was left without the right to run, and the process would crash."""
    if not _may_execute():
        return "this process may not make memory executable"
    try:
        import_module("llvmlite.binding")
    except (ImportError, OSError) as error:
        return f"llvmlite does not load ({str(error).splitlines()[0]})"
    return None


def _may_execute() -> bool:
    """A filter of system calls may answer by killing, so under one a child tries first."""
    with suppress(OSError):
        if "Seccomp:\t2" in Path("/proc/self/status").read_text():
            child = [sys.executable, "-I", "-S", "-c", _PROBE]
            if subprocess.run(child, stdin=subprocess.DEVNULL, capture_output=True).returncode < 0:
                return False
    exec(_PROBE, found := dict[str, object]())
    return not found["refused"]
