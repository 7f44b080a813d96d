"""What phonopy and matdyn.x lose between the points of the q-mesh: GaP, beside its phonons computed at those very q.

It needs phonopy, and Quantum ESPRESSO's matdyn.x on the PATH.
"""

import re
import subprocess
import sys
from importlib.util import find_spec

import numpy as np
from scripting import FCC, MISSING, SHIFTED, require, script

from aiida_longwave.convergence.qmesh import NextQpoints
from aiida_longwave.engine.system.crystal import Crystal
from aiida_longwave.io.exports import export_result
from aiida_longwave.io.phonons import phonons_of, with_bands, with_matrices
from aiida_longwave.io.plan import make_plan
from aiida_longwave.launch.phonons import compute_step
from aiida_longwave.properties.phonons.qmesh import QMesh
from aiida_longwave.properties.units import AMU_IN_ELECTRON_MASSES, HARTREE_IN_INVERSE_CM

CRYSTAL = Crystal(10.1 * FCC, ("Ga", "P"), [[0, 0, 0], [0.25, 0.25, 0.25]])
BETWEEN = [(0.0625, 0.0625, 0.125), (0.125, 0.125, 0.25), (0.125, 0.125, 0.125), (0.375, 0.375, 0.0)]
THZ_IN_INVERSE_CM = 33.35641


def by_phonopy(path, qpoints):
    import phonopy

    phonons = phonopy.load(path)
    phonons.run_qpoints(qpoints)
    return phonons.qpoints.frequencies * THZ_IN_INVERSE_CM


def by_matdyn(path, qpoints):
    listed = "".join(f"{a} {b} {c}\n" for a, b, c in qpoints)
    text = f"&input flfrc='{path.name}' q_in_cryst_coord=.true. /\n{len(qpoints)}\n{listed}"
    subprocess.run(["matdyn.x"], input=text, text=True, cwd=path.parent, capture_output=True, check=True)
    found = re.findall(r"(\S+) \[cm-1\]", path.with_name("matdyn.modes").read_text())
    return np.array(found, dtype=float).reshape(len(qpoints), -1)


def main(study):
    require("matdyn.x")
    if find_spec("phonopy") is None:
        print("This script needs phonopy.", file=sys.stderr)
        sys.exit(MISSING)
    qmesh, between = ((2, 2, 2), BETWEEN[:1]) if study.toy else ((4, 4, 4), BETWEEN)
    on_mesh = [tuple(q) for q in QMesh(CRYSTAL, qmesh).irreducible()[0][1:].tolist()]
    result, plan = study.compute(CRYSTAL, "GaP"), make_plan(CRYSTAL, study.choices_for(CRYSTAL))
    matrices = np.array([*compute_step(result, plan, NextQpoints(plan.settings.ecut, on_mesh + between, "")).values()])
    result = with_matrices(result, qmesh, on_mesh, matrices[: len(on_mesh)])
    study.keep(result := with_bands(result, "quadrupole"), "GaP")

    at_gamma = np.array(result["results"]["force_constants"]["value"])
    direct = matrices[len(on_mesh) :] - np.einsum("kl,kab->kalb", np.eye(2), at_gamma.sum(axis=2))  # the sum rule
    roots = np.repeat([(result["masses"][s] * AMU_IN_ELECTRON_MASSES) ** 0.5 for s in CRYSTAL.symbols], 3)
    squares = np.linalg.eigvalsh(direct.reshape(-1, 6, 6) / np.outer(roots, roots))
    direct = np.sign(squares) * abs(squares) ** 0.5 * HARTREE_IN_INVERSE_CM
    found = {"aiida-longwave": phonons_of(result).frequencies(np.array(between))}
    for program, read in (("phonopy-params", by_phonopy), ("q2r", by_matdyn)):
        export_result(result, program, study.folder / program)
        found[program] = read(study.folder / program, between)
    print(f"Largest error between the points, in cm^-1\n{'':16}{'acoustic':>10}{'optical':>10}")
    for name, frequencies in found.items():
        errors = abs(frequencies - direct)
        print(f"{name:16}{errors[:, :3].max():10.2f}{errors[:, 3:].max():10.2f}")


script(main, ecut=7.0, kmesh=(4, 4, 4), kshifts=SHIFTED)
