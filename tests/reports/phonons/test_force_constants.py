"""phonopy and matdyn.x find our frequencies in the force constants that we write."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from aiida_longwave import InputError
from aiida_longwave.io.exports import export_result
from aiida_longwave.io.exports.placed import PlacedResult
from aiida_longwave.io.phonons import phonons_of
from aiida_longwave.io.result_file import result_crystal
from aiida_longwave.launch.rerun import rerun
from tests.io.test_onto import users_cell

DIRECTION = np.array([0.3, -0.2, 0.5])


def by_phonopy(result, onto, qpoints, folder):
    phonopy = pytest.importorskip("phonopy")
    export_result(result, "phonopy-params", folder / "params.yaml", onto=onto)
    phonons = phonopy.load(folder / "params.yaml")
    images = qpoints[:, None] + np.indices((5, 5, 5)).reshape(3, -1).T - 2  # its dipoles fit only in the first zone
    shortest = np.linalg.norm(images @ np.linalg.inv(phonons.primitive.cell).T, axis=2).argmin(axis=1)
    phonons.run_qpoints(images[range(len(qpoints)), shortest])
    return phonons.qpoints.frequencies * 33.356410  # cm^-1 in a THz


def by_matdyn(result, onto, qpoints, folder):
    if shutil.which("matdyn.x") is None:
        pytest.skip("needs Quantum ESPRESSO's matdyn.x")
    export_result(result, "q2r", folder / "constants", onto=onto)
    listed = "".join(f"{a:.14f} {b:.14f} {c:.14f}\n" for a, b, c in qpoints)
    text = f"&input flfrc='constants' flvec='modes' q_in_cryst_coord=.true. /\n{len(qpoints)}\n{listed}"
    subprocess.run(["matdyn.x"], input=text, text=True, cwd=folder, capture_output=True, check=True)
    found = re.findall(r"(\S+) \[cm-1\]", (folder / "modes").read_text())
    return np.array(found, dtype=float).reshape(len(qpoints), -1)


@pytest.mark.parametrize("program", [by_phonopy, by_matdyn])
@pytest.mark.parametrize(
    ("case", "multiples"),
    [
        ("cubic", None),
        ("cubic", [[-1, 1, 1], [1, -1, 1], [1, 1, -1]]),
        ("left-handed triclinic", None),
        ("left-handed triclinic", [[1, 0, 0], [-1, 1, 0], [0, 0, 2]]),
        ("sheet", [[1, 1, 0], [0, 1, 0], [0, 0, 1]]),
        ("screw axis", [[0, 0, 1], [1, 0, 0], [0, 1, 0]]),
    ],
)
def test_our_frequencies_at_the_points_of_the_mesh(phonons_run, tmp_path, program, case, multiples):
    """And just off Γ, with the LO-TO splitting. In a supercell ours are among the folded ones."""
    result = phonons_run(case)
    phonons, crystal = phonons_of(result), result_crystal(result)
    onto = multiples and users_cell(crystal, 7, np.array(multiples), invert=True)
    image = PlacedResult(result, onto, "structure", "", False).match.image
    qpoints = np.array([*phonons.mesh.points[1:], 1e-4 * DIRECTION * (phonons.mesh.counts > 1)])
    theirs = qpoints @ crystal.reciprocal @ image.lattice.T / (2 * np.pi)
    kept = abs(theirs - np.rint(theirs)).max(axis=1) > 1e-8  # what folds onto Γ has no direction
    found, expected = (
        program(result, onto, (theirs - np.rint(theirs))[kept], tmp_path),
        phonons.frequencies(qpoints[kept]),
    )
    misses = abs(found[:, None] - expected[:, :, None]).min(axis=2)
    assert misses[:-1].max() < 0.02
    assert misses[-1, 3:].max() < 0.1


def test_the_phonons_of_a_released_file_are_rerun():
    comparison = rerun(Path(__file__).with_name("stored_by_0.2.0.json.gz"), threads=1)["rerun"]
    assert comparison["reproduced"] and comparison["differences"]["dynamical_matrices"]["relative"] < 1e-4


def test_force_constants_need_phonons(phonons_run, tmp_path):
    result = {key: value for key, value in phonons_run("cubic").items() if key != "phonons"}
    with pytest.raises(InputError, match="aiida-longwave phonons"):
        export_result(result, "q2r", tmp_path / "constants")
