"""A periodic arrangement of atoms."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError, OverlappingAtoms

CLOSEST_APPROACH = 0.9  # bohr; the bond of H2 is 1.4


@dataclass(frozen=True, eq=False)
class Crystal:
    """`lattice` holds one vector a row, in bohr; `reduced_positions` has shape (atoms, 3)."""

    lattice: Array
    symbols: tuple[str, ...]
    reduced_positions: Array

    def __post_init__(self) -> None:
        object.__setattr__(self, "lattice", np.array(self.lattice, dtype=float))
        object.__setattr__(self, "symbols", tuple(self.symbols))
        object.__setattr__(self, "reduced_positions", np.array(self.reduced_positions, dtype=float))
        if self.lattice.shape != (3, 3) or not self.symbols or self.reduced_positions.shape != (len(self), 3):
            raise InputError("a crystal needs three lattice vectors, at least one atom, and a position for each atom")
        if not (np.isfinite(self.lattice).all() and np.isfinite(self.reduced_positions).all()):
            raise InputError("the lattice or the positions hold inf or nan")
        if self.volume < 1e-6:
            raise InputError("the cell has no volume: its lattice vectors lie in one plane")

    def __len__(self) -> int:
        return len(self.symbols)

    @cached_property
    def volume(self) -> float:
        return abs(float(np.linalg.det(self.lattice)))

    @cached_property
    def reciprocal(self) -> Array:
        """Reciprocal vectors, one a row, with the factor 2π."""
        return 2 * np.pi * np.linalg.inv(self.lattice).T

    @property
    def positions(self) -> Array:
        return self.reduced_positions @ self.lattice

    @property
    def species(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.symbols))

    def phases(self, miller: Array) -> Array:
        """exp(−iG·τ_κ), shape (atoms, G). It is a product over the axes, which needs few exponentials."""
        reach = int(abs(miller).max())
        along = np.exp(-2j * np.pi * np.multiply.outer(self.reduced_positions.T, np.arange(-reach, reach + 1)))
        x, y, z = (table.take(indices + reach, axis=1) for table, indices in zip(along, miller.T, strict=True))
        return x * y * z

    def with_short_lattice(self) -> "Crystal":
        """The same crystal, with lattice vectors as short as they can be."""
        lattice = self.lattice.copy()
        steps = np.array(list(product((0, -1, 1), repeat=2)))
        shortened = True
        while shortened:
            shortened = False
            for axis in range(3):
                others = np.delete(lattice, axis, axis=0)
                nearest = np.rint(np.linalg.lstsq(others.T, lattice[axis])[0])
                candidates = lattice[axis] - np.vstack([nearest + steps, steps]) @ others
                best = candidates[np.linalg.norm(candidates, axis=1).argmin()]
                if np.linalg.norm(best) < (1 - 1e-8) * np.linalg.norm(lattice[axis]):
                    lattice[axis], shortened = best, True
        return Crystal(lattice, self.symbols, self.positions @ np.linalg.inv(lattice))

    def refuse_overlap(self) -> None:
        short = self.with_short_lattice()
        images = np.array(list(product((0, -1, 1), repeat=3)))
        for first in range(len(self)):
            offsets = short.reduced_positions[first:] - short.reduced_positions[first]
            distances = np.linalg.norm((offsets[:, None] - np.rint(offsets)[:, None] + images) @ short.lattice, axis=2)
            distances[0, 0] = np.inf
            if distances.min() < CLOSEST_APPROACH:
                second = first + int(distances.min(axis=1).argmin())
                raise OverlappingAtoms(
                    f"atoms {first + 1} ({self.symbols[first]}) and {second + 1} ({self.symbols[second]}) overlap: "
                    f"they are {distances.min():.3f} bohr apart, and the limit is {CLOSEST_APPROACH}"
                )

    def to_dict(self) -> dict[str, Any]:
        return {
            "lattice": self.lattice.tolist(),
            "symbols": list(self.symbols),
            "reduced_positions": self.reduced_positions.tolist(),
        }
