"""The response to a strain gradient: the flexoelectric tensors, and the voltages of the band edges."""

from functools import partial
from operator import itemgetter

from .polar import BORN_CHARGES, DIELECTRIC, FORCE_CONSTANTS, POLARIZATION_MOMENT
from .record import Property, Scalar, Table, largest, mean_diagonal
from .relaxed_ion import RelaxedIons

FROM_THE_MEAN = "strain, strain; from the mean electrostatic potential"
_INDICES = "polarization, gradient, strain, strain; type II"
_COEFFICIENTS = {"L": ("xx,xx", (0, 0, 0, 0)), "T": ("xx,yy", (0, 0, 1, 1)), "S": ("xy,xy", (0, 1, 0, 1))}
_TENSOR = Table(
    "Flexoelectric tensor, type II (nC/m; polarization and gradient, strain)",
    "flexoelectric",
    "These depend on the pseudopotentials, and the lattice term on the masses. To compare crystals, take the "
    "flexovoltage of a bent plate.",
)
_VOLTAGES = Table("Flexovoltage, type II, of the valence (VB) and conduction (CB) band edges (V)", "flexoelectric")
_SHIFTS = Table("Deformation potentials of the band edges (eV; from the mean electrostatic potential)", "symmetric")


def _coefficients(name: str, meaning: str, letters: str) -> tuple[Scalar, ...]:
    chosen = {letter: _COEFFICIENTS[letter] for letter in letters}
    return tuple(Scalar(name.format(x), f"{meaning}, {label}", itemgetter(at)) for x, (label, at) in chosen.items())


# fmt: off
CLAMPED = Property(
    "flexoelectric_clamped", "nC/m", "xxxx", _INDICES, "μ of the electrons alone",
    table=_TENSOR, heading="clamped-ion", scalars=_coefficients("mu_{}", "clamped-ion μ", "LTS"),
)
TERMS = Property(
    "flexoelectric_terms", "nC/m", "nxxxx", f"term (T_elst, T1 to T5), {_INDICES}", "they sum to the clamped-ion μ"
)
MAGNETIC = Property(
    "flexoelectric_clamped_magnetic", "nC/m", "xxxx", _INDICES, "the orbital response to a magnetic field, kept apart"
)
CONSTANT_MOMENT = Property(
    "force_constant_moment", "Ha/bohr", "kxkxx", "atom, displacement, atom, displacement, gradient",
    "Φ¹ in Φ(q) = Φ − i q·Φ¹",
)
FORCE_RESPONSE = Property(
    "flexoelectric_force_response", "Ha", "kxxxx", "atom, force, gradient, strain, strain", "with clamped ions"
)
MIXED = Property(
    "flexoelectric_mixed", "nC/m", "xxxx", _INDICES, "from the displacements that a uniform strain brings",
    needs=(FORCE_CONSTANTS, CONSTANT_MOMENT, POLARIZATION_MOMENT), formula=RelaxedIons.flexoelectric_mixed,
    table=_TENSOR, heading="mixed",
)
LATTICE = Property(
    "flexoelectric_lattice", "nC/m", "xxxx", _INDICES, "from those that the gradient brings; depends on the masses",
    needs=(FORCE_CONSTANTS, CONSTANT_MOMENT, BORN_CHARGES, FORCE_RESPONSE), formula=RelaxedIons.flexoelectric_lattice,
    table=_TENSOR, heading="lattice",
)
TOTAL = Property(
    "flexoelectric_total", "nC/m", "xxxx", _INDICES, "clamped + mixed + lattice",
    needs=(CLAMPED, MIXED, LATTICE), formula=RelaxedIons.flexoelectric_total,
    table=_TENSOR, heading="total", scalars=_coefficients("mu_{}_total", "total μ", "LTS"),
)
VOLTAGE = Property(
    "flexovoltage", "V", "xxxx", _INDICES, "the total over ε₀ times the static ε",
    needs=(TOTAL, DIELECTRIC), formula=RelaxedIons.flexovoltage, table=_TENSOR, heading="voltage (V)",
    scalars=(
        *_coefficients("phi_{}", "flexovoltage of any level", "S"),
        Scalar("largest_flexovoltage", "largest flexovoltage", largest),
    ),
)
VOLTAGE_CLAMPED = Property(
    "flexovoltage_clamped", "V", "xxxx", _INDICES, "the clamped-ion μ over ε₀ times the electronic ε",
    needs=(CLAMPED, DIELECTRIC), formula=RelaxedIons.flexovoltage_clamped,
)


def _referred_to(edge: str, short: str) -> tuple[Property, Property, Property, Property]:
    name = f"deformation_potential_{edge}"
    shift = Property(
        name, "eV", "xx", FROM_THE_MEAN, f"∂E/∂η of the {edge} band's edge", table=_SHIFTS, heading=f"{short} clamped",
        scalars=(Scalar(name, f"deformation potential of the {edge} band, mean", mean_diagonal),),
    )
    relaxed = Property(
        f"{name}_relaxed", "eV", "xx", FROM_THE_MEAN, "the same with relaxed ions",
        needs=(shift, f"displacement_potential_{edge}", FORCE_CONSTANTS, CONSTANT_MOMENT),
        formula=partial(RelaxedIons.deformation_potential, level=edge), table=_SHIFTS, heading=f"{short} relaxed",
    )
    return shift, relaxed, Property(
        f"flexovoltage_clamped_{edge}", "V", "xxxx", _INDICES, "`flexovoltage_clamped`, referred to that edge",
        needs=(VOLTAGE_CLAMPED, shift), formula=partial(RelaxedIons.flexovoltage_clamped, edge=edge),
        table=_VOLTAGES, heading=f"{short} clamped",
        scalars=_coefficients(f"phi_{{}}_clamped_{edge}", f"clamped-ion flexovoltage of the {edge} band", "LT"),
    ), Property(
        f"flexovoltage_{edge}", "V", "xxxx", _INDICES, "`flexovoltage`, referred to that edge",
        needs=(VOLTAGE, relaxed), formula=partial(RelaxedIons.flexovoltage, edge=edge),
        table=_VOLTAGES, heading=f"{short} relaxed",
        scalars=(
            *_coefficients(f"phi_{{}}_{edge}", f"flexovoltage of the {edge} band", "LT"),
            Scalar(f"largest_flexovoltage_{edge}", f"largest flexovoltage of the {edge} band", largest),
        ),
    )


VALENCE_SHIFT_CLAMPED, VALENCE_SHIFT, VALENCE_VOLTAGE_CLAMPED, VALENCE_VOLTAGE = _referred_to("valence", "VB")
CONDUCTION_SHIFT_CLAMPED, CONDUCTION_SHIFT, CONDUCTION_VOLTAGE_CLAMPED, CONDUCTION_VOLTAGE = _referred_to(
    "conduction", "CB"
)
