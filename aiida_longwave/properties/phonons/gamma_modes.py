"""The optical modes at Γ: their irreducible representations, and how light couples to them.

No character table is needed. A sum over a class of the point group commutes with all its operations, so it is a number
within each representation, and its eigenvectors sort the displacements. Mulliken's rules then read the characters.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np
import spglib

from ...engine.arrays import Array
from ...engine.system.crystal import Crystal
from ...engine.system.symmetry import SpaceGroup
from ..orientation import standard_lattice
from ..units import AMU_IN_ELECTRON_MASSES, HARTREE_IN_INVERSE_CM
from .interpolation import signed_root

_E_IN_DEBYE_PER_ANGSTROM = 4.803204713
_TRACE_OF_ORDER = {6: 2, 4: 1, 3: 0, 2: -1}


class GammaMode(NamedTuple):
    frequency: float  # cm⁻¹
    symbol: str
    degeneracy: int
    infrared: bool
    raman: bool
    infrared_strength: float  # |Σ_κ Z_κ·e_κ/√M_κ|², summed over the degenerate modes, in (D/Å)²/amu


def gamma_modes(crystal: Crystal, constants: Array, charges: Array, masses: Array) -> tuple[str, list[GammaMode]]:
    """The point group and the modes, ascending. Those that a larger cell has folded onto Γ are left out."""
    group, roots = SpaceGroup.of(crystal), np.repeat(np.sqrt(masses), 3)
    matrix = constants.reshape(len(roots), -1) / np.outer(roots, roots)
    dipoles = charges.reshape(-1, 3) / roots[:, None] * _E_IN_DEBYE_PER_ANGSTROM * np.sqrt(AMU_IN_ELECTRON_MASSES)
    point_group = _PointGroup(crystal, group.rotations)
    # Each rotation acts on the displacements as the mean of its operations, which differ by translations.
    actions = np.zeros((len(point_group.rotations), len(roots), len(roots)))
    for rotation, permutation in zip(group.rotations, group.permutations, strict=True):
        actions[point_group.index(rotation)] += np.kron(np.eye(len(crystal))[:, permutation], rotation)
    actions *= len(actions) / len(group.rotations)
    translations = np.kron(np.outer(np.sqrt(masses), np.sqrt(masses)) / masses.sum(), np.eye(3))
    kept, vectors = np.linalg.eigh(actions[point_group.index(np.eye(3))] - translations)
    optical = vectors[:, kept > 0.5]
    levels, vectors = np.linalg.eigh(optical.T @ np.tensordot(point_group.class_function(), actions, 1) @ optical)
    modes = []
    for basis in np.split(optical @ vectors, np.flatnonzero(np.diff(levels) > 1e-3) + 1, axis=1) if len(levels) else ():
        characters = point_group.irreducible(np.einsum("gim,im->g", actions @ basis, basis))
        size, activity = int(characters[point_group.index(np.eye(3))]), point_group.activity(characters)
        squares, patterns = np.linalg.eigh(basis.T @ matrix @ basis)
        frequencies = signed_root(squares.reshape(-1, size).mean(axis=1)) * HARTREE_IN_INVERSE_CM
        strengths = ((patterns.T @ basis.T @ dipoles) ** 2).reshape(-1, 3 * size).sum(axis=1) * activity[0]
        modes += [
            GammaMode(float(frequency), point_group.mulliken(characters), size, *activity, float(strength))
            for frequency, strength in zip(frequencies, strengths, strict=True)
        ]
    return point_group.name, sorted(modes)


class _PointGroup:
    """Where Mulliken's symbols need axes, x, y and z are a, b and c of the standard conventional cell."""

    def __init__(self, crystal: Crystal, rotations: Array) -> None:
        same = abs(rotations[:, None] - rotations).max(axis=(2, 3)) < 1e-3
        self.rotations = rotations[np.unique(same.argmax(axis=1))]
        self._signs = np.rint(np.linalg.det(self.rotations))
        self._traces = np.rint(np.trace(self.rotations, axis1=1, axis2=2))
        self._cell = standard_lattice(crystal)
        turns = np.rint(np.linalg.inv(crystal.lattice.T) @ self.rotations @ crystal.lattice.T).astype("intc")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            self.name: str = spglib.get_pointgroup(turns)[0].strip()  # type: ignore[index]

    def index(self, rotations: Array) -> Any:
        return abs(rotations[..., None, :, :] - self.rotations).max(axis=(-1, -2)).argmin(axis=-1)

    def class_function(self) -> Array:
        """A number for each operation that is the same within a class and for inverses, and otherwise arbitrary."""
        conjugates = self.index(self.rotations[:, None] @ self.rotations @ self.rotations[:, None].mT).min(axis=0)
        classes = np.minimum(conjugates, conjugates[self.index(self.rotations.mT)])
        return 100 * np.random.default_rng(0).random(len(classes))[classes]

    def irreducible(self, characters: Array) -> Array:
        """From the characters of several copies. Time reversal joins a complex representation with its conjugate."""
        is_real = characters[self.index(self.rotations @ self.rotations)].mean() > 0.5
        return np.rint(characters / np.sqrt((characters**2).mean() / (1 if is_real else 2)))

    def activity(self, characters: Array) -> tuple[bool, bool]:
        """Whether the representation is among those of a vector, and of a symmetric tensor."""
        tensor = (self._traces**2 + self._traces[self.index(self.rotations @ self.rotations)]) / 2
        return bool(characters @ self._traces > 0.5), bool(characters @ tensor > 0.5)

    def mulliken(self, characters: Array) -> str:
        def of(operations: Array) -> int:
            return int(characters[operations][0]) if operations.any() else 0

        size, inversion = of(self._traces == 3), of(self._traces == -3)
        twofold, mirrors, quarter = self._turns(2), self._turns(2, -1), self._turns(4, -1)
        quarter = self._turns(4) if self._turns(4).any() else quarter
        parity = ("", "g", "u")[np.sign(inversion)]
        if self._turns(3).sum() > 2:  # cubic
            return "AET"[size - 1] + ("", "1", "2")[of(quarter)] + parity
        main = next((turns for turns in (self._turns(6), quarter, self._turns(3), twofold) if turns.any()), None)
        if main is None:
            return "A" + parity + ("", "'", "''")[of(mirrors)]
        if main.sum() == 3:  # three twofold axes
            kept = [of(twofold & self._about(axis)) > 0 for axis in self._cell[::-1]]
            return ("A" if all(kept) else f"B{kept.index(True) + 1}") + parity
        turn = (self._signs[:, None, None] * self.rotations)[main][0]
        about_main = self._about(np.linalg.svd(turn - np.eye(3))[2][-1])
        parity = parity or ("", "'", "''")[np.sign(of(mirrors & about_main))]
        if size == 2:
            return "E" + ("", "1", "2")[of(self._turns(6))] + parity
        across = twofold & ~about_main if (twofold & ~about_main).any() else mirrors & ~about_main
        # B1 is even under the twofold axis along a, or else the mirror normal to a; in mm2, under that which holds a.
        axes = (across & self._about(axis) for axis in (self._cell[[1, 0, 2]] if main.sum() == 1 else self._cell))
        deciding = next((operations for operations in axes if operations.any()), across)
        return ("A" if of(main) > 0 else "B") + ("", "1", "2")[of(deciding)] + parity

    def _turns(self, order: int, sign: int = 1) -> Array:
        """The rotations of this order; with the sign −1, their products with inversion."""
        return (self._signs == sign) & (sign * self._traces == _TRACE_OF_ORDER[order])

    def _about(self, axis: Array) -> Array:
        return abs(self._signs[:, None] * (self.rotations @ axis) - axis).max(axis=1) < 1e-3 * np.linalg.norm(axis)
