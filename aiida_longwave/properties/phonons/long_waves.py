"""What the tensors of a run say about phonons near Γ: their long-range forces, and their slopes."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...engine.arrays import Array
from ...engine.system.crystal import Crystal
from ...engine.system.symmetry import SpaceGroup
from ...engine.system.vacuum import Vacuum
from ...engine.terms.multipoles import LongRange, Multipoles, SheetLongRange
from ..relaxed_ion import neutral_charges
from ..units import AMU_IN_ELECTRON_MASSES, ATOMIC_UNIT_IN
from .force_constants import Slopes
from .qmesh import QMesh

_BULK = ("dielectric", "born_charges", "quadrupoles")
_SHEET = ("polarizability_2d", "born_charges_2d", "quadrupoles_2d")


class LongWaves:
    """`values` are the results in their public units, and `masses` are in amu.

    What stress is left in a sheet that is `relaxed` is taken as zero, since its flexural waves feel nothing else.
    """

    def __init__(self, cell: Crystal, values: Mapping[str, Array], masses: Array, relaxed: bool = False) -> None:
        self.cell, self.values, self.masses = cell, values, masses * AMU_IN_ELECTRON_MASSES
        self.sheet, self.relaxed = Vacuum.of(cell).sheet, relaxed
        self.multipoles = self._multipoles(_SHEET if self.sheet else _BULK)

    @property
    def stress(self) -> Array:
        plane = self.sheet.plane * (not self.relaxed) if self.sheet else np.eye(3)
        return plane @ self.values["stress"] @ plane

    def long_range(self, multipoles: Multipoles) -> LongRange:
        return SheetLongRange(self.sheet, multipoles) if self.sheet else LongRange(self.cell, multipoles)

    def with_martins_rule(self) -> Multipoles:
        """The quadrupoles' sum is that of the piezoelectric tensor, whose field stiffens sound in the bulk."""
        if self.sheet:
            return self.multipoles
        piezoelectric = self.values["piezoelectric_clamped"].swapaxes(0, 1) / ATOMIC_UNIT_IN["C/m^2"]
        total, raw = -self.cell.volume * (piezoelectric + piezoelectric.swapaxes(1, 2)), self.multipoles.quadrupoles
        return replace(self.multipoles, quadrupoles=raw + (total - raw.sum(axis=0)) / len(raw))

    def without_images(self, points: Array, matrices: Array) -> Array:
        """From the matrices of the cell to those of a sheet alone."""
        if not self.sheet:
            return matrices
        stacked, alone = (SheetLongRange(self.sheet, self.multipoles, images) for images in (True, False))
        return matrices - stacked.matrices(points) + alone.matrices(points)

    def slopes(self, mesh: QMesh, at_gamma: Array) -> Slopes:
        """Sums over atoms are taken from the response to strain, which converges faster with the k-mesh."""
        elastic = np.einsum("agbd->abgd", self.values["elastic_clamped"]) / ATOMIC_UNIT_IN["GPa"]
        elastic = (elastic + elastic.transpose(1, 0, 3, 2)) / 2
        carried = np.multiply.outer(np.eye(3), self.stress)
        slopes = Slopes(self._first_slopes(), self.cell.volume * ((elastic + elastic.swapaxes(2, 3)) / 2 + carried))
        if not self.sheet:
            return slopes
        slopes, group = slopes.less(self._slopes_of_images(mesh)), SpaceGroup.of(mesh.crystal)
        first = group.symmetrize(slopes.first @ self.sheet.plane, "axaxx")
        second = group.symmetrize(slopes.second, "xxxx")
        # A long flexural wave only turns the sheet, and that costs nothing but the work against its tension.
        atoms, forces = len(at_gamma), first.sum(axis=2).reshape(-1, 9)
        optical = np.kron(np.linalg.svd(np.ones((1, atoms)))[2][1:], np.eye(3))
        compliance = optical.T @ np.linalg.pinv(optical @ at_gamma.reshape(3 * atoms, -1) @ optical.T) @ optical
        relief = (forces.T @ compliance @ forces).reshape(3, 3, 3, 3).swapaxes(1, 2)
        turning, plane = (relief + relief.swapaxes(2, 3)) / 2 + self.cell.volume * carried, self.sheet.plane
        return Slopes(first, turning + np.einsum("ar,bs,rsgd->abgd", plane, plane, second - turning))

    def _multipoles(self, names: tuple[str, ...]) -> Multipoles:
        dielectric, charges, quadrupoles = (self.values[name] for name in names)
        return Multipoles(dielectric, neutral_charges(charges), quadrupoles)

    def _first_slopes(self) -> Array:
        """Φ¹, changed as little as makes Σ_κ′ Φ¹ the force on atom κ under a strain or a rotation."""
        first = self.values["force_constant_moment"]
        first = (first - first.transpose(2, 3, 0, 1, 4)) / 2
        turned = np.einsum("ab,kg->kabg", np.eye(3), self.values["forces"])
        wanted = self.values["internal_strain"] + (turned - turned.swapaxes(2, 3)) / 2
        missing = (wanted - wanted.mean(axis=0) - first.sum(axis=2)) / len(first)
        change = missing[:, :, None] - missing.mean(axis=0)[:, None] / 2 + np.zeros_like(first)
        return first + change - change.transpose(2, 3, 0, 1, 4)

    def _slopes_of_images(self, mesh: QMesh) -> Slopes:
        """What the long-wave tensors of the cell hold beyond those of the sheet."""
        assert self.sheet is not None
        stacked, alone = (SheetLongRange(self.sheet, self.multipoles, images) for images in (True, False))
        bulk, to_reduced = self._multipoles(_BULK), np.linalg.inv(mesh.crystal.reciprocal)

        def difference(q: Array) -> Array:
            field = bulk.field_matrices(q, self.cell.volume)
            return stacked.matrices(q @ to_reduced) - field - alone.without_field(q @ to_reduced)

        return Slopes.of(difference, mesh.axes)
