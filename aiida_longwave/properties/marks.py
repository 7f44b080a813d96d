"""When a result needs care, and why. `values` are results in their public units."""

from collections.abc import Iterable, Mapping

import numpy as np

from ..engine.arrays import Array
from ..engine.pseudo import Pseudopotential, suggested_cutoffs
from ..engine.pseudo.elements import SYMBOLS
from ..engine.system.crystal import Crystal
from ..engine.system.symmetry import SpaceGroup
from ..engine.system.vacuum import ENOUGH_VACUUM, Sheet, Vacuum
from .catalogue import PROPERTIES, engine_tensors
from .components import independent_components
from .pulay import NOISE, Pulay
from .relaxation import relaxable_stress
from .units import ATOMIC_UNIT_IN, BOHR_IN_ANGSTROM

# Residuals beyond which the k-mesh is called coarse. At this excess charge, the quadrupole of Si is a few percent off.
EXCESS_CHARGE_PER_ATOM = 0.01  # e
MARTIN_RESIDUAL = 0.02
MARTIN_DIFFERENCE = 0.005  # C/m²; a weak piezoelectric has a large relative residual on any mesh
ELASTIC_RESIDUAL = 0.03

_ELASTIC_ERROR = 0.02  # relative; beyond it the cutoff is called low
_USUAL_STIFFNESS = 100.0  # GPa, where the elastic tensor was not computed

# Beyond these the structure is not at equilibrium.
LARGEST_FORCE = 2e-4  # Ha/bohr
LARGEST_STRESS = 0.5  # GPa
UNSTABLE_FREQUENCY = -1.0  # cm⁻¹

# From these elements on, spin-orbit coupling can change a gap below this many eV by some percent.
_HEAVY = {"Ga": 1.5, "In": 3.0, "Hf": 5.0}

LARGEST_STEP = 0.02  # V across a sheet, beyond which it has a dipole

MARKS = (
    *("coarse_kmesh", "low_cutoff", "unconverged", "unstable", "piezoelectric", "residual_force", "residual_stress"),
    *("cell_dependent", "loose_layer", "thin_vacuum", "sheet_dipole", "asymmetric_sheet"),
    *("sound_mismatch", "no_spin_orbit", "no_zeeman"),
)

_TOTAL = {"flexoelectric_mixed", "flexoelectric_lattice", "flexoelectric_total", "flexovoltage"}
_TOTAL |= {"flexovoltage_valence", "flexovoltage_conduction", "flexovoltage_2d_total"}
_RELAXED = {name for name in PROPERTIES if name != "force_constants" and "force_constants" in engine_tensors([name])}
_CONCERNS = {"unstable": _RELAXED, "piezoelectric": _TOTAL, "residual_force": _TOTAL, "residual_stress": _TOTAL}
_CONCERNS["no_zeeman"] = {"optical_activity", "rotatory_power", *(name for name in PROPERTIES if "magnetic" in name)}


def concerns(mark: str, properties: Iterable[str] | None) -> bool:
    """Whether someone who asked for these results needs the mark's warning. None stands for all."""
    return properties is None or mark not in _CONCERNS or not _CONCERNS[mark].isdisjoint(properties)


def broken_sum_rules(values: Mapping[str, Array], residuals: Mapping[str, float], atoms: int) -> list[str]:
    """In words, each residual which shows that the k-mesh is too coarse."""
    broken = []
    if residuals.get("charge_neutrality", 0) > EXCESS_CHARGE_PER_ATOM * atoms:
        verb = "sum" if "born_charges" in values else "would sum"
        broken.append(f"the Born charges {verb} to {residuals['charge_neutrality']:.2f} e")
    martin = residuals.get("martin", 0)
    if martin > MARTIN_RESIDUAL and martin * abs(values["piezoelectric_clamped"]).max() > MARTIN_DIFFERENCE:
        broken.append(f"Martin's rule is off by {martin:.1%}")
    if residuals.get("elastic", 0) > ELASTIC_RESIDUAL:
        broken.append(f"the elastic sum rule is off by {residuals['elastic']:.1%}")
    return broken


def is_unstable(values: Mapping[str, Array]) -> bool:
    return _lowest_phonon(values) < UNSTABLE_FREQUENCY


def _lowest_phonon(values: Mapping[str, Array]) -> float:
    return float(np.min(values.get("phonon_frequencies_2d", values.get("phonon_frequencies", 0.0))))


def mesh_marks(values: Mapping[str, Array], residuals: Mapping[str, float], atoms: int) -> dict[str, str]:
    """For a mesh that no pilots have measured."""
    if not (broken := broken_sum_rules(values, residuals, atoms)):
        return {}
    return {
        "coarse_kmesh": f"The k-mesh is too coarse: {'; '.join(broken)}. These residuals vanish on a dense mesh. "
        "Raise --kmesh, or leave it to the protocol."
    }


def cutoff_marks(
    values: Mapping[str, Array], crystal: Crystal, pseudos: Mapping[str, Pseudopotential], ecut: float, strained: bool
) -> dict[str, str]:
    """For a cutoff that no pilots have measured. `strained` tells whether the wanted results feel strain."""
    pulay, advice = Pulay(crystal, pseudos), "Raise --ecut, or leave it to the protocol."
    stiffness = abs(values["elastic_clamped"]).max() if "elastic_clamped" in values else _USUAL_STIFFNESS
    if (
        strained
        and pulay.stress(ecut) > NOISE / 2
        and (error := pulay.elastic_error(ecut)) > _ELASTIC_ERROR * stiffness
    ):
        return {
            "low_cutoff": f"The cutoff is too low for results that involve strain: it adds a Pulay stress of about "
            f"{pulay.stress(ecut):.2g} GPa, and roughly {error:.2g} GPa to the elastic tensor. {advice}"
        }
    if ecut < (least := max(suggested_cutoffs(pseudo)["fast"] for pseudo in pseudos.values())):
        return {"low_cutoff": f"The cutoff is too low: these pseudopotentials need at least {least:g} Ha. {advice}"}
    return {}


