"""A BN sheet with more vacuum, and turned and shifted; then a layer of separate Ar atoms, which bends to zero."""

import numpy as np
from scipy.spatial.transform import Rotation
from scripting import boron_nitride, script

from aiida_longwave.engine.system.crystal import Crystal
from aiida_longwave.io.result_file import result_values
from aiida_longwave.properties.components import in_axes
from aiida_longwave.properties.units import BOHR_IN_ANGSTROM
from aiida_longwave.reports.text import render_report

TURN = Rotation.from_rotvec([0.7, -1.1, 0.4]).as_matrix()
SHIFT = (0.13, 0.27, 0.981)


def turned_back(name, tensor):
    return in_axes(tensor, TURN.T, tensor.ndim - name.startswith(("born", "quadrupoles", "phonon")))


def main(study):
    flat = boron_nitride(24)
    moved = Crystal(flat.lattice @ TURN.T, flat.symbols, (flat.reduced_positions + SHIFT) % 1)
    print(render_report(result := study.compute(flat, "BN")), end="\n\n")
    first, taller = result_values(result), result_values(study.compute(boron_nitride(36), "BN_taller"))
    turned = result_values(study.compute(moved, "BN_turned"))
    print(f"{'Change':28}{'largest element':>18}{'36 bohr':>12}{'turned':>12}")
    for name in (name for name in first if "_2d" in name):
        changes = [abs(other - first[name]).max() for other in (taller[name], turned_back(name, turned[name]))]
        size = abs(first[name]).max()
        cells = (f"{x:12.1e}" if name.startswith("flexovoltage") else f"{x / size:12.4%}" for x in changes)
        print(f"{name:28}{size:18.5f}{''.join(cells)}")

    layer = Crystal(np.diag([11, 11, 20]), ("Ar",), [[0, 0, 0]])
    argon = result_values(study.compute(layer, "Ar", kmesh=(2, 2, 1), kshifts=[(0.5, 0.5, 0)]))
    for label, values, height in [("BN", first, 24), ("BN", taller, 36), ("Ar", argon, 20)]:
        level = -values["deformation_potential_vacuum"][0, 0] * height * BOHR_IN_ANGSTROM / 10
        whole = values["flexovoltage_2d_clamped"][0, 0]
        print(f"{label}, {height} bohr: clamped-ion {whole - level:.4f} {level:+.4f} = {whole:.4f} nV m")


script(main, ecut=30.0, kmesh=(6, 6, 1))
