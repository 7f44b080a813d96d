"""The space group of a crystal, and its action on Cartesian tensors."""

import warnings
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import spglib

from ..arrays import Array
from ..errors import InputError
from .crystal import Crystal

TOLERANCE = 1e-5  # bohr


@lru_cache(maxsize=16)
def _dataset(*cell: Any) -> Any:
    """A run asks about the same cell many times, and spglib is slow on a cubic one."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        return spglib.get_symmetry_dataset(cell, symprec=TOLERANCE)


@dataclass(frozen=True, eq=False)
class SpaceGroup:
    """Operation g takes r to rotations[g] @ r + translations[g], and atom κ onto atom permutations[g, κ]."""

    number: int
    symbol: str
    rotations: Array
    translations: Array
    permutations: Array

    @classmethod
    def of(cls, crystal: Crystal) -> "SpaceGroup":
        short = crystal.with_short_lattice()
        kinds = tuple(short.species.index(symbol) for symbol in short.symbols)
        found = _dataset(tuple(map(tuple, short.lattice)), tuple(map(tuple, short.reduced_positions)), kinds)
        if found is None:
            crystal.refuse_overlap()
            raise InputError("spglib cannot find the symmetry of this structure")
        permutations = []
        for rotation, translation in zip(found.rotations, found.translations, strict=True):
            offsets = (short.reduced_positions @ rotation.T + translation)[:, None] - short.reduced_positions
            permutations.append(abs(offsets - np.rint(offsets)).sum(axis=2).argmin(axis=1))
        rotations = short.lattice.T @ found.rotations @ np.linalg.inv(short.lattice.T)
        translations = found.translations @ short.lattice
        return cls(int(found.number), str(found.international), rotations, translations, np.array(permutations))

    @classmethod
    def trivial(cls, atoms: int) -> "SpaceGroup":
        return cls(1, "P1", np.eye(3)[None], np.zeros((1, 3)), np.arange(atoms)[None])

    def symmetrize(self, tensor: Array, axes: str) -> Array:
        """The group average. `axes` has a letter an axis: "a" for an atom, "x" for a direction, "-" for neither."""
        total = np.zeros_like(tensor, dtype=np.result_type(tensor, float))
        for rotation, permutation in zip(self.rotations, self.permutations, strict=True):
            image = tensor
            for kind in axes:  # each step acts on the first axis and moves it last
                rows = image.reshape(len(image), -1).T
                rows = rows @ rotation if kind == "x" else rows[:, permutation] if kind == "a" else rows
                image = rows.reshape(*image.shape[1:], -1)
            total += image
        return total / len(self.rotations)


@dataclass(frozen=True, eq=False)
class LittleGroup:
    """Operations of a space group, with time reversal where `signs` is −1, that take the wavevector q to q + G."""

    q: Array
    rotations: Array
    translations: Array
    permutations: Array
    signs: Array

    @classmethod
    def of(cls, group: SpaceGroup, lattice: Array, q: Array, umklapp: bool = True) -> "LittleGroup":
        count = len(group.rotations)
        twice, signs = np.tile(np.arange(count), 2), np.repeat([1, -1], count)
        whole = cls(q, group.rotations[twice], group.translations[twice], group.permutations[twice], signs)
        shifts = (whole.momentum_maps @ q - q) @ lattice.T / (2 * np.pi)
        return whole.subgroup(abs(shifts - umklapp * np.rint(shifts)).max(axis=1) < 1e-7)

    def __len__(self) -> int:
        return len(self.signs)

    @property
    def momentum_maps(self) -> Array:
        return self.signs[:, None, None] * self.rotations

    def subgroup(self, kept: Array) -> "LittleGroup":
        parts = self.rotations, self.translations, self.permutations, self.signs
        return LittleGroup(self.q, *(part[kept] for part in parts))
