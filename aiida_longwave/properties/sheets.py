"""The tensors of an isolated sheet, from those of the cell that holds it.

An isolated sheet has no displacement field D along its normal, where the cell has no electric field, and its tensors
are per area (Royo and Stengel, Phys. Rev. X 11, 041027, Appendix B). With z the normal, a and b in the plane, L the
cell's height and s_a = ε_az/ε_zz, a polarization P of the cell becomes

    P̂_z = P_z/ε_zz        P̂_a = P_a − s_a P_z

All is written with projectors, so the sheet may face any way.
"""

import numpy as np

from ..engine.arrays import Array
from ..engine.system.vacuum import Sheet
from .components import in_axes
from .relaxed_ion import RelaxedIons, frequencies_with_field


class SheetTensors:
    """Each public method is one result, in atomic units and the Cartesian axes of the cell."""

    def __init__(self, cell: RelaxedIons, sheet: Sheet) -> None:
        self._cell, self._tensors = cell, cell.tensors
        self._normal, self._plane, self._height, self._heights = sheet.normal, sheet.plane, sheet.height, sheet.heights

    def polarizability(self) -> Array:
        return self._polarizability(self._tensors["dielectric"])

    def polarizability_static(self) -> Array:
        return self._polarizability(self._cell.dielectric_static())

    def born_charges(self) -> Array:
        return self._tensors["born_charges"] @ self._open_circuit(self._tensors["dielectric"]).T

    def quadrupoles(self) -> Array:
        """About the atoms' mean height. A multiple of ε is a shift of the potential, which is taken from the vacuum."""
        dielectric, n = self._tensors["dielectric"], self._normal
        moved = np.einsum("k,kbg,d->kbgd", self._heights, self._tensors["born_charges"], n)
        centred = self._tensors["quadrupoles"] + moved + moved.swapaxes(2, 3)
        across = (centred @ n @ n / (n @ dielectric @ n))[..., None, None]
        return in_axes(centred - across * dielectric, self._open_circuit(dielectric), 2) + across * np.eye(3)

    def phonon_frequencies(self) -> Array:
        """At Γ, where a mode along the normal carries its own field."""
        return frequencies_with_field(self._cell, self._normal)

    def piezoelectric(self, relaxed: bool) -> Array:
        dielectric, piezoelectric = self._coupled(relaxed)
        return self._height * in_axes(np.tensordot(self._open_circuit(dielectric), piezoelectric, 1), self._plane, 2)

    def elastic(self, relaxed: bool) -> Array:
        dielectric, piezoelectric = self._coupled(relaxed)
        across = np.tensordot(self._normal, piezoelectric, 1)
        elastic = self._cell.elastic_relaxed() if relaxed else self._tensors["elastic_clamped"]
        elastic = elastic + self._field_per_polarization(dielectric) * np.multiply.outer(across, across)
        return self._height * in_axes(elastic, self._plane, 4)

    def flexovoltage(self, relaxed: bool) -> Array:
        """The step of voltage across the sheet per curvature: the flexovoltage of the cell, referred to the vacuum.

        The strain is ξ_ab times the height above the atoms' mean (Springolo, Royo and Stengel, PRL 127, 216801).
        """
        (dielectric, piezoelectric), cell, n = self._coupled(relaxed), self._cell, self._normal
        flexoelectric = cell.flexoelectric_total() if relaxed else self._tensors["flexoelectric_clamped"]
        by_strain, by_field = self._tensors["deformation_potential_vacuum"], self._tensors["field_potential_vacuum"]
        if relaxed:
            by_strain = cell.deformation_potential("vacuum")
            by_field = by_field + np.tensordot(
                self._tensors["displacement_potential_vacuum"], cell.field_displacements, 2
            )
        # Where strain polarizes the sheet along its normal, the open circuit has a field, which moves the level too.
        polarization = np.einsum("a,g,agbd->bd", n, n, flexoelectric) + by_field @ n * np.tensordot(n, piezoelectric, 1)
        voltage = self._field_per_polarization(dielectric) * polarization - by_strain
        return self._height * in_axes(voltage, self._plane, 2)

    def _coupled(self, relaxed: bool) -> tuple[Array, Array]:
        if relaxed:
            return self._cell.dielectric_static(), self._cell.piezoelectric_relaxed()
        return self._tensors["dielectric"], self._tensors["piezoelectric_clamped"]

    def _field_per_polarization(self, dielectric: Array) -> float:
        return 4 * np.pi / float(self._normal @ dielectric @ self._normal)

    def _open_circuit(self, dielectric: Array) -> Array:
        """The matrix that takes P to P̂."""
        n = self._normal
        return np.eye(3) - np.outer(dielectric @ n - n, n) / (n @ dielectric @ n)

    def _polarizability(self, dielectric: Array) -> Array:
        return self._height / (4 * np.pi) * self._open_circuit(dielectric) @ (dielectric - np.eye(3))
