"""Choosing rows, and writing them so that names stay text."""

import csv
import io
import json
import os
import re
import shutil
import sqlite3
import subprocess
from contextlib import closing
from html import unescape

import pytest
from aiida import orm
from aiida.common import LinkType

from aiida_longwave import compute
from aiida_longwave.engine.errors import InputError, WriteFailed
from aiida_longwave.engine.pseudo import builtin_content
from aiida_longwave.io.exports import export_result
from aiida_longwave.reports.tables.columns import HEADLINE, columns_of, complete_rows
from aiida_longwave.reports.tables.database import open_database, write_database
from aiida_longwave.reports.tables.page import render_page
from aiida_longwave.reports.tables.selection import Selection
from aiida_longwave.reports.tables.spreadsheet import render_csv
from aiida_longwave.reports.tables.terminal import print_table, render_table
from aiida_longwave.reports.text import render_report
from aiida_longwave.screening.table import results

KEYS = ("name", "elements", "space_group", "space_group_number", "gap_ev", "mu_L", "quality", "formula", "kmesh")
MADE_UP = [
    ("a", ["Si"], "Fd-3m", 227, 0.5, -1.4, ["coarse_kmesh"], "Si", [4, 4, 4]),
    ("b", ["Al", "P"], "F-43m", 216, 10.0, -0.7, [], "AlP", [4, 4, 2]),
    ("c", ["Al", "S"], "P6_3mc", 186, 4.0, 1.0, [], "Al2S3", [6, 6, 6]),
]
FAILURE = {"name": "metal", "uuid": "metal", "status": "failed", "error": "NO_GAP", "reason": "there is no gap"}


@pytest.fixture
def rows():
    done = [dict(zip(KEYS, values, strict=True), uuid=values[0], status="done", epsilon=5.0) for values in MADE_UP]
    return complete_rows([FAILURE, *done])


@pytest.fixture
def hostile(rows, hostile_names):
    names = [*hostile_names, "</td></script><script>document.title='pwned'</script>", "+1", "-1", "@x", " =1", "$rows"]
    return [rows[1] | {"name": name, "formula": name, "reason": name, "uuid": str(n)} for n, name in enumerate(names)]


def select(rows, elements=(), space_group=None, where=(), sort=None, descending=False, limit=None):
    return [row["name"] for row in Selection.of(elements, space_group, where, sort, descending, limit).apply(rows)]


@pytest.mark.parametrize(
    ("asked", "names"),
    [
        ({}, "a b c metal"),
        ({"elements": ["al", "P"]}, "b"),
        ({"elements": "S"}, "c"),
        ({"space_group": 227}, "a"),
        ({"space_group": "F -4 3 m"}, "b"),
        ({"where": ["gap >= 4", "gap_ev<10"]}, "c"),
        ({"where": "abs(mu_L) > 0.9"}, "a c"),
        ({"where": "status != done"}, "metal"),
        ({"where": "quality != coarse_kmesh"}, "b c"),
        ({"where": "formula='Si'"}, "a"),
        ({"where": 'formula != "Si"'}, "b c"),
        ({"where": "formula = S6Al4"}, "c"),
        ({"where": "formula = GaAs"}, ""),
        ({"where": "quality = 'coarse_kmesh'"}, "a"),
        ({"where": "quality = ''"}, "b c"),
        ({"where": "quality = unstable"}, ""),
        ({"where": "gap > '5'"}, "b"),
        ({"where": "kmesh = 4"}, "a b"),
        ({"where": "kmesh = 4x4x2"}, "b"),
        ({"where": "space_group = F -4 3 m"}, "b"),
        ({"where": "name = 'a or b'"}, ""),
        ({"sort": "gap"}, "a c b metal"),
        ({"sort": "mu_L", "descending": True}, "c b a metal"),
        ({"sort": "abs(mu_L)", "descending": True, "limit": 2}, "a c"),
    ],
)
def test_filters_and_sorting(rows, asked, names):
    assert select(rows, **asked) == names.split()


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"elements": ["Xx"]}, "not the symbol"),
        ({"where": "gap"}, "not a condition"),
        ({"where": "gap > big"}, "is a number"),
        ({"where": "quality > 1"}, "is a list"),
        ({"where": "__import__('os') > 1"}, "not a condition"),
        ({"where": "quality!=coarse"}, "choose from.*coarse_kmesh"),
        ({"where": "status = finished"}, "choose from.*done"),
        ({"where": "xc = LDA"}, "choose from"),
        ({"where": "elements != si"}, "not a value"),
        ({"where": "formula = si"}, "not a formula"),
        ({"where": "space_group = 227"}, "space_group_number"),
        ({"where": "space_group = fd-3m"}, "such as 'Fd-3m'"),
        ({"where": "error = GAP"}, "such as 'NO_GAP'"),
        ({"where": "name = a or name = b"}, "its own --where"),
        ({"where": "name = a*"}, "wildcards"),
        ({"where": "name <> a"}, "not one value"),
        ({"where": "name = 'a"}, "not one value"),
        ({"where": "quality ="}, "not one value"),
        ({"sort": "mu"}, "no column 'mu'"),
        ({"sort": "abs(name)"}, "needs a number"),
    ],
)
def test_a_bad_question_is_refused(rows, asked, message):
    with pytest.raises(InputError, match=message):
        select(rows, **asked)


