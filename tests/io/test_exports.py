"""The files for EPW, Perturbo and phonopy, from random tensors that have the crystal's symmetry."""

import csv
from collections import Counter
from pathlib import Path

import h5py
import numpy as np
import pytest

from aiida_longwave import compute
from aiida_longwave.engine.errors import InputError
from aiida_longwave.engine.system.crystal import Crystal
from aiida_longwave.engine.system.symmetry import SpaceGroup
from aiida_longwave.io.exports import export_result
from aiida_longwave.io.result_file import read_result, result_values

RELEASE = Path(__file__).parents[1] / "fixtures" / "0.1.0"
ZINCBLENDE = Crystal(5.1 * (1 - np.eye(3)), ["Al", "P"], [[0, 0, 0], [0.25] * 3])
MONOCLINIC = Crystal(
    [[7, 0, 0], [0, 8, 0], [1, 0, 9]], ["O", "Si", "O"], [[0.2, 0.3, 0.1], [0, 0.05, 0], [-0.2, 0.3, -0.1]]
)
SHEET = Crystal([[4.7, 0, 0], [-2.35, 4.7 * 0.75**0.5, 0], [0, 0, 30]], ["B", "N"], [[0, 0, 0], [1 / 3, 2 / 3, 0]])
ROUNDED_SELENIUM = """Three digits
1
4.37 0 0
-2.185 3.7845 0
0 0 4.95
Se
3
Direct
0.225 0 0.3333
0 0.225 0.6667
0.775 0.775 0
"""


def result_of(crystal, **more):
    random, group = np.random.default_rng(3), SpaceGroup.of(crystal)
    axes = {"dielectric": "xx", "born_charges": "axx", "quadrupoles": "axxx", "quadrupoles_2d": "axxx"}
    shapes = {name: [len(crystal) if axis == "a" else 3 for axis in axes[name]] for name in axes}
    results = {name: {"value": group.symmetrize(random.normal(size=shapes[name]), axes[name])} for name in axes}
    same = {"structure": crystal.to_dict(), "input_structure": crystal.to_dict(), "atom_map": list(range(len(crystal)))}
    return same | {"results": results} | more


def conventional_zincblende():
    corners = np.array([[0, 0, 0], [0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]])
    given = Crystal(10.2 * np.eye(3), ["P"] * 4 + ["Al"] * 4, [*(corners + 0.25), *corners])
    return result_of(ZINCBLENDE, input_structure=given.to_dict(), atom_map=[1] * 4 + [0] * 4)


@pytest.mark.parametrize(
    ("crystal", "program", "tensor", "note"),
    [
        (MONOCLINIC, "epw", "quadrupoles", ""),
        (SHEET, "epw", "quadrupoles", "system_2d = 'no'"),
        (SHEET, "epw-2d", "quadrupoles_2d", ""),
        (
            Crystal(np.roll(SHEET.lattice, 1, 1), SHEET.symbols, SHEET.reduced_positions),
            "epw-2d",
            "quadrupoles_2d",
            "not z",
        ),
    ],
)
def test_epw_file(tmp_path, crystal, program, tensor, note):
    result = result_of(crystal)
    notes = "".join(export_result(result, program, tmp_path / "quadrupole.fmt"))
    rows, q = np.loadtxt(tmp_path / "quadrupole.fmt", skiprows=1), result_values(result)[tensor][1, 1]
    assert rows.shape == (3 * len(crystal), 8)
    assert rows[4] == pytest.approx([2, 2, q[0, 0], q[1, 1], q[2, 2], q[1, 2], q[0, 2], q[0, 1]], abs=1e-8)
    assert note in notes and bool(note) == bool(notes)


@pytest.mark.parametrize(("lift", "warned"), [(1.0, False), (0.2, True), (0.5, True)])
def test_epw_2d_is_about_the_sheets_own_plane_and_warns_of_its_height(tmp_path, lift, warned):
    """`workflows/epw.py` shows why."""
    result, lifted = result_of(SHEET), Crystal(SHEET.lattice, SHEET.symbols, SHEET.reduced_positions + [0, 0, lift])
    export_result(result, "epw-2d", tmp_path / "level")
    notes = export_result(result, "epw-2d", tmp_path / "lifted", onto=lifted)
    assert (tmp_path / "lifted").read_text() == (tmp_path / "level").read_text()
    assert ("Centre the sheet on z = 0" in notes[-1]) == warned


def test_epw_2d_is_for_sheets(tmp_path):
    with pytest.raises(InputError, match="is for sheets"):
        export_result(result_of(ZINCBLENDE), "epw-2d", tmp_path / "quadrupole.fmt")


def test_perturbo_file_has_the_atoms_of_the_input_and_needs_its_name(tmp_path):
    result = conventional_zincblende()
    assert "<prefix>_qtensor.h5" in export_result(result, "perturbo", tmp_path / "qtensor.h5")[0]
    assert not export_result(result, "perturbo", tmp_path / "alp_qtensor.h5")
    with h5py.File(tmp_path / "alp_qtensor.h5") as file:
        assert list(file) == ["qtensor"] and file["qtensor"].dtype == np.float64
        assert np.array_equal(file["qtensor"], result_values(result)["quadrupoles"][[1] * 4 + [0] * 4])


