"""The results that a user can ask for: their units, their indices, and how each follows from the engine's tensors."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from functools import partial
from typing import Any

import numpy as np

from ..engine.arrays import Array
from ..engine.errors import InputError
from ..engine.plan import STRAIN, TENSORS
from ..engine.system.crystal import Crystal
from ..engine.system.vacuum import LEAST_VACUUM, Sheet, Vacuum
from .optics import rotatory_power
from .relaxed_ion import RelaxedIons
from .sheets import SheetTensors
from .sum_rules import martin_piezoelectric
from .units import ATOMIC_UNIT_IN, BOHR_IN_ANGSTROM


@dataclass(frozen=True)
class Property:
    """With no `formula`, the result is the engine's tensor of the same name.

    A formula takes `RelaxedIons`, or `SheetTensors` if the result is one that only a `sheet` has.
    """

    unit: str
    indices: str
    needs: tuple[str, ...] = ()
    formula: Callable[[Any], Array] | None = None
    sheet: bool = False


_PIEZOELECTRIC = "polarization, strain, strain"
_ELASTIC = "strain, strain, strain, strain"
_MOMENT = "atom, displacement, polarization, gradient; times the volume"
_FLEXOELECTRIC = "polarization, gradient, strain, strain; type II"
_MIXED_NEEDS = ("force_constants", "force_constant_moment", "polarization_moment")
_LATTICE_NEEDS = ("force_constants", "force_constant_moment", "born_charges", "flexoelectric_force_response")
_TOTAL_NEEDS = (*_MIXED_NEEDS, *_LATTICE_NEEDS, "flexoelectric_clamped")
_CLAMPED_VOLTAGE_NEEDS = ("flexoelectric_clamped", "dielectric")
_CHARGE_NEEDS = ("dielectric", "born_charges")
_CLAMPED_NEEDS = ("dielectric", "piezoelectric_clamped")
_RELAXED_NEEDS = (*_CLAMPED_NEEDS, "born_charges", "force_constants", "internal_strain")
_BENDING_NEEDS = (*_CLAMPED_NEEDS, "flexoelectric_clamped", "deformation_potential_vacuum", "field_potential_vacuum")


def _referred_to(edge: str) -> dict[str, Property]:
    clamped = f"deformation_potential_{edge}"
    relaxed = (clamped, f"displacement_potential_{edge}", "force_constants", "force_constant_moment")
    indices = "strain, strain; from the mean electrostatic potential"
    return {
        clamped: Property("eV", indices),
        f"{clamped}_relaxed": Property("eV", indices, relaxed, partial(RelaxedIons.deformation_potential, level=edge)),
        f"flexovoltage_clamped_{edge}": Property(
            "V",
            _FLEXOELECTRIC,
            (*_CLAMPED_VOLTAGE_NEEDS, clamped),
            partial(RelaxedIons.flexovoltage_clamped, edge=edge),
        ),
        f"flexovoltage_{edge}": Property(
            "V", _FLEXOELECTRIC, (*_TOTAL_NEEDS, "dielectric", *relaxed), partial(RelaxedIons.flexovoltage, edge=edge)
        ),
    }


def _of_sheet(
    unit: str, indices: str, needs: tuple[str, ...], method: Callable[..., Array], **options: bool
) -> Property:
    return Property(unit, indices, needs, partial(method, **options), sheet=True)


PROPERTIES: dict[str, Property] = {
    "total_energy": Property("Ha", ""),
    "forces": Property("Ha/bohr", "atom, force"),
    "stress": Property("Ha/bohr^3", "strain, strain"),
    "dielectric": Property("1", "polarization, field"),
    "dielectric_static": Property(
        "1", "polarization, field", ("dielectric", "born_charges", "force_constants"), RelaxedIons.dielectric_static
    ),
    "born_charges": Property("e", "atom, displacement, field"),
    "force_constants": Property("Ha/bohr^2", "atom, displacement, atom, displacement; at q = 0"),
    "phonon_frequencies": Property("cm^-1", "mode", ("force_constants",), RelaxedIons.phonon_frequencies),
    "internal_strain": Property("Ha/bohr", "atom, force, strain, strain"),
    "elastic_clamped": Property("GPa", _ELASTIC),
    "elastic_relaxed": Property(
        "GPa", _ELASTIC, ("elastic_clamped", "internal_strain", "force_constants"), RelaxedIons.elastic_relaxed
    ),
    "piezoelectric_clamped": Property("C/m^2", _PIEZOELECTRIC),
    "piezoelectric_martin": Property(
        "C/m^2",
        _PIEZOELECTRIC,
        ("quadrupoles",),
        lambda ions: martin_piezoelectric(ions.tensors["quadrupoles"], ions.volume),
    ),
    "piezoelectric_relaxed": Property(
        "C/m^2",
        _PIEZOELECTRIC,
        ("piezoelectric_clamped", "internal_strain", "born_charges", "force_constants"),
        RelaxedIons.piezoelectric_relaxed,
    ),
    "quadrupoles": Property("e bohr", "atom, displacement, gradient, gradient"),
    "polarization_moment": Property("e bohr", _MOMENT),
    "polarization_moment_magnetic": Property("e bohr", _MOMENT),
    "flexoelectric_clamped": Property("nC/m", _FLEXOELECTRIC),
    "flexoelectric_clamped_magnetic": Property("nC/m", _FLEXOELECTRIC),
    "flexoelectric_terms": Property("nC/m", f"term (T_elst, T1 to T5), {_FLEXOELECTRIC}"),
    "flexoelectric_mixed": Property("nC/m", _FLEXOELECTRIC, _MIXED_NEEDS, RelaxedIons.flexoelectric_mixed),
    "flexoelectric_lattice": Property("nC/m", _FLEXOELECTRIC, _LATTICE_NEEDS, RelaxedIons.flexoelectric_lattice),
    "flexoelectric_total": Property("nC/m", _FLEXOELECTRIC, _TOTAL_NEEDS, RelaxedIons.flexoelectric_total),
    "flexovoltage": Property("V", _FLEXOELECTRIC, (*_TOTAL_NEEDS, "dielectric"), RelaxedIons.flexovoltage),
    "flexovoltage_clamped": Property("V", _FLEXOELECTRIC, _CLAMPED_VOLTAGE_NEEDS, RelaxedIons.flexovoltage_clamped),
    **_referred_to("valence"),
    **_referred_to("conduction"),
    "force_constant_moment": Property("Ha/bohr", "atom, displacement, atom, displacement, gradient"),
    "flexoelectric_force_response": Property("Ha", "atom, force, gradient, strain, strain"),
    "optical_activity": Property("bohr", "polarization, field, gradient"),
    "rotatory_power": Property(
        "deg/(mm eV^2)",
        "propagation, propagation",
        ("optical_activity",),
        lambda ions: rotatory_power(ions.tensors["optical_activity"]),
    ),
    "polarizability_2d": _of_sheet("bohr", "polarization, field", ("dielectric",), SheetTensors.polarizability),
    "polarizability_2d_static": _of_sheet(
        "bohr", "polarization, field", (*_CHARGE_NEEDS, "force_constants"), SheetTensors.polarizability_static
    ),
    "born_charges_2d": _of_sheet("e", "atom, displacement, field", _CHARGE_NEEDS, SheetTensors.born_charges),
    "quadrupoles_2d": _of_sheet(
        "e bohr", "atom, displacement, gradient, gradient", (*_CHARGE_NEEDS, "quadrupoles"), SheetTensors.quadrupoles
    ),
    "phonon_frequencies_2d": _of_sheet(
        "cm^-1", "mode", (*_CHARGE_NEEDS, "force_constants"), SheetTensors.phonon_frequencies
    ),
    "elastic_2d_clamped": _of_sheet(
        "N/m", _ELASTIC, (*_CLAMPED_NEEDS, "elastic_clamped"), SheetTensors.elastic, relaxed=False
    ),
    "elastic_2d_relaxed": _of_sheet(
        "N/m", _ELASTIC, (*_RELAXED_NEEDS, "elastic_clamped"), SheetTensors.elastic, relaxed=True
    ),
    "piezoelectric_2d_clamped": _of_sheet(
        "nC/m", _PIEZOELECTRIC, _CLAMPED_NEEDS, SheetTensors.piezoelectric, relaxed=False
    ),
    "piezoelectric_2d_relaxed": _of_sheet(
        "nC/m", _PIEZOELECTRIC, _RELAXED_NEEDS, SheetTensors.piezoelectric, relaxed=True
    ),
    "deformation_potential_vacuum": Property("eV", "strain, strain; from the mean electrostatic potential", sheet=True),
    "flexovoltage_2d_clamped": _of_sheet(
        "nV m", "strain, strain: the curvature", _BENDING_NEEDS, SheetTensors.flexovoltage, relaxed=False
    ),
    "flexovoltage_2d_total": _of_sheet(
        "nV m",
        "strain, strain: the curvature",
        (*_BENDING_NEEDS, *_RELAXED_NEEDS, *_TOTAL_NEEDS, "displacement_potential_vacuum"),
        SheetTensors.flexovoltage,
        relaxed=True,
    ),
}

# What takes the place of a cell's result in the report of a sheet.
FOR_A_SHEET = {
    "dielectric": "polarizability_2d",
    "dielectric_static": "polarizability_2d_static",
    "born_charges": "born_charges_2d",
    "quadrupoles": "quadrupoles_2d",
    "phonon_frequencies": "phonon_frequencies_2d",
    "elastic_clamped": "elastic_2d_clamped",
    "elastic_relaxed": "elastic_2d_relaxed",
    "piezoelectric_clamped": "piezoelectric_2d_clamped",
    "piezoelectric_relaxed": "piezoelectric_2d_relaxed",
    "flexoelectric_clamped": "flexovoltage_2d_clamped",
    "flexovoltage_clamped": "flexovoltage_2d_clamped",
    "flexoelectric_total": "flexovoltage_2d_total",
    "flexovoltage": "flexovoltage_2d_total",
}


def engine_tensors(names: Iterable[str] | None = None) -> list[str]:
    """What the engine must compute for these results; None stands for all."""
    tensors: list[str] = []
    for name in PROPERTIES if names is None else names:
        if name not in PROPERTIES:
            close = get_close_matches(str(name), PROPERTIES, n=1)
            hint = f"did you mean {close[0]}? Choose" if close else "choose"
            raise InputError(f"unknown property {name!r}: {hint} from {', '.join(PROPERTIES)}")
        tensors += PROPERTIES[name].needs or [name]
    return list(dict.fromkeys(tensors))


def feels_strain(names: Iterable[str] | None) -> bool:
    """Whether one of these results needs the stress or the response to strain, which the cutoff affects most."""
    tensors = engine_tensors(names)
    return "stress" in tensors or any(STRAIN in TENSORS[name][1] for name in tensors)


def require_applicable(names: Iterable[str] | None, crystal: Crystal) -> None:
    """Refuses a sheet's results for anything but a sheet."""
    wanted = [name for name in names or () if name in PROPERTIES and PROPERTIES[name].sheet]
    if wanted and not Vacuum.of(crystal).sheet:
        raise InputError(
            f"only a sheet has {', '.join(wanted)}, and this structure is none: a sheet is one layer with at least "
            f"{LEAST_VACUUM * BOHR_IN_ANGSTROM:.0f} Å of vacuum between it and its images, in one direction only"
        )


def evaluate_properties(
    tensors: Mapping[str, Array], volume: float, masses: Array, sheet: Sheet | None = None
) -> dict[str, Array]:
    """Every result that the engine's `tensors` allow, in its own unit."""
    cell = RelaxedIons(tensors, volume, masses)
    sources: dict[bool, Any] = {False: cell} | ({True: SheetTensors(cell, sheet)} if sheet else {})
    return {
        name: np.asarray(entry.formula(sources[entry.sheet]) if entry.formula else tensors[name])
        * ATOMIC_UNIT_IN[entry.unit]
        for name, entry in PROPERTIES.items()
        if entry.sheet in sources and set(engine_tensors([name])) <= tensors.keys()
    }
