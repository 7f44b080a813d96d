"""A folder of result files as a table, and the names of structures."""

import csv
import gzip
import io
import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk, mx2
from ase.spacegroup import crystal

from aiida_longwave import compute
from aiida_longwave.engine.errors import InputError
from aiida_longwave.engine.pseudo import builtin_content
from aiida_longwave.engine.system.crystal import Crystal
from aiida_longwave.engine.system.symmetry import SpaceGroup
from aiida_longwave.io.result_file import write_result
from aiida_longwave.io.structures.reading import from_atoms
from aiida_longwave.reports.tables.columns import described
from aiida_longwave.reports.tables.prototypes import prototype
from aiida_longwave.reports.tables.rows import folder_results

ROOT = Path(__file__).parents[2]
OLD = ROOT / "tests/fixtures/0.1.0"
LEAD_TELLURIDE, MAGNESIA, NO_GAP = (ROOT / f"atlas/results/mp-{n}.json.gz" for n in (19717, 1265, 2693))


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "runs/below").mkdir(parents=True)
    for path in (LEAD_TELLURIDE, MAGNESIA, NO_GAP):
        shutil.copy(path, tmp_path / "runs")
    shutil.copy(OLD / "result.json", tmp_path / "runs/below/AlP.json")
    return tmp_path / "runs"


def test_the_command_needs_no_profile_and_imports_no_aiida(cli, folder, tmp_path):
    (folder / "notes.json").write_text("{}")
    files = ["--html", tmp_path / "t.html", "--reports", "--sql", f"sqlite:///{tmp_path}/t.db", "--csv", "-"]
    env = {"AIIDA_PATH": str(tmp_path / "none"), "PYTHONPROFILEIMPORTTIME": "1"}
    done = cli("results", "--from", folder, "--sort", "abs(mu_L)", "--descending", *files, env=env)
    assert done.returncode == 0, done.stderr
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "numpy" in imported and "aiida" not in imported and not (tmp_path / "none").exists()
    assert done.stderr.count("Skipped") == 1 and "Written: 3 done, 1 failed" in done.stderr
    assert [row["formula"] for row in csv.DictReader(io.StringIO(done.stdout))] == ["PbTe", "AlP", "MgO", ""]
    assert (tmp_path / "t.html").read_text().count('<script id="bundle-') == 3
    with closing(sqlite3.connect(tmp_path / "t.db")) as connection:
        assert connection.execute("SELECT count(*) FROM longwave_results").fetchone() == (4,)


def test_the_file_of_an_earlier_release_gives_the_row_that_it_stored(folder):
    (row,) = folder_results(folder, where="formula = PAl")
    with (OLD / "table.csv").open() as file:
        stored = next(csv.DictReader(file))
    numbers = [column for column in stored if described(column).kind is float]
    assert [row[column] for column in numbers] == pytest.approx([float(stored[column]) for column in numbers])
    assert (row["name"], row["uuid"], row["prototype"]) == ("below/AlP", stored["uuid"], "zincblende")
    assert all(described(column).meaning for column in row)


def test_a_damaged_or_foreign_file_costs_one_line(folder):
    before, good = folder_results(folder), json.loads((OLD / "result.json").read_text())
    bad = {"cut.json.gz": MAGNESIA.read_bytes()[:999], "empty.json": b"", "list.json": b"[1]", "row.json": b'{"row":1}'}
    bad |= {"text.gz": gzip.compress(b"words"), "two\nlines.json": b"\xff"}
    changes = [{"diagnostics": None}, {"settings": []}, {"masses": {"Al": "x"}}, {"provenance": {"uuid": 7}}]
    changes += [{"results": {"dielectric": {"value": [1.0]}}}, {"row": {"status": "odd"}}, {"format_version": 99}]
    for change in (
        {"gap_ev": "wide"},
        {"gap_ev": np.nan},
        {"quality": [1]},
        {"space_group": 3},
        {"residuals": {"a b": 1}},
    ):
        changes.append({"diagnostics": good["diagnostics"] | change})
    bad |= {f"changed-{n}.json": json.dumps(good | change).encode() for n, change in enumerate(changes)}
    for name, content in (bad | {"structure.cif": b"", ".hidden.json": b""}).items():
        (folder / name).write_bytes(content)
    lines = []
    assert folder_results(folder, skipped=lines.append) == before
    assert len(lines) == len(bad) and all(line.isprintable() and str(folder) in line for line in lines)


