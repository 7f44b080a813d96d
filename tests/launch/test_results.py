"""A result in Python, in a gzipped file, and computed again from that file."""

import copy
import gzip
import json
import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import aiida_longwave
from aiida_longwave import InputError, load
from aiida_longwave.engine.pseudo import builtin_content
from aiida_longwave.io import result_file
from aiida_longwave.io.turning import turned
from aiida_longwave.launch.rerun import compare_results, rerun

ROOT = Path(__file__).parents[2]
NITRIDE = ROOT / "atlas" / "results" / "mp-661.json.gz"


def test_a_result_is_the_dictionary_and_more():
    result, plain = load(NITRIDE), json.loads(gzip.decompress(NITRIDE.read_bytes()))
    assert (
        result == plain == json.loads(json.dumps(result)) == pickle.loads(pickle.dumps(result)) == copy.deepcopy(result)
    )
    assert result.quadrupoles.tolist() == plain["results"]["quadrupoles"]["value"]
    assert result.units["quadrupoles"] == "e bohr" and 0 < result.uncertainties["quadrupoles"] < 0.1
    assert result.atoms.get_chemical_formula() == "Al2N2" and result.atoms.cell.lengths()[2] == pytest.approx(
        4.983, 1e-3
    )
    assert "born_charges" in dir(result) and not hasattr(result, "quadrupoles_2d")
    assert {"compute", "load", "InputError"} <= set(dir(aiida_longwave))


def test_the_display_is_short_and_keeps_text_as_text():
    result = load(NITRIDE)
    assert repr(result).startswith("AlN (P6_3mc)") and "largest quadrupole" in str(result) and len(repr(result)) < 1000
    result["diagnostics"]["quality"] = ["<script>\x1b[2J"]
    assert "&lt;script&gt;" in result._repr_html_() and "<script>" not in result._repr_html_()
    assert "\x1b" not in repr(result)
    del result["structure"]
    assert "incomplete" in repr(result)
    with pytest.raises(InputError, match="damaged"):
        result.report()


def test_show_turns_the_report_and_the_file(cli, tmp_path):
    load(turned(load(NITRIDE.with_name("mp-2490.json.gz")).in_standard_axes(), -np.eye(3))).save(tmp_path / "GaP.gz")
    shown = cli("show", "GaP.gz", "--axes", "standard", "--type-i", "--json", "standard.json", cwd=tmp_path)
    assert re.search(r"Ga +x,yz +13.48", shown.stdout) and re.search(r"type[- ]I\b", shown.stdout), shown.stderr
    assert load(tmp_path / "standard.json").quadrupoles == pytest.approx(-load(tmp_path / "GaP.gz").quadrupoles)


def test_a_stored_result_has_its_units(silicon_run):
    result = load(silicon_run.pk)
    assert result == load(silicon_run) == load(silicon_run.uuid)
    assert silicon_run.outputs.tensors.base.attributes.get("units") == result.units


def test_a_gzipped_file_is_bounded_and_checked(tmp_path, monkeypatch):
    load(NITRIDE).save(tmp_path / "copy.json.gz")
    assert json.loads(gzip.decompress((tmp_path / "copy.json.gz").read_bytes())) == load(NITRIDE)
    assert result_file.is_result_file(NITRIDE) and not result_file.is_result_file(ROOT / "structures" / "Si.cif")
    (tmp_path / "cut.gz").write_bytes(NITRIDE.read_bytes()[:2000])
    with pytest.raises(InputError, match="truncated"):
        load(tmp_path / "cut.gz")
    monkeypatch.setattr(result_file, "LARGEST_FILE", 1000)
    with pytest.raises(InputError, match="holds more than"):
        load(NITRIDE)


def test_a_pymatgen_structure_is_taken():
    from pymatgen.core import Lattice, Structure

    from aiida_longwave.io.plan import load_structure

    structure = Structure(Lattice.cubic(4.1), ["Cs+", "Cl-"], [[0, 0, 0], [0.5] * 3])
    crystal = load_structure(structure, None)[1]
    assert crystal.symbols == ("Cs", "Cl") and crystal.lattice == pytest.approx(7.74788 * np.eye(3), abs=1e-4)
    structure[0] = {"Cs": 0.5, "Rb": 0.5}
    with pytest.raises(InputError):
        load_structure(structure, None)


def test_the_notebook_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    names = {}
    for cell in json.loads((ROOT / "examples" / "quadrupoles.ipynb").read_text())["cells"]:
        if cell["cell_type"] == "code":
            assert not cell["outputs"]
            exec("".join(cell["source"]), names)
    aluminium = names["axes"].lines[0]
    assert aluminium.get_xdata()[aluminium.get_ydata().argmax()] == pytest.approx(55)  # along [111]
    assert np.loadtxt("quadrupole.fmt", skiprows=1).shape == (24, 8)


def test_a_file_is_rerun_without_aiida_and_a_wrong_tensor_fails(tmp_path):
    result = load(ROOT / "tests" / "fixtures" / "0.1.0" / "result.json")
    result["results"] = {name: result["results"][name] for name in ("total_energy", "dielectric", "born_charges")}
    result["results"]["dielectric"]["value"] = (1.002 * result.dielectric).tolist()
    result.save(tmp_path / "result.json.gz")
    code = "import sys; sys.modules['aiida'] = None; from aiida_longwave.cli import main; main()"
    done = subprocess.run(
        [sys.executable, "-c", code, "rerun", tmp_path / "result.json.gz", "--threads", "2"],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1, done.stderr
    assert [line.split()[0] for line in done.stdout.splitlines() if "DIFFERS" in line] == ["dielectric"]


def test_a_rerun_is_judged_by_the_error_bars():
    before, after = load(NITRIDE), load(NITRIDE)
    for share, reproduced in ((0.9, True), (1.1, False)):
        after["results"]["quadrupoles"]["value"] = before.quadrupoles + share * before.uncertainties["quadrupoles"]
        assert compare_results(before, after)["reproduced"] == reproduced
        assert not compare_results(before, after, 1e-4)["reproduced"]


def test_a_rerun_of_a_file_wants_its_own_pseudopotentials(tmp_path):
    (tmp_path / "Al").write_bytes(builtin_content("Al", "pbesol", False))
    with pytest.raises(InputError, match=r"'Al.psp8'.*'N.psp8'.*--pseudo-dir"):
        rerun(NITRIDE, pseudos={"Al": tmp_path / "Al"})
    with pytest.raises(InputError, match="takes its ecut from the result"):
        rerun(NITRIDE, ecut=5)
