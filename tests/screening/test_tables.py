"""Choosing rows, and writing them so that names stay text."""

import csv
import io
import re
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from aiida import orm
from aiida.common import LinkType
from ase.build import bulk

from aiida_longwave.calculations.results import result_nodes
from aiida_longwave.engine.errors import InputError, WriteFailed
from aiida_longwave.io.result_file import read_result
from aiida_longwave.io.structures.nodes import to_crystal
from aiida_longwave.reports.tables.columns import columns_of, complete_rows, headline
from aiida_longwave.reports.tables.page import render_page
from aiida_longwave.reports.tables.rows import folder_results
from aiida_longwave.reports.tables.selection import Selection
from aiida_longwave.reports.tables.sql import open_database, write_database
from aiida_longwave.reports.tables.text import print_table, render_csv, render_table
from aiida_longwave.screening.table import LATER_SCALARS, results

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
        ({"where": "formula = PAl"}, "b"),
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


def test_a_plate_that_cannot_exist_is_sorted_last(rows):
    for row, value, marks in zip(rows[1:], (-9.0, 1.0, -2.0), (["unstable"], [], ["no_spin_orbit"]), strict=True):
        row |= {"mu_plate": value, "mu_L": value, "quality": marks}
    rows = complete_rows(rows)
    assert select(rows, sort="abs(mu_plate)", descending=True) == ["c", "b", "a", "metal"]
    assert select(rows, sort="mu_plate") == ["c", "b", "a", "metal"]
    assert select(rows, sort="mu_L") == ["a", "c", "b", "metal"]
    assert "mu_plate" in headline(rows) and "mu_L" not in headline(rows)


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


def test_sql_takes_new_rows_into_a_table_of_an_earlier_release(rows, tmp_path):
    old = "uuid VARCHAR(36) PRIMARY KEY, name TEXT, mu_L DOUBLE, group_name VARCHAR(255), format_version INTEGER"
    with closing(sqlite3.connect(tmp_path / "old.db")) as connection:
        connection.executescript(f"CREATE TABLE longwave_results ({old})")
        connection.executescript("INSERT INTO longwave_results VALUES ('u', 'old', -2.5, 'earlier', 1)")
        files = [
            rows[1] | {"uuid": uuid, "file": str(n), "mu_plate": -n} for n, uuid in enumerate([None, None, "x", "x"])
        ]
        for _ in range(2):
            write_database(files, open_database(f"sqlite:///{tmp_path}/old.db"), "folder")
        stored = connection.execute("SELECT name, mu_L, mu_plate FROM longwave_results ORDER BY mu_plate").fetchall()
    assert stored == [("old", -2.5, None), *(("a", -1.4, -n) for n in (3, 2, 1, 0))]


def test_the_page_is_self_contained_and_escapes_names(hostile):
    page = render_page(hostile, headline(hostile), hostile[6]["name"], about=hostile[-6]["name"])
    assert page.count("<script") == page.count("</script") == 2 and "<!--" not in page
    assert "http:" not in page and "https:" not in page
    assert not re.search("licen[cs]e|CC BY", page, re.IGNORECASE)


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
    assert 'id="bundle-0"' in (tmp_path / "t.html").read_text()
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


def test_a_failed_run_has_its_formula_and_an_old_row_the_usual_order(profile):
    group, stored = orm.Group("formulas").store(), orm.StructureData(ase=bulk("TePb", "rocksalt", a=6.4)).store()
    summary = {"structure": to_crystal(stored).to_dict(), "settings": {}, "masses": {}}
    for status, outputs in (
        (0, {"scalars": {"formula": "TePb", "space_group_number": 225}, "summary": summary}),
        (1, {}),
    ):
        node = orm.WorkChainNode(process_type="aiida.workflows:longwave.dispersion", label=str(status))
        node.base.links.add_incoming(stored, LinkType.INPUT_WORK, "structure")
        node.set_process_state("finished")
        node.set_exit_status(status)
        group.add_nodes(node.store())
        for label, content in outputs.items():
            orm.Dict(content).store().base.links.add_incoming(node, LinkType.RETURN, label)
        node.seal()
    done, failed = results("formulas")
    assert (done["formula"], done["prototype"], done["input_formula"]) == ("PbTe", "rock salt", None)
    assert (failed["formula"], failed["input_formula"]) == (None, "PbTe")
    assert results("formulas", where="formula = TePb") == results("formulas", where="formula = PbTe") == [done]
    assert "1 (PbTe): failed" in render_table([failed])


def test_a_run_of_an_earlier_release_gains_its_plate_mean(profile):
    old = Path(__file__).parents[1] / "fixtures/0.1.0"
    node = orm.WorkChainNode(process_type="aiida.workflows:longwave.dispersion").store()
    for label, output in result_nodes(read_result(old / "result.json")).items():
        output.store().base.links.add_incoming(node, LinkType.RETURN, label)
    node.set_process_state("finished")
    node.set_exit_status(0)
    node.seal()
    orm.Group("earlier").store().add_nodes(node)
    (expected,) = folder_results(old, skipped=lambda line: None)
    for _ in ("computed", "kept"):
        assert results("earlier")[0]["mu_plate"] == pytest.approx(expected["mu_plate"])
    assert "mu_plate" not in node.outputs.scalars and "mu_plate" in node.base.extras.get(LATER_SCALARS)
