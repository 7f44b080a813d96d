"""The result file: everything that a run found, as plain JSON."""

import gzip
import json
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..engine.arrays import Array
from ..engine.errors import InputError
from ..engine.system.crystal import Crystal
from ..engine.system.vacuum import Sheet, Vacuum
from ..properties.formulas import formula as formula
from .whole_file import write_whole

FORMAT_VERSION = 1
LARGEST_FILE = 2**28  # bytes, once unpacked

Result = dict[str, Any]


def result_sheet(result: Result) -> Sheet | None:
    """None also for a sheet that an earlier version computed as a bulk crystal."""
    return Vacuum.of(result_crystal(result)).sheet if "sheet" in result["diagnostics"] else None


def result_values(result: Result) -> dict[str, Array]:
    return {name: np.array(entry["value"], dtype=float) for name, entry in result["results"].items()}


def result_crystal(result: Result, key: str = "structure") -> Crystal:
    return Crystal(*(result[key][name] for name in ("lattice", "symbols", "reduced_positions")))


@contextmanager
def refusing_damage() -> Iterator[None]:
    """Around the reading of a result's keys, of which `read_result` checks only the structure and the values."""
    try:
        yield
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"the result is damaged: {error!r}") from error


def write_result(result: Result, path: str | os.PathLike) -> None:
    """Gzipped if the name ends in .gz."""
    content = (_as_text(result, depth=3) + "\n").encode()
    write_whole(path, gzip.compress(content, mtime=0) if str(path).endswith(".gz") else content)


def _as_text(value: Any, depth: int, indent: str = "") -> str:
    """JSON with one key a line, and each tensor on a line of its own."""
    if not (depth and isinstance(value, dict) and value):
        return json.dumps(value, allow_nan=False)
    lines = [f"{indent} {json.dumps(key)}: {_as_text(item, depth - 1, indent + ' ')}" for key, item in value.items()]
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"


def read_unpacked(path: str | os.PathLike, limit: int = LARGEST_FILE + 1) -> bytes:
    """At most `limit` bytes of a file, which may be gzipped."""
    try:
        with Path(path).open("rb") as file:
            return (gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file).read(limit)
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise InputError(f"{path}: this gzipped file is truncated or damaged") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def is_result_file(path: str | os.PathLike) -> bool:
    """Told from its beginning, for commands that also take a structure. A damaged result counts as one."""
    if not Path(path).is_file():
        return False
    head = read_unpacked(path, 2**20)
    return head.lstrip().startswith(b"{") and b'"format_version"' in head


def read_result(path: str | os.PathLike) -> Result:
    if len(content := read_unpacked(path)) > LARGEST_FILE:
        raise InputError(f"{path}: not a result file: it holds more than {LARGEST_FILE >> 20} MiB")
    try:
        result = json.loads(content)
    except (ValueError, RecursionError):
        raise InputError(f"{path}: not a result file: it is truncated, or not JSON") from None
    if not (isinstance(result, dict) and isinstance(result.get("format_version"), int)):
        raise InputError(f"{path}: not a result file: it has no format_version")
    if result["format_version"] > FORMAT_VERSION:
        raise InputError(f"{path}: format version {result['format_version']} needs a later aiida-longwave")
    try:
        result_crystal(result)
        finite = all(np.isfinite(value).all() for value in result_values(result).values())
    except (KeyError, TypeError, ValueError, AttributeError):
        raise InputError(f"{path}: not a result file: its structure or its results are missing or damaged") from None
    if not finite:
        raise InputError(f"{path}: its results hold inf or nan")
    return result
