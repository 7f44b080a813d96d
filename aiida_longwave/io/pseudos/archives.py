"""The files of an archive, as bytes, one at a time and within limits that hold whatever sizes the archive declares.

Nothing is extracted by the archive's own paths, and links are not followed.
"""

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

from ...engine.errors import InputError, PseudopotentialError
from ...engine.pseudo.reading import LARGEST_FILE

MOST_BYTES = 512 * 2**20  # unpacked; PseudoDojo's tables take a few tens of MiB
MOST_FILES = 5000
LARGEST_TAR_HEADER = 2**15
LARGEST_XZ_WINDOW = 2**27  # twice that of `xz -9`

_XZ, _ZIP = b"\xfd7zXZ", b"PK\x03\x04"
_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, _XZ: lzma.open}
_INNER = ("archive.tgz", "metadata.tgz")  # what `aiida-pseudo install pseudo-dojo --download-only` bundles
_DAMAGE = tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, RuntimeError, ValueError

Member = tuple[str, bytes]  # the name without its folders, and the content


def archive_files(path: Path) -> Iterator[Member]:
    total = 0
    try:
        with path.open("rb") as handle:
            for count, (name, content) in enumerate(_members(handle), 1):
                if count > MOST_FILES:
                    raise InputError(f"it holds more than the limit of {MOST_FILES} files")
                if content is not None:
                    total = _within(total + len(content), MOST_BYTES, "it")
                    yield name, content
    except InputError as error:
        raise PseudopotentialError(f"{path}: {error}") from None
    except _DAMAGE as error:
        cause = getattr(error, "strerror", None) or f"it is not a whole tar or zip archive ({error})"
        raise PseudopotentialError(f"{path}: cannot unpack it: {cause}") from None


def _members(handle: IO[bytes], inner: tuple[str, ...] = _INNER) -> Iterator[tuple[str, bytes | None]]:
    """None stands for whatever is not a plain file."""
    start = handle.read(4096)
    handle.seek(0)
    if start.startswith(_XZ):
        lzma.LZMADecompressor(memlimit=LARGEST_XZ_WINDOW).decompress(start, 1)
    decompress = next((opener for mark, opener in _DECOMPRESSORS.items() if start.startswith(mark)), lambda same: same)
    for path, content in _zipped(handle) if start.startswith(_ZIP) else _tarred(decompress(handle)):
        name = PureWindowsPath(path).name
        yield name, content if name not in inner else None
        if content is not None and name in inner:
            yield from _members(io.BytesIO(content), ())


def _zipped(handle: IO[bytes]) -> Iterator[tuple[str, bytes | None]]:
    with zipfile.ZipFile(handle) as zipped:
        for info in zipped.infolist():
            size = _within(max(info.file_size, info.compress_size), LARGEST_FILE, info.filename[-80:])
            content = _open_zipped(zipped, info).read(size + 1)
            if zlib.crc32(content) != info.CRC:
                raise ValueError(f"{info.filename[-80:]} fails its checksum")
            yield info.filename, None if info.is_dir() else content


def _open_zipped(zipped: zipfile.ZipFile, info: zipfile.ZipInfo) -> Any:
    """zipfile expands bzip2 and LZMA without a bound, so such a member is fetched as if it were stored."""
    if info.compress_type not in (zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA):
        return zipped.open(info)
    stored = zipfile.ZipInfo(info.filename)
    stored.header_offset, stored.flag_bits = info.header_offset, info.flag_bits
    stored.compress_size = stored.file_size = info.compress_size
    packed = zipped.read(stored)
    if info.compress_type == zipfile.ZIP_BZIP2:
        return bz2.open(io.BytesIO(packed))
    length = b"\xff" * 8 if info.flag_bits & 2 else info.file_size.to_bytes(8, "little")  # unknown, with an end mark
    return lzma.open(io.BytesIO(packed[4:9] + length + packed[9:]), format=lzma.FORMAT_ALONE)


def _tarred(plain: IO[bytes]) -> Iterator[tuple[str, bytes | None]]:
    stream: Any = _RationedStream(plain)
    with tarfile.open(fileobj=stream, mode="r:") as tar:
        for entry in tar:
            stream.ration = _within(entry.size, LARGEST_FILE, entry.name[-80:])
            member = tar.extractfile(entry) if entry.isreg() else None
            yield entry.name, member.read() if member else None
            stream.ration = LARGEST_TAR_HEADER
    if stream.last_read != bytes(tarfile.BLOCKSIZE):
        raise EOFError("its end is missing")
    while plain.read(2**20):  # the checksum comes last
        _within(plain.tell(), MOST_BYTES, "it")


class _RationedStream:
    """tarfile reads a long name or an extended header whole, however large it claims to be."""

    def __init__(self, plain: IO[bytes]) -> None:
        self._plain, self.tell, self.ration, self.last_read = plain, plain.tell, LARGEST_TAR_HEADER, b""

    def read(self, size: int) -> bytes:
        if not 0 <= size <= self.ration:
            raise ValueError("a header is too large")
        self.ration, self.last_read = self.ration - size, self._plain.read(size)
        return self.last_read

    def seek(self, position: int) -> int:
        return self._plain.seek(_within(position, MOST_BYTES, "it"))

    def seekable(self) -> bool:
        return True


def _within(size: int, limit: int, subject: str) -> int:
    if not 0 <= size <= limit:
        raise InputError(f"unpacked, {subject} exceeds the limit of {limit // 2**20} MiB")
    return size
