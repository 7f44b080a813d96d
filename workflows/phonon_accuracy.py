"""Interpolated phonons near Γ against direct ones, with and without the constraints of the long-wave tensors.

The manual's figures have PseudoDojo's PBEsol files, but for GaP (31-Ga.LDA.fhi, 15-P.LDA.fhi) and MoS2 (SG15).
"""

import numpy as np
from scripting import FCC, SHIFTED, hexagonal, script

from aiida_longwave.cli.output import progress
from aiida_longwave.convergence.qmesh import NextQpoints, PhononChoices
from aiida_longwave.engine.system.crystal import Crystal
from aiida_longwave.io.phonons import phonons_of, with_matrices
from aiida_longwave.io.plan import make_plan
from aiida_longwave.io.result_file import read_result
from aiida_longwave.launch.phonons import add_phonons, compute_step
from aiida_longwave.properties.phonons import sound

PAIR, A, B = [[0, 0, 0], [0.25] * 3], [1 / 3, 2 / 3], [2 / 3, 1 / 3]
CUBIC = [[1, 0, 0], [1, 1, 0], [1, 1, 1]]
HEXAGONAL = [[0, 0, 1], [0, 1, 0], [0, 1, 1]]
FOUR_SHIFTS = [*SHIFTED, (0.5, 0, 0), (0, 0.5, 0), (0, 0, 0.5)]
# Sheared zincblende, with its atoms at rest.
MONOCLINIC = Crystal(
    [[0.1, 5.2, 5.3], [5.2, 0.1, 5.3], [5.3, 5.3, 0.15]], ("Al", "P"), [[0, 0, 0], [0.2445, 0.2445, 0.2518]]
)


def boron_nitride(height):
    return Crystal(hexagonal(4.735, height), ("B", "N"), [[*A, 0], [*B, 0]])


def molybdenite(height):
    return Crystal(
        hexagonal(6.019, height), ("Mo", "S", "S"), [[0, 0, 0], [*A, -2.9556 / height], [*A, 2.9556 / height]]
    )


SEARCHED = "as `phonons` raises it"
# The crystal, its cutoff, k-mesh and shifts, a q-mesh if not the default's first, and the directions of direct phonons.
CASES = {
    "Si": (Crystal(10.263 * FCC, ("Si", "Si"), PAIR), 16, (6, 6, 6), FOUR_SHIFTS, SEARCHED, CUBIC),
    "GaP": (Crystal(10.046 * FCC, ("Ga", "P"), PAIR), 22, (6, 6, 6), SHIFTED, None, CUBIC),
    "MgO": (Crystal(7.963 * FCC, ("Mg", "O"), [[0, 0, 0], [0.5] * 3]), 42, (3, 3, 3), SHIFTED, None, CUBIC),
    "AlN": (
        Crystal(hexagonal(5.884, 9.415), ("Al", "Al", "N", "N"), [[*A, 0], [*B, 0.5], [*A, 0.3815], [*B, 0.8815]]),
        *(36, (6, 6, 4), [(0, 0, 0.5)], None, HEXAGONAL),
    ),
    "AlP": (MONOCLINIC, 22, (4, 4, 4), FOUR_SHIFTS, SEARCHED, [[1, 0, 0], [0, 1, 1], [1, -1, 1]]),
    "BN": (boron_nitride(22), 38, (6, 6, 1), None, None, [[0, 1, 0]]),
    "BN_22": (boron_nitride(22), 38, (6, 6, 1), None, (3, 3, 1), [[0, 1, 0]]),
    "BN_30": (boron_nitride(30), 38, (6, 6, 1), None, (3, 3, 1), [[0, 1, 0]]),
    "MoS2": (molybdenite(22), 35, (10, 10, 1), None, None, [[0, 1, 0]]),
    "MoS2_22": (molybdenite(22), 20, (6, 6, 1), None, (3, 3, 1), [[0, 1, 0]]),
    "MoS2_27": (molybdenite(27), 20, (6, 6, 1), None, (3, 3, 1), [[0, 1, 0]]),
}
DENSER = {"AlP": (6, 6, 6)}  # k-meshes for the direct phonons, which converge more slowly than the bands


def bands(study, name, crystal, qmesh, changes):
    """A result with the phonons on its mesh, and its plan. One that is already in --output is not computed again."""
    plan, path = make_plan(crystal, study.choices_for(crystal, **changes)), study.folder / f"{name}.json"
    if path.exists() and "phonons" in (result := read_result(path)):
        return result, plan
    result = study.compute(crystal, name, **changes)
    if qmesh == SEARCHED:
        return study.keep(add_phonons(result, plan, PhononChoices.of("balanced"), progress), name), plan
    mesh = PhononChoices.of("balanced", qmesh=qmesh).meshes(crystal)[0]
    on_mesh = mesh.to_cell(mesh.irreducible()[0])[1:].tolist()
    return with_matrices(result, mesh.counts.tolist(), on_mesh, matrices_at(result, plan, on_mesh)), plan


def matrices_at(result, plan, qpoints):
    return list(compute_step(result, plan, NextQpoints(plan.settings.ecut, [*map(tuple, qpoints)], "")).values())


def compare(study, name, crystal, ecut, kmesh, kshifts, qmesh, directions):
    changes = {} if study.toy else {"ecut": ecut, "kmesh": kmesh, "kshifts": kshifts}
    result, plan = bands(study, name, crystal, (2, 2, 2) if study.toy else qmesh, changes)
    mesh = phonons_of(result, "none").mesh
    near = 0.1 * (directions / np.linalg.norm(directions, axis=1, keepdims=True)) @ np.linalg.inv(crystal.reciprocal)
    near = np.vstack([near, [0, 1 / kmesh[1], 0]]) if mesh.sheet else near  # a point that fits the k-mesh
    settings = result["settings"] | ({"kmesh": DENSER[name]} if name in DENSER else {})
    at_gamma, *matrices = matrices_at(result | {"settings": settings}, plan, [[0, 0, 0], *near.tolist()])
    print(f"{name}, q-mesh {mesh.counts}: at |q| = 0.1/bohr along {directions}")
    for constrained in (False, True):
        phonons, along = phonons_of(result, "quadrupole", constrained), sound.distinct_directions(mesh)
        direct, found = phonons.direct_frequencies(near, matrices, at_gamma), phonons.frequencies(near)
        speeds, elastic = (
            sound.speeds_from_phonons(phonons, along),
            sound.speeds_from_elasticity(phonons.long_waves, along),
        )
        first = int(bool(mesh.sheet))  # a flexural wave has no speed
        small = 1e-3 * np.random.default_rng(0).normal(size=(100, 3))
        speed, wave = abs(speeds[:, first:] / elastic[:, first:] - 1).max(), abs(found / direct - 1)[:, first:3].max()
        print(
            f"  {'held' if constrained else 'free'}: speeds off by {speed:.2%}, sound waves by {wave:.2%}, any mode by "
            f"{abs(found - direct).max(axis=1).round(1)} cm^-1; lowest near Γ {phonons.frequencies(small).min():.3f}"
        )
    if mesh.sheet:
        print(f"  bands {found[0].round(1)}, bending stiffness {sound.bending_stiffness(phonons, along)[0]:.3f} eV")


def main(study):
    for name in ["Si"] if study.toy else study.among(CASES):
        compare(study, name, *CASES[name])


script(main)
