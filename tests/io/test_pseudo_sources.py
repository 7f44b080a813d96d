"""Folders, libraries and installed tables of pseudopotentials, and the order in which they serve a run."""

import errno
import hashlib
import io
import json
import os
import subprocess
import sys
import tarfile
import threading
import tracemalloc
import zipfile
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from itertools import cycle
from pathlib import Path

import pytest
from click.testing import CliRunner

from aiida_longwave.cli.pseudos import command
from aiida_longwave.engine.errors import PseudopotentialError, WriteFailed
from aiida_longwave.engine.pseudo import builtin_content
from aiida_longwave.engine.pseudo.elements import SYMBOLS
from aiida_longwave.io.choices import Choices
from aiida_longwave.io.pseudos import archives as pseudo_archives
from aiida_longwave.io.pseudos.choice import choose_pseudos, mismatch_warnings
from aiida_longwave.io.pseudos.install import DownloadFailed, install_table
from aiida_longwave.io.pseudos.tables import default_name, table_names, tables_folder
from tests.engine import model_atom as model

LDA, PBE, PBESOL = 7, 11, -116133
ZIP_METHODS = zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA, zipfile.ZIP_DEFLATED
HINTS = {"low": {"ecut": 11.0}, "normal": {"ecut": 17.0}, "high": {"ecut": 29.0}}


@pytest.fixture(autouse=True)
def own_configuration_folder(tmp_path, monkeypatch):
    import aiida  # noqa: F401  It reads AIIDA_PATH once, and must get the folder that the other tests share.

    monkeypatch.setenv("AIIDA_PATH", str(tmp_path / "home"))


def atom(number=14, xc=PBESOL):
    return model.hgh().replace("14.0", f"{number}.0").replace("\n3 7 ", f"\n3 {xc} ").replace("0.3 0 0 k", "0 0 0 k")


def djrepo(text, hints=HINTS):
    return json.dumps({"md5": hashlib.md5(text.encode()).hexdigest(), "hints": hints})


def djson(**record):
    return json.dumps({"pseudos_metadata": {"Si": {"hints": HINTS} | record}})


def table(xc=PBESOL):
    return {"Si.hgh": atom(14, xc), "Ge-d.hgh": atom(32, xc), "Si.djrepo": djrepo(atom(14, xc)), "README": "Hello"}


def folder(path, files):
    path.mkdir(exist_ok=True)
    for name, text in files.items():
        (path / name).write_text(text)
    return path


def archive(path, files, links=()):
    with tarfile.open(path, "w:gz" if path.suffix == ".tgz" else "w") as tar:
        for name, target in links:
            link = tarfile.TarInfo(name)
            link.type, link.linkname = tarfile.SYMTYPE, target
            tar.addfile(link)
        for name, text in files.items():
            content, entry = text if isinstance(text, bytes) else text.encode(), tarfile.TarInfo(name)
            entry.size = len(content)
            tar.addfile(entry, io.BytesIO(content))
    return path


def chosen(*species, **choices):
    files, xc = choose_pseudos(species, Choices(**choices))
    return [file.name for file in files.values()], xc


def silicon(**choices):
    return choose_pseudos(["Si"], Choices(**choices))[0]["Si"]


def pseudos(*words):
    return CliRunner().invoke(command, list(map(str, words)))


def test_a_folder_serves_by_content_and_named_files_come_first(tmp_path):
    files = {
        "a": atom(),
        "copy of a": atom(),
        "Si.hgh": atom(32),
        "._a": "\0",
        "us": model.upf2().replace('"NC"', '"US"'),
    }
    path = folder(tmp_path / "f", files)
    assert chosen("Si", "Ge", pseudo_dir=path) == (["a", "Si.hgh"], "pbesol")
    assert chosen("Si", pseudo_dir=path, pseudos={"Si": path / "copy of a"})[0] == ["copy of a"]


