"""`bend`, as a user types it."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from ase.build import graphene
from click.testing import CliRunner

from aiida_longwave.cli import main

ROOT = Path(__file__).parents[2]
MAGNESIA = ROOT / "atlas" / "results" / "mp-1265.json.gz"
STRUCTURE = ROOT / "structures" / "MgO.cif"


def bend(*words):
    return CliRunner().invoke(main, ["bend", *map(str, words)])


def test_a_stored_result_needs_no_aiida(tmp_path):
    program = "import sys; sys.modules['aiida'] = None; from aiida_longwave.cli import main; main()"
    words = ["bend", MAGNESIA, "--permittivity", "9.8", "--json", tmp_path / "out.json"]
    done = subprocess.run([sys.executable, "-c", program, *words], capture_output=True, text=True, check=True)
    plate = json.loads((tmp_path / "out.json").read_text())["bending"]["plate"]
    assert "(0 0 1) bent along [1 0 0]" in done.stdout and "NO MEANING" not in done.stdout
    assert plate["mu_lab_conduction"] == pytest.approx(8.8541878e-3 * 9.8 * plate["phi_conduction"])
    assert 0 < plate["mu_uncertainty"] < 0.03 * abs(plate["mu"])


def test_the_first_release_has_no_band_edges_and_a_piezoelectric_no_meaning(tmp_path):
    done = bend(ROOT / "tests/fixtures/0.1.0/result.json", "--plane", 1, -1, 0, "--plot", tmp_path / "plot.svg")
    assert done.exit_code == 0 and "NO MEANING for this crystal: it is piezoelectric" in done.stdout
    assert "under stress" in done.stdout and "no band edges" in done.stdout
    assert "NO MEANING" in (tmp_path / "plot.svg").read_text()


def test_a_structure_is_computed_and_a_workflow_is_read(silicon_run, tmp_path):
    silicon_run.inputs.structure.get_ase().write(tmp_path / "POSCAR")
    settings = ["--ecut", 4, "--kmesh", 2, 2, 2, "--kshift", 0.5, 0.5, 0.5, "--threads", 1, "--no-provenance"]
    for name, words in [("stored", [silicon_run.pk]), ("computed", [tmp_path / "POSCAR", *settings])]:
        assert bend(*words, "--json", tmp_path / name).exit_code == 0
    stored, computed = (json.loads((tmp_path / name).read_text())["bending"] for name in ("stored", "computed"))
    assert computed["beam"] == pytest.approx(stored["beam"], abs=1e-3)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ([STRUCTURE, "--along", 0, 0, 1], "does not lie in the plane (0 0 1), as [1 0 0] does"),
        ([STRUCTURE, "--surfaces", "--plane", 1, 1, 1], "it is polar"),
        ([ROOT / "structures" / "AlN.cif", "--surfaces"], "it is polar"),
        ([STRUCTURE, "--surfaces", "--termination", "Mg"], "choose from MgO"),
        ([STRUCTURE, "--tolerance", 0.1], "for the slabs of --surfaces"),
        ([MAGNESIA, "--surfaces"], "give the structure"),
        ([MAGNESIA, "--ecut", 30], "keeps its settings"),
        ([MAGNESIA, "--permittivity", "nan"], "not a number above 0"),
        (["sheet.xyz"], "flexovoltage_2d_total"),
    ],
)
def test_bad_input_is_refused_before_anything_is_computed(words, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    graphene("BN", a=2.5, vacuum=6).write("sheet.xyz")
    done = bend(*words)
    assert done.exit_code == 2 and cause in done.output