def test_a_folder_without_results_is_refused(tmp_path):
    with pytest.raises(InputError, match="holds no result file"):
        folder_results(tmp_path)
    with pytest.raises(InputError, match="there is no folder"):
        folder_results(tmp_path / "absent")


def test_columns_tell_runs_with_other_inputs_apart(silicon, tiny, tmp_path):
    (tmp_path / "other.gth").write_bytes(builtin_content("Si", "pbe"))
    variants = {
        "pseudos = other.gth": {"pseudos": {"Si": tmp_path / "other.gth"}, "xc": "lda-teter"},
        "kshifts = 0.5,0,0": {"kshifts": [(0.5, 0, 0)], "masses": {"Si": 30}, "settings": {"mixing": 0.61}},
    }
    for place, choices in enumerate(variants.values()):
        result = compute(silicon, properties=["total_energy"], provenance=False, **tiny | choices)
        write_result(result, tmp_path / f"{place}.json")
    (first,), (second,) = (folder_results(tmp_path, where=condition) for condition in variants)
    assert (first["kshifts"], first["masses"], first["settings"]) == (["0.5,0.5,0.5"], ["Si=28.085"], [])
    assert (second["masses"], second["settings"]) == (["Si=30"], ["mixing=0.61"])
    assert second["pseudos"] == [f"Si.builtin#{result['settings']['pseudopotentials']['Si']['sha256'][:8]}"]


def half_heusler(*symbols):
    return crystal(
        symbols, [(0, 0, 0), (0.5,) * 3, (0.25,) * 3], spacegroup=216, cellpar=[6.0] * 3 + [90] * 3, primitive_cell=True
    )


def hexagonal(symbols, sites, group, a, c):
    return crystal(symbols, sites, spacegroup=group, cellpar=[a, a, c, 90, 90, 120], primitive_cell=True)


@pytest.mark.parametrize(
    ("atoms", "name"),
    [
        (bulk("OZn", "wurtzite", a=3.25), "wurtzite"),
        (hexagonal("ZnO", [(0, 0, 0), (1 / 3, 2 / 3, 0.22)], 186, 3.6, 5.6), None),  # as many atoms, on other sites
        (bulk("CaFF", "fluorite", a=5.4), "fluorite"),
        (bulk("OLiLi", "fluorite", a=4.6), "antifluorite"),
        (half_heusler("Li", "Mg", "P"), "half-Heusler (8-fold P)"),
        (half_heusler("P", "Li", "Mg"), "half-Heusler (8-fold Mg)"),
        (hexagonal(["Si", "O"], [(0.47, 0, 1 / 3), (0.414, 0.268, 0.214)], 152, 4.91, 5.4), "quartz"),
        (hexagonal(["Ca", "C", "O"], [(0, 0, 0), (0, 0, 0.25), (0.257, 0, 0.25)], 167, 4.99, 17.06), "calcite"),
        (mx2(vacuum=8), "1H monolayer"),
    ],
)
def test_a_prototype_is_named_in_any_cell(atoms, name):
    given = from_atoms(atoms, "")
    lattice = [[1, 3, 0], [0, 1, -2], [0, 0, 1]] @ given.lattice
    skewed = Crystal(lattice, given.symbols[::-1], (given.positions[::-1] + 1.7) @ np.linalg.inv(lattice))
    for cell in (given, skewed):
        assert prototype(cell.to_dict(), SpaceGroup.of(cell).number, sheet=not atoms.pbc.all()) == name
