"""Energy, forces and stress, and the response to a uniform strain: the elastic and piezoelectric tensors."""

import numpy as np

from .polar import BORN_CHARGES, FORCE_CONSTANTS, QUADRUPOLES
from .record import Property, Scalar, Table, largest
from .relaxed_ion import RelaxedIons
from .sum_rules import martin_piezoelectric

ELASTIC_INDICES, PIEZOELECTRIC_INDICES = "strain, strain, strain, strain", "polarization, strain, strain"
_ELASTIC = Table("Elastic constants (GPa)", "elastic")
_PIEZOELECTRIC = Table("Piezoelectric constants (C/m^2)", "piezoelectric")

# fmt: off
TOTAL_ENERGY = Property("total_energy", "Ha", "", "", "of the computed cell")
FORCES = Property("forces", "Ha/bohr", "kx", "atom, force", "−∂E/∂τ")
STRESS = Property("stress", "Ha/bohr^3", "xx", "strain, strain", "(1/Ω) ∂E/∂η")
INTERNAL_STRAIN = Property("internal_strain", "Ha/bohr", "kxxx", "atom, force, strain, strain", "∂F/∂η")
ELASTIC_CLAMPED = Property(
    "elastic_clamped", "GPa", "xxxx", ELASTIC_INDICES, "(1/Ω) ∂²E/∂η∂η in the Lagrangian strain, at zero field",
    table=_ELASTIC, heading="clamped-ion",
)
ELASTIC_RELAXED = Property(
    "elastic_relaxed", "GPa", "xxxx", ELASTIC_INDICES, "the same with relaxed ions",
    needs=(ELASTIC_CLAMPED, INTERNAL_STRAIN, FORCE_CONSTANTS), formula=RelaxedIons.elastic_relaxed,
    table=_ELASTIC, heading="relaxed-ion",
    scalars=(Scalar("bulk_modulus", "bulk modulus, Voigt's mean", lambda c: np.einsum("aabb", c) / 9, summary=True),),
)
PIEZOELECTRIC_CLAMPED = Property(
    "piezoelectric_clamped", "C/m^2", "xxx", PIEZOELECTRIC_INDICES, "the proper tensor",
    table=_PIEZOELECTRIC, heading="clamped-ion",
    scalars=(Scalar("largest_piezoelectric_clamped", "largest piezoelectric constant, clamped ions", largest),),
)
PIEZOELECTRIC_MARTIN = Property(
    "piezoelectric_martin", "C/m^2", "xxx", PIEZOELECTRIC_INDICES, "the same from the sum of the quadrupoles",
    needs=(QUADRUPOLES,), formula=lambda ions: martin_piezoelectric(ions.tensors["quadrupoles"], ions.volume),
    table=_PIEZOELECTRIC, heading="by Martin",
)
PIEZOELECTRIC_RELAXED = Property(
    "piezoelectric_relaxed", "C/m^2", "xxx", PIEZOELECTRIC_INDICES, "the same with relaxed ions",
    needs=(PIEZOELECTRIC_CLAMPED, INTERNAL_STRAIN, BORN_CHARGES, FORCE_CONSTANTS),
    formula=RelaxedIons.piezoelectric_relaxed, table=_PIEZOELECTRIC, heading="relaxed-ion",
    scalars=(Scalar("largest_piezoelectric_relaxed", "largest piezoelectric constant", largest, summary=True),),
)
