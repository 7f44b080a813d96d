"""The files through which a job talks to the engine's executable."""

import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..errors import InputError, PseudopotentialError
from ..pseudo import read_pseudopotential
from ..pseudo.base import Pseudopotential
from ..pseudo.reading import LARGEST_FILE
from ..settings import Resources, Settings
from ..system.crystal import Crystal

FORMAT_VERSION = 1
JOB_FILE = "job.json"
RESULT_FILE = "result.json"
TENSORS_FILE = "tensors.npz"


@dataclass(frozen=True)
class Job:
    """One stage to run. `parents` and `restart` are folders of earlier jobs."""

    stage: str
    crystal: Crystal
    pseudos: dict[str, Pseudopotential]
    settings: Settings
    options: dict[str, Any]
    parents: dict[str, Path]
    resources: Resources
    restart: Path | None

    @classmethod
    def read(cls, path: Path) -> "Job":
        """Paths in the file are relative to its folder."""
        folder = path.parent
        try:
            entries = json.loads(path.read_text(encoding="utf-8"))
            if entries["format_version"] > FORMAT_VERSION:
                raise InputError(f"{path} was written by a later version of aiida-longwave")
            resources = Resources(**entries.get("resources") or {})
            limits = resources.threads, resources.memory_bytes, resources.seconds
            if not all(value is None or 0 < value < math.inf for value in limits):
                raise InputError(f"the resources in {path} must be positive")
            return cls(
                str(entries["stage"]),
                Crystal(**entries["crystal"]),
                {symbol: _pseudopotential(folder / name, symbol) for symbol, name in entries["pseudos"].items()},
                Settings.from_dict(entries["settings"]),
                dict(entries.get("options") or {}),
                {name: folder / parent for name, parent in (entries.get("parents") or {}).items()},
                resources,
                folder / entries["restart"] if entries.get("restart") else None,
            )
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{path} is not a job of this engine: {error!r}") from None


def _pseudopotential(path: Path, symbol: str) -> Pseudopotential:
    try:
        with path.open("rb") as file:
            return read_pseudopotential(file.read(LARGEST_FILE + 1), path.name, symbol)
    except OSError as error:
        raise PseudopotentialError(f"cannot read the pseudopotential {path}: {error.strerror}") from None