def quality_marks(values: Mapping[str, Array], crystal: Crystal, pulay_stress: float = 0.0) -> dict[str, str]:
    """The warning for each mark that the crystal earns. `pulay_stress` is what the cutoff may add, in GPa."""
    marks, lowest = {}, _lowest_phonon(values)
    if is_unstable(values):
        marks["unstable"] = (
            f"A phonon at Γ is unstable ({-lowest:.0f}i cm^-1). The relaxed-ion tensors divide by its negative "
            "stiffness and describe no equilibrium; the clamped-ion ones are not affected."
        )
    if "flexoelectric_lattice" not in values:
        return marks
    bulk = Vacuum.of(crystal).dimensions == 3
    if bulk and independent_components(SpaceGroup.of(crystal).rotations, "piezoelectric"):
        marks["piezoelectric"] = (
            "The crystal is piezoelectric, so its total flexoelectric tensor has no meaning as a bulk property: "
            "a strain gradient brings a polarization that depends on where the strain is taken to be zero."
        )
    if (force := abs(values["forces"]).max()) > LARGEST_FORCE:
        marks["residual_force"] = (
            f"Forces of up to {force:.1e} Ha/bohr remain. The total flexoelectric tensor is defined only where they "
            "vanish: use --relax."
        )
    stress = abs(relaxable_stress(crystal, values["stress"])).max() * ATOMIC_UNIT_IN["GPa"]
    if stress > LARGEST_STRESS + 2 * pulay_stress:
        marks["residual_stress"] = (
            f"A stress of {stress:.1f} GPa remains. The total flexoelectric tensor is defined only where it "
            "vanishes: use --relax."
        )
    return marks


def spin_marks(values: Mapping[str, Array], crystal: Crystal, gap: float, spin_orbit: bool) -> dict[str, str]:
    """`gap` is in eV."""
    if spin_orbit:
        if _CONCERNS["no_zeeman"].isdisjoint(values):
            return {}
        return {
            "no_zeeman": "The optical activity and the two `_magnetic` tensors hold the orbital part alone. With "
            "spin-orbit coupling the spins add a Zeeman part, which is left out. No other result has one."
        }
    heaviest = max(crystal.species, key=SYMBOLS.index)
    if not any(SYMBOLS.index(heaviest) >= SYMBOLS.index(first) and gap < below for first, below in _HEAVY.items()):
        return {}
    return {
        "no_spin_orbit": f"With {heaviest} and a gap of {gap:.1f} eV, spin-orbit coupling may change every tensor, "
        "and no uncertainty covers that. Consider --spin-orbit."
    }


def vacuum_marks(crystal: Crystal, potential_step: float = 0.0) -> dict[str, str]:
    """The marks of a cell with vacuum. `potential_step` is the voltage across a sheet in its ground state."""
    vacuum, marks = Vacuum.of(crystal), {}
    if not (sheet := vacuum.sheet):
        if vacuum.dimensions < 3:
            marks["cell_dependent"] = (
                f"The cell holds {('a molecule', 'a wire', 'several sheets')[vacuum.dimensions]} and vacuum. The "
                "tensors are those of the periodic cell, and change with the amount of vacuum."
            )
        return marks
    if vacuum.bound.trace() < 1.5:
        marks["loose_layer"] = (
            "The cell is taken as a sheet, though its atoms do not join up within the plane. If it is meant as a "
            "molecule or a wire, the tensors are those of the periodic cell, and change with the amount of vacuum."
        )
    if sheet.gap < ENOUGH_VACUUM:
        marks["thin_vacuum"] = (
            f"Too little vacuum: the sheet is {sheet.gap * BOHR_IN_ANGSTROM:.1f} Å from its image, so their electrons "
            f"overlap and the 2D results depend on the cell. Leave at least {ENOUGH_VACUUM * BOHR_IN_ANGSTROM:.1f} Å."
        )
    if abs(potential_step) > LARGEST_STEP:
        marks["sheet_dipole"] = (
            f"The sheet has a dipole: the potential steps by {abs(potential_step):.2f} V across it. The field of its "
            "images is not removed, so the 2D results keep an error that falls as one over the cell's height."
        )
    elif _is_piezoelectric_across(sheet):
        marks["asymmetric_sheet"] = (
            "Strain within this sheet can polarize it along its normal. So its bending voltage depends on the height "
            "at which the strain is zero, here the atoms' mean, and its in-plane quadrupoles can keep an error that "
            "falls as one over the cell's height."
        )
    return marks


def cell_notes(crystal: Crystal) -> list[str]:
    """What to tell about the cell before anything is computed."""
    notes = list(vacuum_marks(crystal).values())
    if sheet := Vacuum.of(crystal).sheet:
        normal = " ".join(f"{round(x, 3) + 0.0:g}" for x in sheet.normal)
        notes.insert(0, f"The cell holds a sheet with the normal ({normal}); its 2D tensors are reported.")
    return notes


def _is_piezoelectric_across(sheet: Sheet) -> bool:
    rotations = SpaceGroup.of(sheet.upright).rotations
    allowed = np.einsum("n,nab,ncd->acbd", rotations @ sheet.normal @ sheet.normal, *[rotations @ sheet.plane] * 2)
    return bool(abs(allowed + allowed.swapaxes(0, 1)).max() > 1e-3)
