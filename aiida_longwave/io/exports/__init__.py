"""Files for other programs, one module a program."""

from collections.abc import Callable
from pathlib import Path

from ...engine.errors import InputError
from ..result_file import Result
from ..whole_file import write_whole
from .ddb import ddb
from .epw import epw, epw_2d
from .perturbo import perturbo
from .phonopy import born
from .source import Source

EXPORTS: dict[str, Callable[[Source], bytes]] = {
    "epw": epw,
    "epw-2d": epw_2d,
    "perturbo": perturbo,
    "phonopy": born,
    "ddb": ddb,
}


def export_result(result: Result, program: str, path: str | Path, neutral: bool = False) -> list[str]:
    """Write the file, and return what its user should be told. `neutral` makes the Born charges sum to zero."""
    if program not in EXPORTS:
        raise InputError(f"unknown format {program!r}: choose from {', '.join(EXPORTS)}")
    source = Source(result, Path(path).name, neutral)
    write_whole(path, EXPORTS[program](source))
    return source.notes
