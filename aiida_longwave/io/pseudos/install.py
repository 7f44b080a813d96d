"""Installing a table of pseudopotentials. It is checked whole before it appears, and no older table is touched."""

import json
import re
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from itertools import count
from pathlib import Path

from ...engine.errors import InputError, LongwaveError, PseudopotentialError, WriteFailed
from ...engine.pseudo.elements import SYMBOLS
from .archives import MOST_FILES, Member, archive_files
from .file import PseudoFile, read_bytes
from .folder import PseudoFolder
from .tables import BUILTIN, FORMAT_VERSION, INDEX, InstalledTable, load_table, set_default, tables_folder

DOJO_VERSION = "0.4"  # the last with all three functionals
DOJO_FUNCTIONALS = {"pbesol": "PBEsol", "pbe": "PBE", "lda-pw92": "LDA"}


class DownloadFailed(LongwaveError):
    kind = "DOWNLOAD_FAILED"


def install_pseudo_dojo(xc: str, accuracy: str, relativistic: bool) -> InstalledTable:
    from aiida_pseudo.cli.install import download_pseudo_dojo
    from aiida_pseudo.groups.family.pseudo_dojo import PseudoDojoConfiguration, PseudoDojoFamily

    parts = DOJO_VERSION, DOJO_FUNCTIONALS[xc], "FR" if relativistic else "SR", accuracy
    configuration = PseudoDojoConfiguration(*parts, "psp8")
    if configuration not in PseudoDojoFamily.valid_configurations:
        raise InputError(f"aiida-pseudo offers no table {configuration}")
    name = "-".join(["PseudoDojo", *parts])
    with _scratch_folder() as folder:
        archives = Path(folder, "pseudopotentials.tgz"), Path(folder, "hints.tgz")
        try:
            with redirect_stdout(sys.stderr):
                download_pseudo_dojo(configuration, *archives)
            return install_table(archives, name, xc)
        except (SystemExit, PseudopotentialError) as error:  # aiida-pseudo prints its cause, and exits
            cause = "" if isinstance(error, SystemExit) else f" ({error})"
            raise DownloadFailed(
                f"{name} could not be downloaded{cause}, and nothing was changed. Fetch it on another machine, "
                "and give its folder or archive: aiida-longwave pseudos install PATH"
            ) from None


def install_table(sources: Sequence[Path], name: str | None = None, xc: str | None = None) -> InstalledTable:
    """From folders and archives, which together hold one table."""
    label = " and ".join(source.name or str(source) for source in sources)
    with _scratch_folder() as scratch:
        _gather(sources, scratch)
        try:
            files = _checked_files(PseudoFolder(scratch, label), label, xc)
        except PseudopotentialError as error:
            raise PseudopotentialError(str(error).replace(f"{scratch}/", "")) from None
    try:
        name = _publish(_contents(files), _plain_name(name or sources[0].resolve().name))
    except OSError as error:
        raise WriteFailed(f"cannot install into {tables_folder()}: {error.strerror}") from None
    set_default(name)
    return load_table(name)


@contextmanager
def _scratch_folder() -> Iterator[Path]:
    try:
        with tempfile.TemporaryDirectory() as folder:
            yield Path(folder)
    except OSError as error:
        raise WriteFailed(
            f"cannot install, as the temporary folder (TMPDIR) takes no files: {error.strerror}"
        ) from None


def _gather(sources: Sequence[Path], scratch: Path) -> None:
    """Side by side in one folder; files of one name are numbered."""
    for source in sources:
        for name, content in _folder_files(source) if source.is_dir() else archive_files(source):
            if name and not name.startswith("."):
                path = scratch / re.sub(r"[^\w.+-]", "_", name, flags=re.ASCII)[-120:]
                places = (path.with_stem(f"{path.stem}-{n}") if n > 1 else path for n in count(1))
                next(place for place in places if not place.exists()).write_bytes(content)


def _folder_files(folder: Path) -> Iterator[Member]:
    """Subfolders count too, since PseudoDojo's repository has one an element."""
    paths = [path for pattern in ("[!.]*", "[!.]*/[!.]*") for path in sorted(folder.glob(pattern)) if path.is_file()]
    if len(paths) > MOST_FILES:
        raise PseudopotentialError(f"{folder}: it holds more than the limit of {MOST_FILES} files")
    return ((path.name, read_bytes(path, "the file")) for path in paths)


def _checked_files(folder: PseudoFolder, label: str, xc: str | None) -> dict[str, PseudoFile]:
    files = {symbol: folder.file(symbol, xc) for symbol in SYMBOLS if folder.offers(symbol)}
    if not files:
        raise PseudopotentialError(f"{label} holds no norm-conserving pseudopotential in a known format")
    examples = {file.pseudo.xc: file.name for file in files.values()}
    if len(examples) > 1 or None in examples or (xc and xc not in examples):
        found = ", ".join(f"{name} is for {key or 'an unknown one'}" for key, name in examples.items())
        raise PseudopotentialError(f"{label}: the table must be made for {xc or 'one known functional'}, but {found}")
    for file in files.values():
        if (checksums := folder.checksums(file)) and file.md5 not in checksums:
            raise PseudopotentialError(f"{file.name} does not match its published checksum, in the table's hints")
    return files


def _contents(files: dict[str, PseudoFile]) -> dict[str, bytes]:
    """Everything in the table's folder, by name."""
    pseudos = [file.pseudo for file in files.values()]
    index = {
        "format_version": FORMAT_VERSION,
        "xc": pseudos[0].xc,
        "spin_orbit": any(pseudo.spin_orbit for pseudo in pseudos),
        "pseudos_metadata": {
            symbol: {
                "basename": file.name,
                "md5": file.md5,
                "hints": {level: {"ecut": ecut} for level, ecut in file.hints.items()},
            }
            for symbol, file in files.items()
        },
    }
    return {file.name: file.content for file in files.values()} | {INDEX: json.dumps(index, indent=1).encode()}


def _publish(contents: dict[str, bytes], name: str) -> str:
    """By rename, under the first name that is free or already holds the same."""
    root = tables_folder()
    root.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=root) as partial:
        staged = Path(partial, "table")
        staged.mkdir()
        for file_name, content in contents.items():
            (staged / file_name).write_bytes(content)
        targets = (root / (f"{name}-{n}" if n > 1 else name) for n in count(1))
        target = next(path for path in targets if not path.exists() or _holds(path, contents))
        try:
            staged.rename(target)
        except OSError:
            if not _holds(target, contents):
                raise
    return target.name


def _holds(folder: Path, contents: dict[str, bytes]) -> bool:
    return all((folder / name).is_file() and (folder / name).read_bytes() == data for name, data in contents.items())


def _plain_name(name: str) -> str:
    name = re.sub(r"(\.(tar|tgz|gz|bz2|xz|zip|aiida_pseudo))+$", "", name)
    name = re.sub(r"[^\w.+-]", "_", name, flags=re.ASCII).lstrip(".-")[:80]
    return f"{name}_table" if name in ("", BUILTIN, "default") else name
