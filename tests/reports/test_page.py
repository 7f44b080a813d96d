"""The page in a real browser, used as a reader would."""

import csv
import gzip
import io
import json
import os
import shutil
from pathlib import Path

import ase.io
import numpy as np
import pytest

from aiida_longwave.io.exports import export_result
from aiida_longwave.io.result_file import read_result, result_crystal
from aiida_longwave.io.structures.reading import from_atoms
from aiida_longwave.properties.marks import MARKS
from aiida_longwave.reports.tables.columns import columns_of, headline
from aiida_longwave.reports.tables.page import render_page
from aiida_longwave.reports.tables.rows import folder_results
from aiida_longwave.reports.tables.text import cell_text, render_csv
from aiida_longwave.reports.text import render_report

sync_api = pytest.importorskip("playwright.sync_api")
expect = sync_api.expect
expect.set_options(timeout=120_000)
pytestmark = pytest.mark.everything

RESULTS = Path(__file__).parents[2] / "atlas/results"
# Cs2Se, Si, MgO in two structures, PbTe, PbS, GaP, LiF and ZrO2 with unstable phonons, RbCaF3, and SnSe with no gap.
NUMBERS = (1011695, 149, 1265, 1009127, 19717, 21276, 2490, 1009009, 1565, 3654, 2693)
ODD_NAME = '=1+1,"</script><img src=x onerror=alert(1)> & $table #?'
PHONE = {"width": 360, "height": 640}


@pytest.fixture(scope="module")
def rows(tmp_path_factory):
    folder = tmp_path_factory.mktemp("results")
    for number in NUMBERS:
        shutil.copy(RESULTS / f"mp-{number}.json.gz", folder)
    rows = folder_results(folder)
    return [row | {"name": ODD_NAME} if row["formula"] == "ZrO2" else row for row in rows]


@pytest.fixture(scope="module")
def address(rows, tmp_path_factory):
    path = tmp_path_factory.mktemp("page") / "index.html"
    results = {row["uuid"]: read_result(RESULTS / row["file"]) for row in rows if row["formula"]}
    path.write_text(render_page(rows, headline(rows)[:-1], ODD_NAME, results, about="Ours, <b>all</b>."), "utf-8")
    return path.as_uri()


@pytest.fixture(scope="module")
def context():
    if not (program := shutil.which("chromium")):
        (pytest.fail if os.environ.get("LONGWAVE_REQUIRE_SERVERS") else pytest.skip)("needs chromium on the PATH")
    with sync_api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=["--host-resolver-rules=MAP * ~NOTFOUND"])
        context = browser.new_context(offline=True)
        context.set_default_timeout(120_000)
        yield context
        browser.close()


@pytest.fixture
def page(context, address):
    """It must raise no error, and ask for nothing but itself."""
    page, trouble = context.new_page(), []
    page.on("pageerror", lambda error: trouble.append(error))
    page.on("console", lambda message: trouble.append(message.text))
    page.on("request", lambda request: request.is_navigation_request() or trouble.append(request.url))
    page.goto(address)
    yield page
    page.close()
    assert not trouble


def listed(page):
    return page.locator("tbody th a").all_inner_texts()


def saved(page, button):
    with page.expect_download() as download:
        page.get_by_role("button", name=button).click()
    return download.value.path().read_text()


def test_search_by_formula_element_and_word(page):
    searches = {"PbTe": "PbTe", "TePb": "PbTe", "tepb": "PbTe", "Pb4Te4": "PbTe", "O2Zr": "ZrO2", "ZrO₂": "ZrO2"}
    searches |= {"S": "PbS", "P": "GaP", "si": "Si", "Pb -Te": "PbS", "SeSn": "SnSe", "Sn": "SnSe", "failed": "SnSe"}
    searches |= {"rock salt O": "MgO", "unstable": "LiF MgO ZrO2", "F-43m": "GaP", "mp-149": "Si"}
    searches |= {"ZrO": "", "(": ""}
    for words, formula in searches.items():
        page.fill("#search", words)
        assert listed(page) == formula.split(), words
    page.fill("#search", "MgO")
    expect(page.get_by_role("status")).to_have_text(f"2 of {len(NUMBERS)} crystals")
    expect(page.locator("td[data-label=prototype]")).to_have_text(["caesium chloride", "rock salt"])


def test_each_view_has_a_link_and_back_returns(page, context):
    page.locator("#search").press_sequentially("Pb Te")
    page.get_by_role("link", name="PbTe").click()
    expect(page.get_by_role("dialog")).to_contain_text(MARKS["no_spin_orbit"])
    other = context.new_page()
    other.goto(page.url)
    expect(other.locator("#heading")).to_contain_text("PbTe")
    other.keyboard.press("Escape")
    other.wait_for_url(lambda url: "crystal" not in url)
    assert listed(other) == ["PbTe"]
    other.close()

    page.go_back()
    expect(page.get_by_role("dialog")).to_be_hidden()
    page.go_back()
    expect(page.locator("tbody tr")).to_have_count(len(NUMBERS))
    expect(page.locator("#search")).to_have_value("")
    page.go_forward()
    expect(page.locator("tbody th a")).to_have_text(["PbTe"])
    expect(page.locator("#search")).to_have_value("Pb Te")
    page.get_by_role("link", name="Cite").click()
    page.reload()
    for words in ("Ours, <b>all</b>.", "Phys. Rev. X 9, 021050"):
        expect(page.get_by_text(words)).to_be_visible()
    page.get_by_role("link", name="Key").click()
    for words in (MARKS["unstable"], "phi_plate_valence (V)"):
        expect(page.locator("dl").get_by_text(words, exact=True)).to_be_visible()


