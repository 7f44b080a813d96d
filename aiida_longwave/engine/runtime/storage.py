"""What a stage hands on: a few arrays, and wavefunctions by k-point, in memory or in HDF5 files.

Each rank writes `<name>.<rank>.h5`. A file appears by rename, whole or not at all, and its datasets carry checksums.
"""

import io
import os
import re
import tempfile
from collections.abc import Iterator, MutableMapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from ..arrays import Array
from ..errors import UnreadableParent, WriteFailed, naming_limits
from .runtime import Runtime

FORMAT_VERSION = 2  # format 1 is the same, but never has states in pieces

Key = tuple[str, int]  # (what it is, the k-point)
States = MutableMapping[Key, Array]

_RANGE = re.compile(r"(.*)\.(\d+)-(\d+)")


@dataclass
class StageData:
    arrays: dict[str, Any] = field(default_factory=dict)
    states: States = field(default_factory=dict)

    def forget(self) -> None:
        """For what is not worth going on from."""
        self.arrays.clear()
        self.states.clear()


def piece_name(name: str, bands: slice, total: int) -> str:
    """The states of one k-point may be stored in pieces, each for a range of bands along the second axis."""
    return name if bands.stop - bands.start == total else f"{name}.{bands.start}-{bands.stop}"


def read_bands(states: States, name: str, index: int, bands: slice) -> Array:
    """From whichever pieces hold them. Raises KeyError if a band is missing."""
    for whole, part in [(name, bands), (piece_name(name, bands, -1), slice(None))]:
        if (whole, index) in states:
            return np.ascontiguousarray(states[whole, index][:, part])
    matches = (_RANGE.fullmatch(label) for label, point in states if point == index)
    parts, reached = [], bands.start
    for start, stop, label in sorted((int(m[2]), int(m[3]), m[0]) for m in matches if m and m[1] == name):
        if start <= reached < min(stop, bands.stop):
            parts.append(states[label, index][:, reached - start : bands.stop - start])
            reached = min(stop, bands.stop)
    if reached < bands.stop:
        raise KeyError((name, index))
    return np.concatenate(parts, axis=1)


class _Sink(io.FileIO):
    """A file that keeps its write errors until `check`. HDF5 crashes on closing a file in which it has seen one."""

    _failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = view = memoryview(data).cast("B")
        with self._noting_failure():
            while rest and not self._failure:
                rest = rest[super().write(rest) :]
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        with self._noting_failure():
            super().truncate(size)
        return size or 0

    def check(self) -> None:
        if self._failure:
            raise self._failure

    @contextmanager
    def _noting_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._failure = error


class FileStates(States):
    """States in open HDF5 files. New ones go to the first, which then writes to `sink`."""

    def __init__(self, files: list[Any], sink: _Sink | None = None) -> None:
        self._files, self._sink = files, sink
        self._owners = {
            (name, int(index)): file for file in files for name, group in file["states"].items() for index in group
        }

    def __getitem__(self, key: Key) -> Array:
        file = self._owners[key]
        with _reading(file.filename):
            return file[_path(key)][()]

    def __setitem__(self, key: Key, value: Array) -> None:
        file = self._files[0]
        assert self._sink, "a parent's states are read only"
        with _writing("the scratch file of the wavefunctions"):
            file.require_dataset(_path(key), value.shape, value.dtype)[()] = value
            self._sink.check()
        self._owners[key] = file

    def __delitem__(self, key: Key) -> None:
        del self._owners.pop(key)[_path(key)]

    def clear(self) -> None:
        for key in self:
            del self[key]

    def __contains__(self, key: object) -> bool:
        return key in self._owners

    def __iter__(self) -> Iterator[Key]:
        return iter(list(self._owners))

    def __len__(self) -> int:
        return len(self._owners)


def scratch_states(runtime: Runtime, folder: Path | None) -> FileStates:
    """States that stream through a file in `folder`. It has no name, so it goes with the process however that ends."""
    import h5py

    with _writing(f"a scratch file in {folder or 'the temporary folder'}"):
        handle, path = tempfile.mkstemp(".h5", "scratch-", folder)
        Path(path).unlink()
        sink = runtime.enter_context(_Sink(handle, "r+"))
        file = runtime.enter_context(h5py.File(sink, "w"))
        file.create_group("states")
    return FileStates([file], sink)


def save(data: StageData, folder: Path, name: str, fingerprint: str, runtime: Runtime) -> None:
    import h5py

    path = folder / f"{name}.{runtime.rank}.h5"

    def fill(file: Any, sink: _Sink) -> None:
        file.attrs.update(format_version=FORMAT_VERSION, fingerprint=fingerprint, ranks=runtime.ranks)
        arrays, _ = file.create_group("arrays"), file.create_group("states")
        for label, value in data.arrays.items() if runtime.rank == 0 else ():
            arrays.create_dataset(label, data=value, fletcher32=np.ndim(value) > 0)
        # The first rank of a team writes what all its members hold. The others write only their pieces.
        for key in (key for key in data.states if runtime.team.rank == 0 or "." in key[0]):
            sink.check()
            value = data.states[key]
            file.create_dataset(_path(key), data=value, chunks=_chunks(value), fletcher32=True)

    def write() -> None:
        with replacing(path) as partial, _Sink(partial, "w+") as sink:
            with h5py.File(sink, "w") as file:
                fill(file, sink)
            sink.check()

    runtime.together(write)


def load(folder: Path, name: str, fingerprint: str, runtime: Runtime) -> StageData:
    """The files stay open as long as the runtime. A parent of arrays alone may be one `.npz` file."""
    import h5py

    if folder.suffix == ".npz":
        with _reading(folder), np.load(folder) as arrays:
            return StageData(dict(arrays))
    files: list[Any] = []
    while not files or len(files) < files[0].attrs["ranks"]:
        path = folder / f"{name}.{len(files)}.h5"
        with _reading(path):
            files.append(runtime.enter_context(h5py.File(path, "r", locking=False)))
            if files[-1].attrs["format_version"] > FORMAT_VERSION:
                raise UnreadableParent(f"{path} was written by a later version of aiida-longwave")
            if files[-1].attrs["fingerprint"] != fingerprint:
                raise UnreadableParent(f"{path} belongs to another crystal, other pseudopotentials or other settings")
    with _reading(path):
        return StageData({label: value[()] for label, value in files[0]["arrays"].items()}, FileStates(files))


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A name to write under, which becomes `path` once the writing has succeeded."""
    partial = path.with_name(f"partial-{os.getpid()}-{path.name}")
    try:
        with _writing(path):
            yield partial
            partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()


def _path(key: Key) -> str:
    return f"states/{key[0]}/{key[1]}"


def _chunks(value: Array) -> tuple[int, ...]:
    rows = max(1, min(len(value), (64 << 20) * len(value) // value.nbytes))
    return (rows, *value.shape[1:])


@contextmanager
def _reading(path: object) -> Iterator[None]:
    try:
        with naming_limits():
            yield
    except (OSError, KeyError, RuntimeError, TypeError, ValueError, EOFError, BadZipFile) as error:
        raise UnreadableParent(f"{path} is missing, truncated or damaged: {error}") from None


@contextmanager
def _writing(path: object) -> Iterator[None]:
    try:
        with naming_limits():
            yield
    except (OSError, RuntimeError, WriteFailed) as error:
        raise WriteFailed(f"cannot write {path}: {error}") from None
