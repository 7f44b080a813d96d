"""Files for other programs."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ...engine.errors import InputError
from ...properties.marks import UNCONVERGED
from ..plan import load_structure
from ..result_file import Result, refusing_damage
from ..whole_file import write_whole
from .ddb import TheirDdb, ddb
from .force_constants import born, phonopy_params, q2r
from .placed import PlacedResult
from .tables import components_csv, epw, epw_2d, perturbo

EXPORTS: dict[str, Callable[[PlacedResult], bytes]] = {
    "epw": epw,
    "epw-2d": epw_2d,
    "perturbo": perturbo,
    "phonopy": born,
    "phonopy-params": phonopy_params,
    "q2r": q2r,
    "ddb": ddb,
    "csv": components_csv,
}


def export_result(
    result: Result,
    program: str,
    path: str | os.PathLike,
    neutral: bool = False,
    onto: Any = None,
    profile: str | None = None,
) -> list[str]:
    """Write the file, and return what its user should be told. `neutral` makes the Born charges sum to zero.

    `onto` is the structure that the file is for, in any form that `compute` takes, or one of ABINIT's DDB files.
    """
    if program not in EXPORTS:
        raise InputError(f"unknown format {program!r}: choose from {', '.join(EXPORTS)}")
    write, crystal = EXPORTS[program], None
    is_file = isinstance(onto, str | os.PathLike) and Path(onto).is_file()
    if theirs := TheirDdb.read(onto) if is_file else None:
        write, crystal = theirs.with_long_wave if program == "ddb" else write, theirs.crystal
    elif onto is not None:
        crystal = load_structure(onto, profile)[1]
    if is_file and Path(path).exists() and Path(path).samefile(onto) and not (theirs and program == "ddb"):
        raise InputError(f"{path}: this would overwrite the structure")
    with refusing_damage():
        own = "structure" if program == "ddb" else "input_structure"
        placed = PlacedResult(result, crystal, own, Path(path).name, neutral)
        content = write(placed)
        unconverged = set(result.get("diagnostics", {}).get("quality", ())) & set(UNCONVERGED)
    write_whole(path, content)
    if neutral and program not in ("phonopy", "ddb", "csv"):
        placed.notes.append("--neutral changes nothing here: the file has no Born charges, or neutral ones anyway.")
    if unconverged:
        placed.notes.append("Warning: this result is not converged; `aiida-longwave show` says why.")
    return placed.notes