def test_the_terminal_shows_marks_and_reasons_but_no_control_characters(rows):
    rows[1]["name"] = "a\x1b[2J\nb"
    text = render_table(rows)
    assert "coarse_kmesh" in text and "metal: failed [NO_GAP] there is no gap" in text and "a\\x1b[2J\\nb" in text
    assert text.endswith("3 done, 1 failed") and render_table([]) == "no crystals"


def test_a_terminal_gets_the_same_cells_and_reads_no_markup(rows, capsys, monkeypatch):
    rows[1]["name"] = "[red]:smile:" + "long" * 40
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    print_table(rows)
    shown = re.sub("\x1b\\[[0-9;]*m", "", capsys.readouterr().out)
    assert "─" in shown and shown.replace("─", "").split() == render_table(rows).split()


def test_columns_tell_runs_with_other_inputs_apart(code, silicon, tiny, tmp_path):
    (tmp_path / "other.gth").write_bytes(builtin_content("Si", "pbe"))
    variants = {
        "pseudos = other.gth": {"pseudos": {"Si": tmp_path / "other.gth"}, "xc": "lda-teter"},
        "kshifts = 0.5,0,0": {"kshifts": [(0.5, 0, 0)], "masses": {"Si": 30}, "settings": {"mixing": 0.61}},
    }
    group = orm.Group("variants").store()
    for choices in variants.values():
        result = compute(silicon, properties=["total_energy"], **tiny | choices)
        group.add_nodes(orm.load_node(result["provenance"]["pk"]))
    (first,), (second,) = (results("variants", where=condition) for condition in variants)
    assert (first["kshifts"], first["masses"], first["settings"]) == (["0.5,0.5,0.5"], ["Si=28.085"], [])
    assert (second["masses"], second["settings"]) == (["Si=30"], ["mixing=0.61"])
    assert second["pseudos"] == [f"Si.builtin#{result['settings']['pseudopotentials']['Si']['sha256'][:8]}"]


def test_csv_holds_no_formula_and_keeps_negative_numbers(hostile):
    read = list(csv.DictReader(io.StringIO(render_csv(hostile, columns_of(hostile)))))
    for row, given in zip(read, hostile, strict=True):
        assert row["name"].removeprefix("'") == given["name"] and row["name"].lstrip()[0] not in "=+-@"
        assert row["mu_L"] == "-1.4"


def test_sql_replaces_only_the_groups_own_rows(rows, hostile, tmp_path):
    database, group = open_database(f"sqlite:///{tmp_path}/results.db"), "x'; DROP TABLE longwave_results; --"
    write_database(rows, database, "first")
    write_database([row | {'new" column': 2.5} for row in hostile], database, group)
    write_database(rows[:2], database, "first")
    with closing(sqlite3.connect(tmp_path / "results.db")) as connection:
        stored = connection.execute('SELECT group_name, name, mu_L, "new"" column" FROM longwave_results').fetchall()
    expected = {("first", "metal", None, None), ("first", "a", -1.4, None)}
    assert set(stored) == expected | {(group, row["name"], -1.4, 2.5) for row in hostile}


def test_sql_leaves_a_foreign_table_alone_and_names_its_trouble(rows, tmp_path):
    with closing(sqlite3.connect(tmp_path / "theirs.db")) as connection:
        connection.executescript("CREATE TABLE longwave_results (x); INSERT INTO longwave_results VALUES (7)")
        with pytest.raises(InputError, match="did not write"):
            write_database(rows, open_database(f"sqlite:///{tmp_path}/theirs.db"), None)
        assert connection.execute("SELECT * FROM longwave_results").fetchall() == [(7,)]
    with pytest.raises(WriteFailed, match="unable to open"):
        write_database(rows, open_database(f"sqlite:///{tmp_path}/no/folder.db"), None)
    with pytest.raises(InputError, match="needs a URL"):
        open_database("results.db")


def test_the_page_is_self_contained_and_escapes_names(hostile):
    page = render_page(hostile, [*HEADLINE, "reason"], hostile[6]["name"])
    assert page.count("<script") == page.count("</script") == 1
    assert len(re.findall('<img alt="[^"]*" src="data:image/svg', page)) == page.count("<img") == 3
    assert "http:" not in page and "https:" not in page and "href" not in page


