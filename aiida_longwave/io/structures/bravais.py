"""The lattices that pw.x builds from `ibrav`, as its input description (INPUT_PW) defines them since version 6.5."""

from math import sqrt

import numpy as np

from ...engine.arrays import Array
from ...engine.errors import InputError
from .notation import lattice_from_cosines
from .refusals import no_cell

# Twice the primitive vectors, in terms of the conventional ones.
CENTRINGS = {
    2: [[-1, 0, 1], [0, 1, 1], [-1, 1, 0]],
    3: [[1, 1, 1], [-1, 1, 1], [-1, -1, 1]],
    -3: [[-1, 1, 1], [1, -1, 1], [1, 1, -1]],
    7: [[1, -1, 1], [1, 1, 1], [-1, -1, 1]],
    9: [[1, 1, 0], [-1, 1, 0], [0, 0, 2]],
    -9: [[1, -1, 0], [1, 1, 0], [0, 0, 2]],
    91: [[2, 0, 0], [0, 1, -1], [0, 1, 1]],
    10: [[1, 0, 1], [1, 1, 0], [0, 1, 1]],
    11: [[1, 1, 1], [-1, 1, 1], [-1, -1, 1]],
    13: [[1, 0, -1], [0, 2, 0], [1, 0, 1]],
    -13: [[1, 1, 0], [-1, 1, 0], [0, 0, 2]],
}


def bravais_lattice(ibrav: int, celldm: list[float]) -> Array:
    """In bohr; `celldm` has six entries, zero where the file gives none."""
    if ibrav not in (*range(1, 15), -3, -5, -9, 91, -12, -13):
        raise InputError(f"ibrav = {ibrav} is unknown")
    a, b_over_a, c_over_a, fourth, fifth, sixth = celldm
    lengths = [a, a * b_over_a if abs(ibrav) >= 8 else a, a if abs(ibrav) in (1, 2, 3, 5) else a * c_over_a]
    if min(lengths) <= 0:
        raise no_cell(
            f"ibrav = {ibrav} needs {('celldm(1) or A', 'celldm(2) or B', 'celldm(3) or C')[np.argmin(lengths)]}"
        )
    if abs(ibrav) == 5:
        return a * _rhombohedron(fourth, along_z=ibrav > 0)
    cosines = {
        4: [0, 0, -0.5],
        12: [0, 0, fourth],
        13: [0, 0, fourth],
        -12: [0, fifth, 0],
        -13: [0, fifth, 0],
        14: [fourth, fifth, sixth],
    }.get(ibrav, [0, 0, 0])
    conventional = lattice_from_cosines(lengths, np.array(cosines))
    return np.array(CENTRINGS[ibrav]) @ conventional / 2 if ibrav in CENTRINGS else conventional


def _rhombohedron(cosine: float, along_z: bool) -> Array:
    """Unit vectors about a threefold axis along z or along [111]."""
    if not -0.5 < cosine < 1:
        raise no_cell("the cosine of a rhombohedron's angle must lie between -0.5 and 1")
    x, y, z = sqrt((1 - cosine) / 2), sqrt((1 - cosine) / 6), sqrt((1 + 2 * cosine) / 3)
    if along_z:
        return np.array([[x, -y, z], [0, 2 * y, z], [-x, -y, z]])
    return (z + sqrt(2) * y * (1 - 3 * np.eye(3))) / sqrt(3)