@pytest.mark.parametrize(
    ("name", "text", "applies"),
    [
        ("t.djson", djson(basename="Si-sp.psp8", Z_val=4), True),
        ("t.djson", djson(basename="other", md5=hashlib.md5(atom().encode()).hexdigest()), True),
        ("t.djson", djson(basename="Si-sp.psp8", Z_val=12), False),
        ("Si-sp.djrepo", json.dumps({"hints": None, "ppgen_hints": HINTS}), True),
        ("Si-soft.djrepo", djrepo("another file"), False),
        ("Si.djrepo", djrepo(atom(), {"normal": {"ecut": -1}, "low": None}), False),
    ],
    ids=range(6),
)
def test_hints_serve_only_the_file_that_they_are_for(tmp_path, name, text, applies):
    file = silicon(pseudo_dir=folder(tmp_path / "f", {"Si-sp.hgh": atom(), name: text}))
    cutoffs = [file.recommended_cutoff(protocol) for protocol in ("fast", "balanced", "stringent")]
    assert cutoffs == ([11, 17, 29] if applies else [None] * 3)


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"Ge.hgh": atom(32)}, "no usable pseudopotential for Si.*--pseudo Si=FILE"),
        ({"a": atom(), "b": atom(xc=LDA)}, r"2 pseudopotentials for Si \(a, b\)"),
        ({"a": model.upf2().replace('"NC"', '"US"')}, "a: it is an ultrasoft"),
        ({"Si.xml": "<paw_dataset>"}, "PAW"),
        ({"a": atom(), "t.djson": "{"}, "t.djson.*damaged"),
    ],
    ids=range(5),
)
def test_a_folder_is_refused_with_the_cause(tmp_path, files, cause):
    with pytest.raises(PseudopotentialError, match=cause):
        silicon(pseudo_dir=folder(tmp_path / "f", files))


def test_the_functional_or_the_hints_decide_between_two_files(tmp_path):
    path = folder(tmp_path / "f", {"a": atom(), "b": atom(xc=LDA)})
    assert silicon(pseudo_dir=path, xc="lda-pw92").name == "b"
    assert silicon(pseudo_dir=folder(path, {"t.djson": djson(basename="a")})).name == "a"
    with pytest.raises(PseudopotentialError, match="not both"):
        silicon(pseudo_dir=path, family="any")
    with pytest.raises(PseudopotentialError, match="cannot read the folder"):
        silicon(pseudo_dir=path / "absent")


def test_a_library_of_cp2k_gives_one_entry(tmp_path):
    semicore = model.cp2k("Si GTH-PBE-q12", "4 8")
    text = semicore + model.cp2k() + model.cp2k("Si GTH-PADE-q4") + model.cp2k("Ge GTH-PBE-q4")
    path = folder(tmp_path / "f", {"LIBRARY": text, "two": semicore + model.cp2k("Si GTH-PBE-q4")})
    file = silicon(pseudos={"Si": path / "LIBRARY"}, xc="pbe")
    assert (file.pseudo.valence, file.pseudo.xc, file.content.count(b"NLCC")) == (4, "pbe", 1)
    assert silicon(pseudos={"Si": path / "LIBRARY"}, xc="lda-pz").pseudo.xc == "lda-teter"
    assert chosen("Ge", pseudo_dir=path) == (["Ge.LIBRARY"], "pbe")
    for name, cause in (("LIBRARY", "3 entries for Si.*--xc"), ("two", "2 entries for Si.*file of its own")):
        with pytest.raises(PseudopotentialError, match=cause):
            silicon(pseudos={"Si": path / name})


def test_pseudo_dojos_own_folder(shared):
    files, xc = choose_pseudos(["Mg", "O"], Choices(pseudo_dir=shared / "pseudos" / "dojo-pbesol"))
    assert (xc, files["Mg"].name, files["Mg"].cutoff("balanced")) == ("pbesol", "Mg-sp.psp8", 42)


def test_an_installed_table_is_the_default_until_the_user_goes_back(tmp_path):
    assert pseudos("install", folder(tmp_path / "mine", table())).exit_code == 0
    (tmp_path / "mine" / "Si.hgh").unlink()
    assert chosen("Si", "Ge", "C") == (["Si.hgh", "Ge-d.hgh", "C.builtin"], "pbesol")
    assert "mine has no C" in choose_pseudos(["C"], Choices())[0]["C"].note
    assert silicon().cutoff("balanced") == silicon(pseudo_dir=tables_folder() / "mine").cutoff("balanced") == 17
    assert "* mine     pbesol, scalar, 2 elements, 1 with cutoff hints" in pseudos("list").output
    assert pseudos("use", "builtin").exit_code == 0
    assert chosen("Si") == (["Si.builtin"], "lda-teter")
    assert "choose from builtin, mine" in str(pseudos("use", "../mine").exception)


def test_another_functional_takes_the_table_that_fits(tmp_path):
    install_table([folder(tmp_path / "sol", table())])
    assert silicon(xc="pbe").pseudo.xc == "pbesol"
    assert "No installed table is made for lda-pz" in silicon(xc="lda-pz").note
    install_table([folder(tmp_path / "pbe", table(PBE))])
    install_table([folder(tmp_path / "lda", table(LDA))])
    assert [silicon(xc=xc).pseudo.xc for xc in (None, "lda-pz", "pbe", "pbesol")] == ["lda-pw92"] * 2 + [
        "pbe",
        "pbesol",
    ]
    files, _ = choose_pseudos(["Si", "Ge"], Choices(pseudos={"Ge": tmp_path / "pbe" / "Ge-d.hgh"}))
    assert files["Si"].pseudo.xc == "pbe"