# The page's own policy forbids any other script, so the test drives it from a page around it.
DRIVER = """<iframe src="page.html"></iframe><pre></pre><script>
onload = () => {
  const page = frames[0].document, seen = {};
  const names = () => [...page.querySelectorAll("tbody tr:not([hidden]) td.name")].map((cell) => cell.textContent);
  const heading = (name) => [...page.querySelectorAll("th button")].find((button) => button.textContent === name);
  const click = (name) => (heading(name).click(), names());
  Object.assign(seen, { first: names(), up: click("gap_ev"), down: click("gap_ev"), signed: click("mu_L") });
  page.querySelector("input").value = "no gap";
  page.querySelector("input").dispatchEvent(new Event("input"));
  Object.assign(seen, { filtered: names(), title: page.title, plots: [...page.images].map((i) => i.naturalWidth > 0) });
  document.querySelector("pre").textContent = JSON.stringify(seen);
};</script>"""


@pytest.fixture
def browse(missing, tmp_path):
    """What the driver, a page around the page, has seen."""

    def run(page, driver):
        if not (browser := shutil.which("chromium")):
            missing("chromium")
        (tmp_path / "page.html").write_text(page, "utf-8")
        (tmp_path / "driver.html").write_text(driver)
        flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"
        flags += " --disable-component-update --allow-file-access-from-files --dump-dom"
        command = [browser, *flags.split(), *["--no-sandbox"] * (os.geteuid() == 0)]
        command += ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path}/user"]
        command.append((tmp_path / "driver.html").as_uri())
        shown = subprocess.run(command, capture_output=True, text=True, timeout=600, check=True).stdout
        return json.loads(unescape(re.search("<pre>(.*?)</pre>", shown)[1]))

    return run


VISITOR = """<iframe src="page.html"></iframe><pre></pre><script>
onload = () => {
  const page = frames[0].document, shown = () => [...page.querySelectorAll("tbody tr:not([hidden])")];
  const press = (symbol) => [...page.querySelectorAll("nav button")].find((b) => b.textContent === symbol).click();
  const names = (symbol) => (press(symbol), shown().map((row) => row.cells[0].textContent));
  const filtered = [names("Al"), names("P"), names("Al"), names("P"), names("Si")];
  shown()[0].querySelector("button").click();
  const open = page.querySelector("dialog[open]"), link = open.querySelector("a");
  const seen = { filtered, report: open.querySelector("pre").textContent };
  seen[link.download] = atob(link.href.split(",")[1]);
  document.querySelector("pre").textContent = JSON.stringify(seen);
};</script>"""


def test_a_visitor_filters_by_element_opens_a_report_and_saves_the_epw_file(rows, browse, silicon, tiny, tmp_path):
    result = compute(silicon, provenance=False, properties=["quadrupoles"], **tiny)
    export_result(result, "epw", tmp_path / "expected")
    seen = browse(render_page(rows, HEADLINE, "Title", {"a": result}), VISITOR)
    assert seen["filtered"] == [["b", "c"], ["b"], ["b"], ["metal", "a", "b", "c"], ["a"]]
    assert render_report(result) in seen["report"]
    assert seen["quadrupole.fmt"] == (tmp_path / "expected").read_text()


def test_the_page_sorts_in_a_browser(rows, hostile, browse):
    rows[3]["name"] = odd = hostile[6]["name"]
    assert browse(render_page(rows, [*HEADLINE, "reason"], odd), DRIVER) == {
        "first": ["metal", "a", "b", odd],
        "up": ["a", odd, "b", "metal"],
        "down": ["b", odd, "a", "metal"],
        "signed": ["a", "b", odd, "metal"],
        "filtered": ["metal"],
        "title": odd,
        "plots": [True, True, True],
    }


def test_the_command_writes_each_format(cli, silicon_run, tmp_path):
    files = [
        "--csv",
        tmp_path / "t.csv",
        "--html",
        tmp_path / "t.html",
        "--reports",
        "--sql",
        f"sqlite:///{tmp_path}/t.db",
    ]
    done = cli("results", "--element", "Si", "--space-group", 227, "--where", "epsilon > 1", *files)
    assert done.returncode == 0, done.stderr
    for name in ("t.csv", "t.html", "t.db"):
        assert silicon_run.uuid.encode() in (tmp_path / name).read_bytes()
    assert "Dynamical quadrupoles" in (tmp_path / "t.html").read_text()
    unknown = cli("results", "--group", "no such group")
    assert unknown.returncode == 2 and "there is no group" in unknown.stderr


def test_the_points_of_a_study_have_no_rows(profile):
    study = orm.WorkChainNode(process_type="aiida.workflows:longwave.convergence")
    point = orm.WorkChainNode(process_type="aiida.workflows:longwave.dispersion")
    point.base.links.add_incoming(study.store(), LinkType.CALL_WORK, "point")
    for node in (study, point):
        node.set_process_state("killed")
        node.store().seal()
    listed = {row["uuid"]: row for row in results()}
    assert listed[study.uuid]["error"] == "KILLED" and point.uuid not in listed
