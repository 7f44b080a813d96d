"""From what the user listed to one named source for each crystal."""

import os
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from ..engine.errors import InputError
from ..io.plan import names_a_node
from ..reports.tables.text import printable

GENERIC_NAMES = ("POSCAR", "CONTCAR")


class Source(NamedTuple):
    structure: Any  # as `make_plan` takes it
    identity: str  # a file's own name, which stays when its folder moves
    name: str  # for the table; empty for what is no file


def list_sources(structures: Iterable[Any]) -> list[Source]:
    """A folder stands for all files below it, hidden ones apart. A file with a common name also shows its folder."""
    items = [item for structure in structures for item in _expand(structure)]
    uses = Counter(path.name for path in {item.absolute() for item in items if isinstance(item, Path)})
    sources = []
    for item in items:
        if isinstance(item, Path):
            common = uses[item.name] > 1 or item.name in GENERIC_NAMES
            name = f"{item.absolute().parent.name}/{item.name}" if common else item.name
            sources.append(Source(item, printable(item.name), printable(name)))
        else:
            sources.append(Source(item, "", ""))
    return sources


def _expand(structure: Any) -> Iterator[Any]:
    if not isinstance(structure, str | os.PathLike) or names_a_node(structure):
        yield structure
    elif not (structure and os.path.isdir(structure)):  # noqa: PTH112 (Path.is_dir raises on a name that is too long)
        yield Path(structure)
    else:
        folder = Path(structure)
        shown = (
            path for path in folder.rglob("*") if not any(p.startswith(".") for p in path.relative_to(folder).parts)
        )
        if not (files := sorted(path for path in shown if path.is_file() or not path.exists())):
            raise InputError(f"{structure}: the folder holds no files")
        yield from files