def test_the_default_is_found_without_aiida_and_where_aiida_keeps_its_own(tmp_path):
    install_table([folder(tmp_path / "mine", table())])
    script = """
import sys
from aiida_longwave.io.pseudos.choice import Choices, choose_pseudos
assert choose_pseudos(["Si"], Choices())[1] == "pbesol" and "aiida" not in sys.modules
from aiida.manage.configuration import get_config_path
print(get_config_path())
"""
    listed = os.pathsep.join(str(tmp_path / name) for name in ("absent", "home", "later"))
    run = subprocess.run([sys.executable, "-c", script], env=os.environ | {"AIIDA_PATH": listed}, capture_output=True)
    assert Path(run.stdout.decode().strip()).parent == tables_folder().parents[1], run.stderr


def test_archives_of_every_kind_give_one_table(tmp_path):
    files = table()
    hints = archive(tmp_path / "hints.tgz", {"Si.djrepo": files.pop("Si.djrepo")})
    plain = archive(tmp_path / "t.tgz", {f"deep/er/{name}": text for name, text in files.items()})
    bundle = archive(
        tmp_path / "t.aiida_pseudo", {"archive.tgz": plain.read_bytes(), "metadata.tgz": hints.read_bytes()}
    )
    with zipfile.ZipFile(tmp_path / "t.zip", "w") as zipped:
        for (name, text), method in zip(table().items(), cycle(ZIP_METHODS)):
            zipped.writestr(f"t/{name}", text, method)
    for sources in ([plain, hints], [bundle], [tmp_path / "t.zip"]):
        install_table(sources)
        assert (table_names(), silicon().cutoff("fast")) == (["t"], 11)
    assert install_table([plain]).name == "t-2"


def test_an_archive_writes_and_reads_nothing_outside(tmp_path):
    outside = folder(tmp_path / "outside", {"C.hgh": atom(6)})
    files = {f"{outside}/Si.hgh": atom(), f"{'../' * 9}{outside}/Ge.hgh": atom(32), "door/Sn.hgh": atom(50)}
    links = [("door", str(outside)), ("C.hgh", str(outside / "C.hgh"))]
    assert list(install_table([archive(tmp_path / "t.tgz", files, links)]).records) == ["Si", "Ge", "Sn"]
    assert [path.name for path in outside.iterdir()] == ["C.hgh"]


def test_a_failed_install_changes_nothing(tmp_path, monkeypatch):
    install_table([folder(tmp_path / "t", table())])
    before = sorted(tables_folder().rglob("*"))
    monkeypatch.setattr(pseudo_archives, "MOST_BYTES", 2**16)
    monkeypatch.setattr(pseudo_archives, "MOST_FILES", 9)
    for cause, files, length in [
        ("Ge-d.hgh: it is truncated", table() | {"Ge-d.hgh": atom(32)[:150]}, None),
        ("Ge-d.hgh: it is empty", table() | {"Ge-d.hgh": ""}, None),
        ("one known functional", table() | {"C.hgh": atom(6, LDA)}, None),
        ("2 pseudopotentials for Si", table() | {"old/Si.hgh": atom(xc=LDA)}, None),
        ("holds no norm-conserving", {"README": "Hello"}, None),
        ("not a whole tar", table(), 1024),
        ("exceeds the limit", {"big": " " * 2**16, "more": " "}, None),
        ("Si.hgh does not match its published checksum", table() | {"Si.hgh": atom().replace("5.9", "5.8")}, None),
        ("limit of 9 files", dict.fromkeys("abcdefghij", ""), None),
    ]:
        path = archive(tmp_path / "t.tar", files)
        path.write_bytes(path.read_bytes()[:length])
        with pytest.raises(PseudopotentialError, match=cause):
            install_table([path])
    assert (sorted(tables_folder().rglob("*")), default_name()) == (before, "t")
    monkeypatch.setenv("AIIDA_PATH", str(path))
    with pytest.raises(WriteFailed, match="cannot install"):
        install_table([tmp_path / "t"])


def bomb(kind, size):
    """An archive that unpacks to `size` bytes."""
    packed = io.BytesIO()
    if kind in ZIP_METHODS:
        with zipfile.ZipFile(packed, "w", kind) as zipped:
            zipped.writestr("Si.hgh", bytes(size))
        return packed.getvalue().replace(size.to_bytes(4, "little"), (100).to_bytes(4, "little"))  # and says 100
    inner = bomb(zipfile.ZIP_BZIP2, size) if kind == "nested" else bytes(size * (kind != "long name"))
    entry = tarfile.TarInfo({"nested": "archive.tgz", "long name": "x" * size}.get(kind, "Si.hgh"))
    entry.size = len(inner)
    with tarfile.open(fileobj=packed, mode="w:bz2" if kind == "bz2" else "w:gz") as tar:
        tar.addfile(entry, io.BytesIO(inner))
    return packed.getvalue()