@pytest.mark.parametrize("neutral", [False, True])
@pytest.mark.parametrize("make", [conventional_zincblende, lambda: result_of(MONOCLINIC)])
def test_phonopy_reads_the_born_file(tmp_path, make, neutral):
    parse_born = pytest.importorskip("phonopy.file_IO").parse_BORN
    from phonopy.structure.atoms import PhonopyAtoms

    result = make()
    export_result(result, "phonopy", tmp_path / "BORN", neutral)
    given, values = result["input_structure"], result_values(result)
    cell = PhonopyAtoms(symbols=given["symbols"], cell=given["lattice"], scaled_positions=given["reduced_positions"])
    read = parse_born(cell, filename=tmp_path / "BORN")
    charges = values["born_charges"] - neutral * values["born_charges"].mean(axis=0)
    assert read["dielectric"] == pytest.approx(values["dielectric"], abs=1e-7)
    assert read["born"] == pytest.approx(charges[result["atom_map"]].swapaxes(1, 2), abs=1e-7)


def test_phonopy_takes_the_born_file_with_a_rounded_structure(tmp_path):
    parse_born = pytest.importorskip("phonopy.file_IO").parse_BORN
    from phonopy.interface.vasp import read_vasp

    (tmp_path / "POSCAR").write_text(ROUNDED_SELENIUM)
    tiny = {"ecut": 3.0, "kmesh": (2, 2, 1), "kshifts": [(0, 0, 0.5)], "threads": 1, "properties": ["born_charges"]}
    result = compute(tmp_path / "POSCAR", provenance=False, **tiny)
    assert result["diagnostics"]["space_group_number"] == 152
    assert "less symmetry" in export_result(result, "phonopy", tmp_path / "BORN")[0]
    read = parse_born(read_vasp(tmp_path / "POSCAR"), filename=tmp_path / "BORN")
    assert read["born"] == pytest.approx(result_values(result)["born_charges"].swapaxes(1, 2), abs=1e-3)

    del result["given_structure"]  # as in the files of 0.1.0
    assert "--tolerance" in export_result(result, "phonopy", tmp_path / "BORN")[0]


def test_an_export_names_what_is_missing_and_keeps_the_old_file(tmp_path):
    result = result_of(ZINCBLENDE)
    del result["results"]["quadrupoles"]
    (tmp_path / "quadrupole.fmt").write_text("earlier")
    with pytest.raises(InputError, match="--properties quadrupoles"):
        export_result(result, "epw", tmp_path / "quadrupole.fmt")
    assert (tmp_path / "quadrupole.fmt").read_text() == "earlier"


def test_a_released_result_file_exports_its_values(tmp_path):
    result = read_result(RELEASE / "result.json")
    export_result(result, "epw", tmp_path / "quadrupole.fmt")
    written, released = (np.loadtxt(folder / "quadrupole.fmt", skiprows=1) for folder in (tmp_path, RELEASE))
    assert written == pytest.approx(released, abs=1e-4)
    export_result(result, "phonopy", tmp_path / "BORN")
    values = result_values(result)
    expected = [values["dielectric"], *values["born_charges"].swapaxes(1, 2)]
    assert np.loadtxt(tmp_path / "BORN") == pytest.approx(np.reshape(expected, (3, 9)), abs=1e-7)


def test_csv_lists_what_symmetry_leaves_independent(tmp_path):
    result = read_result(RELEASE.parents[2] / "atlas" / "results" / "mp-661.json.gz")  # wurtzite
    export_result(result, "csv", tmp_path / "AlN.csv")
    with (tmp_path / "AlN.csv").open() as file:
        rows = list(csv.DictReader(file))
    values, counts = result_values(result), Counter(row["name"] for row in rows)
    assert counts.keys() == values.keys() - {"rotatory_power"}
    expected = {"total_energy": 1, "forces": 2, "stress": 2, "born_charges": 4, "quadrupoles": 8, "elastic_relaxed": 5}
    assert {name: counts[name] for name in expected} == expected
    for row in rows:
        entry = result["results"][row["name"]]
        index = tuple("xyz".index(word) if word.isalpha() else int(word) - 1 for word in row["indices"].split())
        assert float(row["value"]) == values[row["name"]][index]
        assert (float(row["uncertainty"]), row["unit"]) == (entry["uncertainty"], entry["unit"])


@pytest.mark.parametrize("program", ["epw", "phonopy", "ddb", "csv"])
def test_a_damaged_result_is_refused(tmp_path, program):
    result = read_result(RELEASE / "result.json")
    result["results"]["born_charges"]["value"].pop()
    with pytest.raises(InputError, match="damaged"):
        export_result(result, program, tmp_path / "file")
