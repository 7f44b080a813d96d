"""ABINIT's anaddb reads the DDB, and finds in it what we do."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from aiida_longwave.engine.terms.series import VOIGT
from aiida_longwave.io.exports import export_result
from aiida_longwave.io.phonons import phonons_of
from aiida_longwave.io.result_file import read_result, result_crystal, result_values
from aiida_longwave.properties.catalogue import evaluate_properties
from aiida_longwave.properties.units import ATOMIC_UNIT_IN
from tests.io.test_onto import users_cell

QPOINTS = np.array([[0.0375, 0.0375, 0.075], [0.1, -0.23, 0.37], [0.5, 0.2, 0.1]])


@pytest.fixture
def anaddb(tmp_path):
    if shutil.which("anaddb") is None:
        pytest.skip("needs ABINIT's anaddb")

    def run(result, variables, onto=None):
        export_result(result, "ddb", tmp_path / "DDB", onto=onto)
        (tmp_path / "in.abi").write_text(f'ddb_filepath "DDB"\noutput_file "out.abo"\nasr 1 chneut 1\n{variables}\n')
        subprocess.run(["anaddb", "in.abi"], cwd=tmp_path, capture_output=True, check=True)
        return (tmp_path / "out.abo").read_text()

    return run


def table(text, title, rows, columns):
    found = (re.findall(r"-?\d+\.\d+", line) for line in text[text.index(title) :].splitlines()[1:])
    return np.array([numbers for numbers in found if len(numbers) == columns][:rows], dtype=float)


def flexoelectric(text, title):
    rows = table(text, title, 9, 6)
    return rows[np.array([[0, 5, 4], [8, 1, 3], [7, 6, 2]])]


def at_equilibrium(result):
    """Without forces, and with a symmetric response to strain, as on a dense k-mesh. Else the lattice terms are a
    convention, and anaddb has another."""
    tensors = {name: x / ATOMIC_UNIT_IN[result["results"][name]["unit"]] for name, x in result_values(result).items()}
    crystal, moment = result_crystal(result), tensors["force_constant_moment"]
    twist = (moment.sum(axis=2) - moment.sum(axis=2).swapaxes(2, 3)) / 2
    tensors["force_constant_moment"] = moment - twist[:, :, None] / len(crystal)
    tensors["forces"] = 0 * tensors["forces"]
    values = evaluate_properties(tensors, crystal.volume, np.array([result["masses"][s] for s in crystal.symbols]))
    return result | {"results": {name: result["results"][name] | {"value": x.tolist()} for name, x in values.items()}}


@pytest.mark.parametrize("case", ["cubic", "left-handed triclinic", "screw axis"])
@pytest.mark.parametrize(("long_range", "switch"), [("dipole", 0), ("quadrupole", 1)])
def test_anaddb_interpolates_to_our_frequencies(phonons_run, anaddb, case, long_range, switch):
    result = phonons_run(case)
    handedness = np.sign(np.linalg.det(result["structure"]["lattice"]))
    text = anaddb(
        result,
        f"ifcflag 1 brav 1 ngqpt {' '.join(map(str, result['phonons']['qmesh']))} nqshft 1 q1shft 0 0 0\n"
        f"dipdip -1 dipquad {switch} quadquad {switch} nph1l {len(QPOINTS)} qph1l\n"
        + "\n".join(f"{a} {b} {c} 1" for a, b, c in handedness * QPOINTS),
    )
    blocks = re.findall(r"Phonon frequencies in cm-1\s*:\n((?:-.*\n)+)", text)
    theirs = np.array([re.findall(r"-?\d\.\d+E[-+]\d+", block) for block in blocks], dtype=float)
    assert phonons_of(result, long_range, False).frequencies(QPOINTS) == pytest.approx(theirs, abs=0.02)


@pytest.mark.parametrize("case", ["cubic", "left-handed triclinic", "screw axis"])
def test_anaddb_finds_our_tensors_in_the_ddb_of_a_plain_run(phonons_run, anaddb, case):
    result = at_equilibrium({key: value for key, value in phonons_run(case).items() if key != "phonons"})
    text, values = anaddb(result, "flexoflag 1 dieflag 1 elaflag 3 piezoflag 3 instrflag 1"), result_values(result)
    titles = {"clamped": "Type-II electronic", "mixed": "Type-II mixed", "lattice": "Type-II lattice", "total": "TOTAL"}
    for name, title in titles.items():
        assert flexoelectric(text, title) == pytest.approx(values[f"flexoelectric_{name}"][..., *VOIGT], abs=2e-4)
    quadrupoles = values["quadrupoles"][..., *VOIGT].reshape(-1, 6)
    assert table(text, "Dynamical Quadrupoles", len(quadrupoles), 6) == pytest.approx(quadrupoles, abs=1e-5)
    assert table(text, "Relaxed ion dielectric", 3, 3) == pytest.approx(values["dielectric_static"], abs=2e-3)
    piezoelectric = table(text, "piezoelectric constants (relaxed ion)", 6, 3).T
    assert piezoelectric == pytest.approx(values["piezoelectric_relaxed"][:, *VOIGT], abs=1e-3)


def test_a_released_result_file_gives_a_ddb(anaddb):
    result = read_result(Path(__file__).parents[2] / "fixtures" / "0.1.0" / "result.json")
    total = result_values(result)["flexoelectric_total"][..., *VOIGT]
    assert flexoelectric(anaddb(result, "flexoflag 1"), "TOTAL") == pytest.approx(total, abs=2e-4)


def test_anaddb_finds_our_phonons_in_the_users_cell(phonons_run, anaddb):
    result = phonons_run("cubic")
    crystal = result_crystal(result)
    theirs = users_cell(crystal, 1, np.array([[0, 1, 0], [0, 0, 1], [1, 0, 0]]))
    text = anaddb(result, "ifcflag 1 ngqpt 3 3 3 q1shft 0 0 0 nph1l 1 qph1l 1 1 0 3", theirs)
    block = re.search(r"Phonon frequencies in cm-1\s*:\n((?:-.*\n)+)", text)[1]
    found = np.array(re.findall(r"-?\d\.\d+E[-+]\d+", block), dtype=float)
    assert found == pytest.approx(phonons_of(result).frequencies([0, 1 / 3, 1 / 3])[0], abs=0.02)
