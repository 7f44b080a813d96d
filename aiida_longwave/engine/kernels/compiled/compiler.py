"""Turns a loop into machine code for this processor when it is first needed, and keeps that in the user's cache.

LLVM comes as a wheel, in llvmlite, so no compiler need be installed. Without a cache each process compiles anew.
"""

import ctypes
import hashlib
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path

import numpy as np
from llvmlite import binding

from .loops import BUNDLE_BYTES, function_text

_LOCK = threading.Lock()
_CHECKSUM_BYTES = 32


@cache
def callable_at(address: int, arguments: int) -> Callable[..., None]:
    """It checks nothing, and runs without Python's lock."""
    return ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * arguments)(address)


def address_of(name: str, write: Callable[..., None], arguments: int, dtype: np.dtype) -> int:
    """`write` takes a `LoopBody` and that many integers. The name must tell this code from any other."""
    with _LOCK:
        return _machine().address_of(name, partial(function_text, name, write, arguments, dtype))


class _Machine:
    def __init__(self) -> None:
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        target = binding.Target.from_default_triple()
        processor = binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
        self._compiler, loader = (target.create_target_machine(*processor, opt=1, jit=True) for _ in range(2))
        self._engine = binding.create_mcjit_compiler(binding.parse_assembly(""), loader)
        self._addresses: dict[str, int] = {}
        # The nodes of a cluster share a home folder, and need not share a processor.
        digest = hashlib.sha256(repr([target.triple, processor, binding.llvm_version_info, BUNDLE_BYTES]).encode())
        for source in sorted(Path(__file__).parent.glob("*.py")):
            digest.update(source.read_bytes())
        home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (Path's may raise)
        self._folder = Path(home, "aiida-longwave", digest.hexdigest()[:16])

    def address_of(self, name: str, text: Callable[[], str]) -> int:
        if name not in self._addresses:
            if not (code := _read(self._folder / name)):
                _write(self._folder / name, code := self._compiler.emit_object(binding.parse_assembly(text())))
            self._engine.add_object_file(binding.ObjectFileRef.from_data(code))
            self._engine.finalize_object()
            self._addresses[name] = self._engine.get_function_address(name)
        return self._addresses[name]


_machine = cache(_Machine)


def _read(path: Path) -> bytes | None:
    """Damaged code would crash the process."""
    with suppress(OSError):
        content = path.read_bytes()
        if _checksum(path, code := content[_CHECKSUM_BYTES:]) == content[:_CHECKSUM_BYTES]:
            return code
    return None


def _write(path: Path, code: bytes) -> None:
    """In place, so that a kill leaves no stray file. The checksum tells a reader if it is not whole."""
    with suppress(OSError):
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        path.write_bytes(_checksum(path, code) + code)


def _checksum(path: Path, code: bytes) -> bytes:
    """Of the name and the folder too: another loop's code, or another processor's, is as bad as damaged code."""
    return hashlib.sha256(f"{path.parent.name}/{path.name}\0".encode() + code).digest()
