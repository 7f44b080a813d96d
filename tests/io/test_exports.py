"""The files for EPW, Perturbo and phonopy, from random tensors that have the crystal's symmetry."""

from pathlib import Path

import h5py
import numpy as np
import pytest

from aiida_longwave import compute
from aiida_longwave.engine.errors import InputError
from aiida_longwave.engine.system.crystal import Crystal
from aiida_longwave.engine.system.symmetry import SpaceGroup
from aiida_longwave.io.exports import EXPORTS, export_result
from aiida_longwave.io.result_file import read_result, result_values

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


@pytest.mark.parametrize("program", sorted(EXPORTS.keys() - {"epw-2d"}))
def test_a_released_result_file_exports(tmp_path, program):
    export_result(
        read_result(Path(__file__).parents[1] / "fixtures" / "0.1.0" / "result.json"), program, tmp_path / "file"
    )
    assert (tmp_path / "file").stat().st_size > 100
