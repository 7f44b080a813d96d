"""The tables of pseudopotentials installed under AiiDA's configuration folder, and which is the default.

Each is a folder as `--pseudo-dir` takes it, whose `table.djson` lists its files. The file `default` holds a name.
"""

import os
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from ...engine.errors import PseudopotentialError, WriteFailed
from ...engine.settings import FUNCTIONALS
from .file import PseudoFile, read_pseudo_file
from .folder import read_json

BUILTIN = "builtin"
INDEX = "table.djson"
FORMAT_VERSION = 1
_REMEDY = f"install it again, or go back to the built-in table with `aiida-longwave pseudos use {BUILTIN}`"


@dataclass(frozen=True)
class InstalledTable:
    folder: Path
    xc: str
    spin_orbit: bool
    records: dict[str, tuple[str, str, dict[str, float]]]  # by element: the file's name, its MD5 sum and its hints

    @property
    def name(self) -> str:
        return self.folder.name

    def file(self, symbol: str) -> PseudoFile:
        name, md5, hints = self.records[symbol]
        try:
            file = read_pseudo_file(symbol, self.folder / name)
            if file.md5 != md5:
                raise PseudopotentialError(f"{name} has changed")
        except PseudopotentialError as error:
            raise PseudopotentialError(f"the installed table {self.name} is damaged ({error}): {_REMEDY}") from None
        return replace(file, hints=hints)


def tables_folder() -> Path:
    """AiiDA's documented rule for AIIDA_PATH, since a run without provenance may not import AiiDA."""
    listed = [Path(part).expanduser() for part in os.environ.get("AIIDA_PATH", "").split(os.pathsep) if part]
    folders = [path if path.name == ".aiida" else path / ".aiida" for path in listed or [Path("~").expanduser()]]
    return next((folder for folder in folders if folder.is_dir()), folders[-1]) / "longwave" / "pseudos"


def table_names() -> list[str]:
    return sorted(path.parent.name for path in tables_folder().glob(f"[!.]*/{INDEX}"))


def load_table(name: str) -> InstalledTable:
    folder = tables_folder() / name
    try:
        index = read_json(folder / INDEX)
        if index["format_version"] != FORMAT_VERSION:
            raise PseudopotentialError(f"it has format {index['format_version']}, not {FORMAT_VERSION}")
        if index["xc"] not in FUNCTIONALS:
            raise PseudopotentialError("its functional is unknown")
        records = {
            symbol: (
                record["basename"],
                record["md5"],
                {level: hint["ecut"] for level, hint in record["hints"].items()},
            )
            for symbol, record in index["pseudos_metadata"].items()
        }
        return InstalledTable(folder, index["xc"], index["spin_orbit"], records)
    except (PseudopotentialError, LookupError, TypeError, AttributeError) as error:
        cause = error if isinstance(error, PseudopotentialError) else f"{INDEX} is damaged"
        raise PseudopotentialError(f"the installed table {name} cannot be read ({cause}): {_REMEDY}") from None


def default_name() -> str:
    path = tables_folder() / "default"
    try:
        return path.read_text(encoding="utf-8", errors="replace").strip() or BUILTIN
    except (FileNotFoundError, NotADirectoryError):
        return BUILTIN
    except OSError as error:
        raise PseudopotentialError(f"{path}: cannot read which table is the default: {error.strerror}") from None


def set_default(name: str) -> None:
    if name != BUILTIN:
        if name not in (names := table_names()):
            raise PseudopotentialError(f"no table {name!r} is installed; choose from {', '.join([BUILTIN, *names])}")
        load_table(name)
    partial = tables_folder() / f".default-{os.getpid()}"
    try:
        partial.parent.mkdir(parents=True, exist_ok=True)
        partial.write_text(f"{name}\n", encoding="utf-8")
        partial.replace(partial.with_name("default"))
    except OSError as error:
        with suppress(OSError):
            partial.unlink()
        raise WriteFailed(f"cannot write in {partial.parent}: {error.strerror}") from None


def table_for(xc: str | None, spin_orbit: bool = False) -> InstalledTable | None:
    """The default table, unless another installed one fits better. An LDA table never serves a GGA, nor the reverse."""
    if (name := default_name()) == BUILTIN:
        return None
    default = load_table(name)
    xc = xc or default.xc
    if default.xc == xc and default.spin_orbit >= spin_orbit:
        return default
    tables = [default]
    for other in table_names():
        with suppress(PseudopotentialError):  # `pseudos list` shows a damaged one
            tables.append(load_table(other))
    fitting = [table for table in tables if table.xc.startswith("lda") == xc.startswith("lda")]
    return min(fitting, key=lambda table: (table.spin_orbit < spin_orbit, table.xc != xc), default=None)
