"""How charge answers a field or a displacement: permittivity, Born charges, quadrupoles and optical activity."""

import numpy as np

from ..engine.arrays import Array
from .record import Property, Scalar, Table, largest, lowest_optical, mean_diagonal
from .relaxed_ion import RelaxedIons
from .units import SPEED_OF_LIGHT


def rotatory_power(optical_activity: Array) -> Array:
    """ρ/ω² as a symmetric tensor, from η[α, β, γ] in ε_αβ(q) = ε_αβ + i q_γ η_αβγ.

    Light along an optic axis n has its plane of polarization turned by n·ρ·n per length, clockwise for an observer who
    faces the source (dextrorotation). Along z the left-circular wave (1, i) exp(iqz − iωt) has n² = ε − q η_xyz and
    the right-circular one ε + q η_xyz, so that ρ = ω (n_left − n_right)/2c = −ω² η_xyz/2c².
    """
    antisymmetric = (optical_activity - optical_activity.swapaxes(0, 1)) / 2
    gyration = np.array([antisymmetric[1, 2], antisymmetric[2, 0], antisymmetric[0, 1]])
    return -(gyration + gyration.T) / (4 * SPEED_OF_LIGHT**2)


_DIELECTRIC = Table("Dielectric tensor", "symmetric")
_MOMENT = "atom, displacement, polarization, gradient; times the volume"

# fmt: off
DIELECTRIC = Property(
    "dielectric", "1", "xx", "polarization, field", "ε of the electrons alone",
    table=_DIELECTRIC, heading="electronic",
    scalars=(Scalar("epsilon", "electronic permittivity, mean", mean_diagonal, summary=True),),
)
BORN_CHARGES = Property(
    "born_charges", "e", "kxx", "atom, displacement, field", "Z*",
    table=Table("Born charges (e; displacement, field)", "matrix"),
    scalars=(Scalar("largest_born_charge", "largest Born charge", largest),),
)
FORCE_CONSTANTS = Property(
    "force_constants", "Ha/bohr^2", "kxkx", "atom, displacement, atom, displacement; at q = 0", "Φ"
)
DIELECTRIC_STATIC = Property(
    "dielectric_static", "1", "xx", "polarization, field", "ε with the ions free in a fixed cell",
    needs=(DIELECTRIC, BORN_CHARGES, FORCE_CONSTANTS), formula=RelaxedIons.dielectric_static,
    table=_DIELECTRIC, heading="static",
    scalars=(Scalar("epsilon_static", "static permittivity, mean", mean_diagonal, summary=True),),
)
QUADRUPOLES = Property(
    "quadrupoles", "e bohr", "kxxx", "atom, displacement, gradient, gradient", "dynamical quadrupoles Q",
    table=Table("Dynamical quadrupoles (e bohr; displacement, gradients)", "piezoelectric"),
    scalars=(Scalar("largest_quadrupole", "largest quadrupole", largest, summary=True),),
)
POLARIZATION_MOMENT = Property("polarization_moment", "e bohr", "kxxx", _MOMENT, "its symmetric part is Q/2")
PHONON_FREQUENCIES = Property(
    "phonon_frequencies", "cm^-1", "n", "mode",
    "at Γ with no macroscopic field: three zeros, then ascending; negative if unstable",
    needs=(FORCE_CONSTANTS,), formula=RelaxedIons.phonon_frequencies,
    table=Table("Optical phonons at Γ, no macroscopic field (cm^-1)", "modes"),
    scalars=(Scalar("lowest_phonon", "lowest optical phonon at Γ", lowest_optical, summary=True),),
)
OPTICAL_ACTIVITY = Property(
    "optical_activity", "bohr", "xxx", "polarization, field, gradient", "η in ε(q) = ε + i q·η",
    table=Table("Optical activity (bohr)", "gyrotropic"),
)
ROTATORY_POWER = Property(
    "rotatory_power", "deg/(mm eV^2)", "xx", "propagation, propagation", "ρ, see below",
    needs=(OPTICAL_ACTIVITY,), formula=lambda ions: rotatory_power(ions.tensors["optical_activity"]), axial=True,
    table=Table("Rotatory power (deg/(mm eV^2); along an optic axis, positive is dextrorotatory)", "axial"),
    scalars=(Scalar("largest_rotatory_power", "largest rotatory power", largest),),
)
MAGNETIC_MOMENT = Property(
    "polarization_moment_magnetic", "e bohr", "kxxx", _MOMENT, "the orbital response to a magnetic field, kept apart"
)