@pytest.mark.parametrize("kind", [*ZIP_METHODS, "gz", "bz2", "nested", "long name"])
def test_an_archive_bomb_is_refused_in_little_memory(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(pseudo_archives, "LARGEST_FILE", 2**20)
    size = 2**24 if kind == zipfile.ZIP_LZMA else 2**23  # LZMA's window alone takes 8 MiB
    (tmp_path / "bomb").write_bytes(bomb(kind, size))
    tracemalloc.start()
    try:
        with pytest.raises(PseudopotentialError, match="exceeds the limit|checksum|CRC|header is too large"):
            install_table([tmp_path / "bomb"])
        assert tracemalloc.get_traced_memory()[1] < 0.75 * size
    finally:
        tracemalloc.stop()


def test_checksums_of_another_format_do_not_count(tmp_path):
    install_table([folder(tmp_path / "t", {"Si.hgh": atom(), "t.djson": djson(basename="Si.psp8", md5="0" * 32)})])
    assert silicon().cutoff("fast") == 11


@pytest.mark.parametrize("full", ["temporary folder", "cannot install into"])
def test_a_full_disk_is_named_and_leaves_nothing(tmp_path, monkeypatch, full):
    def write_bytes(path, content, write=Path.write_bytes):
        if path.is_relative_to(tables_folder()) != (full == "temporary folder"):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return write(path, content)

    source = folder(tmp_path / "t", table())
    monkeypatch.setattr(Path, "write_bytes", write_bytes)
    with pytest.raises(WriteFailed, match=f"{full}.*No space left"):
        install_table([source])
    assert list(tables_folder().glob("*")) == []


def test_a_damaged_table_is_reported_and_can_be_installed_again(tmp_path):
    source = folder(tmp_path / "t", table())
    for name, text in (("Si.hgh", atom().replace("5.9", "5.8")), ("table.djson", "{}")):
        (install_table([source]).folder / name).write_text(text)
        with pytest.raises(PseudopotentialError, match="pseudos use builtin"):
            silicon()
        assert pseudos("list").exit_code == 0
    install_table([source])
    assert silicon().name == "Si.hgh" and silicon(xc="pbe").name == "Si.hgh"


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A folder that stands in for PseudoDojo's site, on loopback."""
    from aiida_pseudo.groups.family.pseudo_dojo import PseudoDojoFamily

    site = folder(tmp_path / "site", {})
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=site)) as server:
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(PseudoDojoFamily, "url_base", f"http://127.0.0.1:{server.server_port}/")
        for address in (PseudoDojoFamily.get_url_archive, PseudoDojoFamily.get_url_metadata):
            assert address("PseudoDojo/0.4/PBEsol/SR/standard/psp8").startswith("http://127.0.0.1:")
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield site
        server.shutdown()


def test_the_download(served):
    assert isinstance(pseudos("install").exception, DownloadFailed)
    archive(served / "nc-sr-04_pbesol_standard_djrepo.tgz", {"Si.djrepo": djrepo(atom())})
    archive(served / "nc-sr-04_pbesol_standard_psp8.tgz", {"Si.psp8": atom().replace("5.9", "5.8")})
    assert "published checksum" in str(pseudos("install").exception)
    assert "offers no table" in str(pseudos("install", "--xc", "lda-pw92", "--relativistic").exception)
    assert (table_names(), default_name()) == ([], "builtin")
    archive(served / "nc-sr-04_pbesol_standard_psp8.tgz", {"Si.psp8": atom()})
    assert pseudos("install").stdout.startswith("Installed PseudoDojo-0.4-PBEsol-SR-standard")
    assert silicon().cutoff("stringent") == 29


@pytest.mark.parametrize(("xc", "poor"), [("lda-teter", "Be Na Mg Ga Sn Pb Bi Po"), ("pbe", "Mg Ga Sn Pb Bi Po")])
def test_poor_entries_of_the_builtin_table_are_warned_of(xc, poor):
    warnings = {s: mismatch_warnings({s: model.read(builtin_content(s, xc))}, xc) for s in SYMBOLS[:86]}
    assert [symbol for symbol in warnings if warnings[symbol]] == poor.split()
    assert "2p shell" in warnings["Mg"][0] and "pseudos install" in warnings["Mg"][0]
