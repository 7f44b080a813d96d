"""The result file: everything that a run found, as plain JSON."""

import json
import math
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..engine.arrays import Array
from ..engine.errors import InputError
from ..engine.system.crystal import Crystal
from ..engine.system.vacuum import Sheet, Vacuum
from .whole_file import write_whole

FORMAT_VERSION = 1

Result = dict[str, Any]


def result_sheet(result: Result) -> Sheet | None:
    """None also for a sheet that an earlier version computed as a bulk crystal."""
    return Vacuum.of(result_crystal(result)).sheet if "sheet" in result["diagnostics"] else None


def result_values(result: Result) -> dict[str, Array]:
    return {name: np.array(entry["value"], dtype=float) for name, entry in result["results"].items()}


def result_crystal(result: Result, key: str = "structure") -> Crystal:
    return Crystal(*(result[key][name] for name in ("lattice", "symbols", "reduced_positions")))


def formula(symbols: Sequence[str]) -> str:
    """Of one formula unit, with the elements in the order of the file."""
    counts = Counter(symbols)
    units = math.gcd(*counts.values())
    return "".join(f"{symbol}{count // units if count > units else ''}" for symbol, count in counts.items())


def write_result(result: Result, path: str | Path) -> None:
    write_whole(path, (_as_text(result, depth=3) + "\n").encode())


def _as_text(value: Any, depth: int, indent: str = "") -> str:
    """JSON with one key a line, and each tensor on a line of its own."""
    if not (depth and isinstance(value, dict) and value):
        return json.dumps(value, allow_nan=False)
    lines = [f"{indent} {json.dumps(key)}: {_as_text(item, depth - 1, indent + ' ')}" for key, item in value.items()]
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"


def read_result(path: str | Path) -> Result:
    try:
        result = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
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
