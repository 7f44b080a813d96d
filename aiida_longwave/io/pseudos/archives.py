"""The files of an archive, as bytes. Nothing is extracted by the archive's own paths, and links are not followed."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path, PureWindowsPath
from typing import IO, Any

from ...engine.errors import PseudopotentialError

MOST_BYTES = 512 * 2**20  # unpacked; PseudoDojo's tables take a few tens of MiB
MOST_FILES = 5000

_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_ZIP = b"PK\x03\x04"
_INNER = ("archive.tgz", "metadata.tgz")  # what `aiida-pseudo install pseudo-dojo --download-only` bundles
_DAMAGE = (
    tarfile.TarError,
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
    EOFError,
    OSError,
    RuntimeError,
    ValueError,
)

Member = tuple[str, bytes]  # the name without its folders, and the content


def archive_files(path: Path) -> list[Member]:
    try:
        with path.open("rb") as handle:
            return list(_Unpacker(path).files(handle))
    except PseudopotentialError:
        raise
    except _DAMAGE as error:
        cause = getattr(error, "strerror", None) or f"it is not a whole tar or zip archive ({error})"
        raise PseudopotentialError(f"{path}: cannot unpack it: {cause}") from None


class _Unpacker:
    """Counts what comes out, whatever sizes the archive declares."""

    def __init__(self, path: Path) -> None:
        self._path, self._bytes, self._files = path, 0, 0

    def files(self, handle: IO[bytes], nested: bool = False) -> Iterator[Member]:
        for path, member in self._members(handle):
            self._files += 1
            if self._files > MOST_FILES:
                raise PseudopotentialError(f"{self._path}: it holds more than the limit of {MOST_FILES} files")
            if member is None:
                continue
            name, content = PureWindowsPath(path).name, member.read(MOST_BYTES - self._bytes + 1)
            self._bytes += len(content)
            self._check(self._bytes)
            if name in _INNER and not nested:
                yield from self.files(io.BytesIO(content), nested=True)
            else:
                yield name, content

    def _members(self, handle: IO[bytes]) -> Iterator[tuple[str, IO[bytes] | None]]:
        """None stands for whatever is not a plain file."""
        start = handle.read(8)
        handle.seek(0)
        if start.startswith(_ZIP):
            with zipfile.ZipFile(handle) as zipped:
                for info in zipped.infolist():
                    yield info.filename, None if info.is_dir() else zipped.open(info)
            return
        decompress = next((opener for mark, opener in _DECOMPRESSORS.items() if start.startswith(mark)), None)
        # Reading to the end checks the checksum, and bounds what the headers can make tarfile allocate.
        plain = (decompress(handle) if decompress else handle).read(MOST_BYTES + 1)
        self._check(len(plain))
        with tarfile.open(fileobj=io.BytesIO(plain), mode="r:") as tar:
            for entry in tar:
                yield entry.name, tar.extractfile(entry) if entry.isreg() else None
            if plain[tar.offset : tar.offset + tarfile.BLOCKSIZE] != bytes(tarfile.BLOCKSIZE):
                raise EOFError("its end is missing")

    def _check(self, size: int) -> None:
        if size > MOST_BYTES:
            raise PseudopotentialError(f"{self._path}: unpacked, it exceeds the limit of {MOST_BYTES // 2**20} MiB")
