"""Several perturbations as one list of components."""

from collections.abc import Iterator, Mapping
from functools import reduce
from itertools import chain
from operator import iadd

import numpy as np

from ..arrays import Array
from ..model import Model
from ..plan import DISPLACEMENT, FIELD, STRAIN
from ..solvers.blocks import column_after_column
from ..system.symmetry import LittleGroup, SpaceGroup
from ..terms.xc import ExchangeCorrelation
from .base import Fields, Orbitals, Perturbation
from .field import ElectricField
from .metric import Strain
from .phonon import Displacements


class Perturbations:
    def __init__(self, kinds: Mapping[str, Perturbation]) -> None:
        self.kinds = kinds
        ends = np.cumsum([kind.count for kind in kinds.values()])
        self.slices = {
            name: slice(end - kind.count, end) for (name, kind), end in zip(kinds.items(), ends, strict=True)
        }
        self.count = int(ends[-1])
        self.projector_order = max(kind.projector_order for kind in kinds.values())

    @classmethod
    def uniform(cls, names: list[str], model: Model, density: Array, xc: ExchangeCorrelation) -> "Perturbations":
        """Those at q = 0, by name."""
        kinds = {
            FIELD: ElectricField(model.sphere),
            DISPLACEMENT: Displacements(model.atoms),
            STRAIN: Strain(model.atoms, density, model.charge(density), xc),
        }
        return cls({name: kind for name, kind in kinds.items() if name in names})

    def has(self, *names: str) -> bool:
        return all(name in self.kinds for name in names)

    def representation(self, group: LittleGroup) -> Array:
        parts = [kind.representation(group) for kind in self.kinds.values()]
        matrices = np.zeros((len(group), self.count, self.count), np.result_type(*parts))
        for rows, part in zip(self.slices.values(), parts, strict=True):
            matrices[:, rows, rows] = part
        return matrices

    def act(self, orbitals: Orbitals, combinations: Array | None = None) -> Array:
        """Shape (plane waves, bands, components or their combinations), as first-order states have."""
        weights = (np.eye(self.count) if combinations is None else combinations).astype(orbitals.states.dtype)
        parts = (column_after_column(k.act(orbitals)).T @ weights[self.slices[name]] for name, k in self.kinds.items())
        combined = reduce(iadd, parts).reshape(orbitals.states.shape[1], -1, weights.shape[1])
        return np.ascontiguousarray(combined.swapaxes(0, 1))

    def scales(self, sizes: Array) -> Array:
        """A component that hardly responds is measured against the others of its kind."""
        return np.concatenate([np.maximum(sizes[rows], 0.1 * sizes[rows].max()) for rows in self.slices.values()])

    def fields(self) -> Iterator[Fields]:
        return chain.from_iterable(kind.fields() for kind in self.kinds.values())

    def field_gradients(self) -> Iterator[Fields]:
        return chain.from_iterable(kind.field_gradients() for kind in self.kinds.values())

    def density_guess(self) -> Array:
        return np.vstack([kind.density_guess() for kind in self.kinds.values()])

    def tensor(self, matrix: Array, first: str, second: str, group: SpaceGroup) -> Array:
        """One block of matrix[λ₁, λ₂, directions…], symmetrized, with both λ unfolded to atoms and directions."""
        left, right = self.kinds[first], self.kinds[second]
        block = right.as_indices(matrix[self.slices[first], self.slices[second]].swapaxes(0, 1))
        tensor = left.as_indices(np.moveaxis(block, len(right.axes), 0))
        return group.symmetrize(tensor, left.axes + right.axes + "x" * (matrix.ndim - 2))
