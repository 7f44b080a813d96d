"""The tensors of an isolated sheet, from those of the cell that holds it.

An isolated sheet has no displacement field D along its normal, where the cell has no electric field, and its tensors
are per area (Royo and Stengel, Phys. Rev. X 11, 041027, Appendix B). With z the normal, a and b in the plane, L the
cell's height and s_a = ε_az/ε_zz, a polarization P of the cell becomes

    P̂_z = P_z/ε_zz        P̂_a = P_a − s_a P_z

All is written with projectors, so the sheet may face any way.
"""

from functools import partial
from operator import itemgetter

import numpy as np

from ..engine.arrays import Array
from ..engine.system.vacuum import Sheet
from . import elastic, flexoelectric, polar
from .components import in_axes
from .record import Property, Scalar, Table, largest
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
        found = in_axes(centred - across * dielectric, self._open_circuit(dielectric), 2) + across * np.eye(3)
        if "field_quadrupole" not in self._tensors:  # stored by an earlier release
            return found
        # Without a mirror plane, the fields of the images leave two more terms.
        charges, level = self.born_charges(), self._tensors["field_potential_vacuum"] @ n
        bowed = np.multiply.outer(charges @ self._plane, n) * level / (n @ dielectric @ n)
        induced = 4 * np.pi / self._cell.volume * np.multiply.outer(charges @ n, self._tensors["field_quadrupole"])
        return found - bowed - bowed.swapaxes(2, 3) - induced

    def phonon_frequencies(self) -> Array:
        """At Γ, where a mode along the normal carries its own field."""
        return frequencies_with_field(self._cell, self._normal)

    def piezoelectric(self, relaxed: bool) -> Array:
        dielectric, piezoelectric = self._coupled(relaxed)
        return self._height * in_axes(np.tensordot(self._open_circuit(dielectric), piezoelectric, 1), self._plane, 2)

    def elastic(self, relaxed: bool) -> Array:
        dielectric, piezoelectric = self._coupled(relaxed)
        across = np.tensordot(self._normal, piezoelectric, 1)
        stiffness = self._cell.elastic_relaxed() if relaxed else self._tensors["elastic_clamped"]
        stiffness = stiffness + self._field_per_polarization(dielectric) * np.multiply.outer(across, across)
        return self._height * in_axes(stiffness, self._plane, 4)

    def flexovoltage(self, relaxed: bool) -> Array:
        """The step of voltage across the sheet per curvature: the flexovoltage of the cell, referred to the vacuum.

        The strain is ξ_ab times the height above the atoms' mean (Springolo, Royo and Stengel, PRL 127, 216801).
        """
        (dielectric, piezoelectric), cell, n = self._coupled(relaxed), self._cell, self._normal
        mu = cell.flexoelectric_total() if relaxed else self._tensors["flexoelectric_clamped"]
        by_strain, by_field = self._tensors["deformation_potential_vacuum"], self._tensors["field_potential_vacuum"]
        if relaxed:
            by_strain = cell.deformation_potential("vacuum")
            by_field = by_field + np.tensordot(
                self._tensors["displacement_potential_vacuum"], cell.field_displacements, 2
            )
        # Where strain polarizes the sheet along its normal, the open circuit has a field, which moves the level too.
        polarization = np.einsum("a,g,agbd->bd", n, n, mu) + by_field @ n * np.tensordot(n, piezoelectric, 1)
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


def _mean_in_plane(tensor: Array) -> float:
    return float(tensor[0, 0] + tensor[1, 1]) / 2


_of_a_sheet = partial(Property, sheet=True)
_POLARIZABILITY = Table("2D polarizability (bohr)", "symmetric")
_ELASTIC = Table("2D elastic constants (N/m)", "elastic")
_PIEZOELECTRIC = Table("2D piezoelectric constants (nC/m)", "piezoelectric")
_BENDING = Table("Flexovoltage of bending (nV m; voltage across the sheet per curvature)", "curvature")
_CHARGES = (polar.DIELECTRIC, polar.BORN_CHARGES)
_CURVATURE = "strain, strain: the curvature"