def test_cells_read_as_in_the_terminal_and_sort_by_sign_or_size(page, rows):
    done, column = [row for row in rows if row["formula"]], "phi_plate_valence"
    expected = [cell_text(row, name) for row in done for name in headline(rows)[3:-2]]
    assert page.locator("td[data-label]").all_inner_texts() == expected
    void = ("LiF", "ZrO2", "GaP")
    sound = [row for row in done if row["formula"] not in void and "elastic_unstable" not in row["quality"]]
    by_sign = [row["formula"] for row in sorted(sound, key=lambda row: row[column])]
    by_size = [row["formula"] for row in sorted(sound, key=lambda row: -abs(row[column]))]
    assert by_size not in (by_sign, by_sign[::-1])
    for order in (by_sign, by_sign[::-1]):
        page.get_by_role("button", name=column).click()
        assert listed(page)[: len(sound)] == order
    page.get_by_label("by size").check()
    assert listed(page)[: len(sound)] == by_size


def test_plots_follow_the_search_and_open_their_crystals(page):
    page.get_by_role("link", name="Plots").click()
    expect(page.locator("#rankings section").first).to_have_attribute("data-name", "phi_plate_valence")
    assert "PbTe" in page.inner_text("#rankings") and "LiF" not in page.inner_text("#rankings")
    page.fill("#search", "Pb")
    expect(page.locator("#rankings section").first.locator("a")).to_have_count(2)
    expect(page.locator("circle")).to_have_count(2)
    page.locator("circle", has_text="PbTe").click()
    expect(page.locator("#heading")).to_contain_text("PbTe")
    page.get_by_role("button", name="Close").click()
    page.locator("#rankings a", has_text="PbS").first.click()
    expect(page.locator("#heading")).to_contain_text("PbS")


def test_the_table_and_a_crystals_files_can_be_taken_away(page, rows, tmp_path):
    page.fill("#search", "O")
    wanted = [row for row in rows if "O" in (row["elements"] or ())]
    tables = saved(page, "Save CSV"), render_csv(wanted, columns_of(rows))
    for ours, theirs in zip(*(csv.reader(io.StringIO(text)) for text in tables), strict=True):
        assert all(a == b or float(a) == float(b) for a, b in zip(ours, theirs, strict=True))

    page.fill("#search", "GaP")
    page.get_by_role("link", name="GaP").click()
    result = json.loads(gzip.decompress((RESULTS / "mp-2490.json.gz").read_bytes()))
    export_result(result, "epw", tmp_path / "expected")
    assert json.loads(saved(page, "result file")) == result
    assert saved(page, "EPW file") == (tmp_path / "expected").read_text()
    structure = from_atoms(ase.io.read(io.StringIO(saved(page, "Save the structure")), format="vasp"), "")
    assert np.allclose(structure.positions, result_crystal(result, "input_structure").positions)
    assert page.text_content("pre") == render_report(result) and "Ga-d.psp8" in page.inner_text("dialog")


def test_a_name_stays_text(page):
    page.get_by_role("link", name="ZrO2").click()
    page.reload()
    assert page.text_content("h1") == page.text_content("#heading small") == ODD_NAME
    assert page.locator("img").count() == 0


def test_the_keyboard_reaches_the_search_first_and_a_crystal_soon(page):
    page.keyboard.press("Tab")
    page.keyboard.type("PbS")
    for _ in range(9):
        page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    expect(page.locator("#heading")).to_contain_text("PbS")
    page.keyboard.press("Escape")
    expect(page.get_by_role("link", name="PbS")).to_be_focused()


def test_a_phone_shows_rows_and_marks_at_once_and_never_scrolls_sideways(page, address):
    page.set_viewport_size(PHONE)
    for view in ("view=plots", "view=key", "view=cite", "crystal=mp-2490.vasp", "q=SnSe", "q=LiF"):
        page.goto(f"{address}#{view}")
        page.reload()
        spilling = "[...document.querySelectorAll('html, main, dialog')].filter((e) => e.scrollWidth > e.clientWidth)"
        assert page.evaluate(f"{spilling}.length") == 0, view
    expect(page.locator("tbody .mark").first).to_be_in_viewport(ratio=1)


def test_a_long_table_is_drawn_in_parts_and_searched_whole(page, rows, tmp_path):
    many = [rows[n % 3] | {"name": f"copy-{n}"} for n in range(5000)]
    (tmp_path / "long.html").write_text(render_page(many, headline(many), "Long"), "utf-8")
    page.goto((tmp_path / "long.html").as_uri())
    expect(page.locator("tbody tr")).to_have_count(200)
    page.click("#more")
    expect(page.locator("tbody tr")).to_have_count(400)
    page.fill("#search", "copy-4999")
    expect(page.get_by_role("status")).to_have_text("1 of 5000 crystals")