# fmt: off
POLARIZABILITY = _of_a_sheet(
    "polarizability_2d", "bohr", "xx", "polarization, field", "α of the electrons alone",
    needs=(polar.DIELECTRIC,), formula=SheetTensors.polarizability, replaces=(polar.DIELECTRIC,),
    table=_POLARIZABILITY, heading="electronic",
    scalars=(
        Scalar("alpha_2d", "polarizability, mean in the plane", _mean_in_plane, summary=True),
        Scalar("alpha_2d_normal", "polarizability along the normal", itemgetter((2, 2)), summary=True),
    ),
)
POLARIZABILITY_STATIC = _of_a_sheet(
    "polarizability_2d_static", "bohr", "xx", "polarization, field", "α with the ions free",
    needs=(polar.DIELECTRIC_STATIC,), formula=SheetTensors.polarizability_static, replaces=(polar.DIELECTRIC_STATIC,),
    table=_POLARIZABILITY, heading="static",
)
BORN_CHARGES = _of_a_sheet(
    "born_charges_2d", "e", "kxx", "atom, displacement, field", "Z* in open circuit along the normal",
    needs=_CHARGES, formula=SheetTensors.born_charges, replaces=(polar.BORN_CHARGES,),
    table=Table("2D Born charges (e; displacement, field)", "matrix"),
    scalars=(Scalar("largest_born_charge_2d", "largest 2D Born charge", largest),),
)
QUADRUPOLES = _of_a_sheet(
    "quadrupoles_2d", "e bohr", "kxxx", "atom, displacement, gradient, gradient", "about the atoms' mean height",
    needs=(*_CHARGES, polar.QUADRUPOLES), formula=SheetTensors.quadrupoles, replaces=(polar.QUADRUPOLES,),
    table=Table("2D dynamical quadrupoles (e bohr; displacement, gradients)", "piezoelectric"),
    scalars=(Scalar("largest_quadrupole_2d", "largest 2D quadrupole", largest, summary=True),),
)
PHONON_FREQUENCIES = _of_a_sheet(
    "phonon_frequencies_2d", "cm^-1", "n", "mode", "at Γ, where a mode along the normal carries its own field",
    needs=(polar.DIELECTRIC_STATIC,), formula=SheetTensors.phonon_frequencies, replaces=(polar.PHONON_FREQUENCIES,),
    table=Table("Optical phonons at Γ, of the isolated sheet (cm^-1)", "modes"),
    scalars=polar.PHONON_FREQUENCIES.scalars,
)
PIEZOELECTRIC_CLAMPED = _of_a_sheet(
    "piezoelectric_2d_clamped", "nC/m", "xxx", elastic.PIEZOELECTRIC_INDICES, "for strains in the plane",
    needs=(polar.DIELECTRIC, elastic.PIEZOELECTRIC_CLAMPED), formula=partial(SheetTensors.piezoelectric, relaxed=False),
    replaces=(elastic.PIEZOELECTRIC_CLAMPED,), table=_PIEZOELECTRIC, heading="clamped-ion",
)
PIEZOELECTRIC_RELAXED = _of_a_sheet(
    "piezoelectric_2d_relaxed", "nC/m", "xxx", elastic.PIEZOELECTRIC_INDICES, "the same with relaxed ions",
    needs=(polar.DIELECTRIC, elastic.PIEZOELECTRIC_RELAXED), formula=partial(SheetTensors.piezoelectric, relaxed=True),
    replaces=(elastic.PIEZOELECTRIC_RELAXED,), table=_PIEZOELECTRIC, heading="relaxed-ion",
    scalars=(Scalar("largest_piezoelectric_2d", "largest 2D piezoelectric constant", largest, summary=True),),
)
ELASTIC_CLAMPED = _of_a_sheet(
    "elastic_2d_clamped", "N/m", "xxxx", elastic.ELASTIC_INDICES, "for strains in the plane",
    needs=(PIEZOELECTRIC_CLAMPED, elastic.ELASTIC_CLAMPED), formula=partial(SheetTensors.elastic, relaxed=False),
    replaces=(elastic.ELASTIC_CLAMPED,), table=_ELASTIC, heading="clamped-ion",
)
ELASTIC_RELAXED = _of_a_sheet(
    "elastic_2d_relaxed", "N/m", "xxxx", elastic.ELASTIC_INDICES, "the same with relaxed ions",
    needs=(PIEZOELECTRIC_RELAXED, elastic.ELASTIC_CLAMPED), formula=partial(SheetTensors.elastic, relaxed=True),
    replaces=(elastic.ELASTIC_RELAXED,), table=_ELASTIC, heading="relaxed-ion",
    scalars=(Scalar("modulus_2d", "modulus for a change of area", lambda c: np.einsum("aabb", c) / 4, summary=True),),
)
VACUUM_SHIFT = _of_a_sheet(
    "deformation_potential_vacuum", "eV", "xx", flexoelectric.FROM_THE_MEAN, "∂E/∂η of the vacuum level"
)
VOLTAGE_CLAMPED = _of_a_sheet(
    "flexovoltage_2d_clamped", "nV m", "xx", _CURVATURE, "the step of voltage across a bent sheet",
    needs=(PIEZOELECTRIC_CLAMPED, flexoelectric.CLAMPED, VACUUM_SHIFT, "field_potential_vacuum"),
    formula=partial(SheetTensors.flexovoltage, relaxed=False),
    replaces=(flexoelectric.CLAMPED, flexoelectric.VOLTAGE_CLAMPED), table=_BENDING, heading="clamped-ion",
    scalars=(Scalar("phi_2d_clamped", "bent sheet: clamped-ion flexovoltage, mean", _mean_in_plane),),
)
VOLTAGE = _of_a_sheet(
    "flexovoltage_2d_total", "nV m", "xx", _CURVATURE, "the same with relaxed ions",
    needs=(VOLTAGE_CLAMPED, PIEZOELECTRIC_RELAXED, flexoelectric.TOTAL, "displacement_potential_vacuum"),
    formula=partial(SheetTensors.flexovoltage, relaxed=True),
    replaces=(flexoelectric.TOTAL, flexoelectric.VOLTAGE), table=_BENDING, heading="total",
    scalars=(Scalar("phi_2d_total", "bent sheet: flexovoltage, mean", _mean_in_plane, summary=True),),
)
