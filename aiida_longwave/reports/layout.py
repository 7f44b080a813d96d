"""The tables of the report: which results each holds, and how it is laid out."""

import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from ..engine.arrays import Array
from ..engine.system.symmetry import SpaceGroup
from ..properties.catalogue import FOR_A_SHEET, PROPERTIES
from ..properties.components import Index, distinct_atoms, independent_components

WIDTH = 100

# Each table: its title, the kind of its tensors, and the heading of each result in it.
TABLES: dict[str, tuple[str, dict[str, str]]] = {
    "Dielectric tensor": ("symmetric", {"dielectric": "electronic", "dielectric_static": "static"}),
    "Elastic tensor (GPa)": ("elastic", {"elastic_clamped": "clamped-ion", "elastic_relaxed": "relaxed-ion"}),
    "Piezoelectric tensor (C/m^2; polarization, strain)": (
        "piezoelectric",
        {
            "piezoelectric_clamped": "clamped-ion",
            "piezoelectric_martin": "by Martin",
            "piezoelectric_relaxed": "relaxed-ion",
        },
    ),
    "Flexoelectric tensor, type II (nC/m; polarization and gradient, strain)": (
        "flexoelectric",
        {
            "flexoelectric_clamped": "clamped-ion",
            "flexoelectric_mixed": "mixed",
            "flexoelectric_lattice": "lattice",
            "flexoelectric_total": "total",
            "flexovoltage": "voltage (V)",
        },
    ),
    "Flexovoltage, type II, of the valence (VB) and conduction (CB) band edges (V)": (
        "flexoelectric",
        {
            "flexovoltage_clamped_valence": "VB clamped",
            "flexovoltage_valence": "VB relaxed",
            "flexovoltage_clamped_conduction": "CB clamped",
            "flexovoltage_conduction": "CB relaxed",
        },
    ),
    "Deformation potentials of the band edges (eV; from the mean electrostatic potential)": (
        "symmetric",
        {
            "deformation_potential_valence": "VB clamped",
            "deformation_potential_valence_relaxed": "VB relaxed",
            "deformation_potential_conduction": "CB clamped",
            "deformation_potential_conduction_relaxed": "CB relaxed",
        },
    ),
    "Optical activity (bohr)": ("gyrotropic", {"optical_activity": ""}),
    "2D polarizability (bohr)": (
        "symmetric",
        {"polarizability_2d": "electronic", "polarizability_2d_static": "static"},
    ),
    "2D elastic tensor (N/m)": ("elastic", {"elastic_2d_clamped": "clamped-ion", "elastic_2d_relaxed": "relaxed-ion"}),
    "2D piezoelectric tensor (nC/m; polarization, strain)": (
        "piezoelectric",
        {"piezoelectric_2d_clamped": "clamped-ion", "piezoelectric_2d_relaxed": "relaxed-ion"},
    ),
    "Flexovoltage of bending (nV m; voltage across the sheet per curvature)": (
        "curvature",
        {"flexovoltage_2d_clamped": "clamped-ion", "flexovoltage_2d_total": "total"},
    ),
}
ATOM_TABLES = {
    "born_charges": ("Born charges (e; displacement, field)", "matrix"),
    "quadrupoles": ("Dynamical quadrupoles (e bohr; displacement, gradients)", "piezoelectric"),
    "born_charges_2d": ("2D Born charges (e; displacement, field)", "matrix"),
    "quadrupoles_2d": ("2D dynamical quadrupoles (e bohr; displacement, gradients)", "piezoelectric"),
}
PRINTED = {name for _, headings in TABLES.values() for name in headings} | ATOM_TABLES.keys()
PRINTED |= {"phonon_frequencies", "phonon_frequencies_2d", "rotatory_power"}


def _label(index: Index, split: int) -> str:
    letters = "".join("xyz"[axis] for axis in index)
    return f"{letters[:split]},{letters[split:]}" if len(index) > 2 else letters


def shown_results(requested: Iterable[str] | None, sheet: bool) -> set[str]:
    """A sheet shows its own results in place of its cell's, which depend on the vacuum."""
    names = {*PROPERTIES} if requested is None else {*requested, "dielectric"}
    return {FOR_A_SHEET.get(name, name) for name in names} & {*FOR_A_SHEET.values()} if sheet else names


def promised_results(requested: Iterable[str] | None, sheet: bool) -> set[str]:
    """Those that a protocol's tolerance applies to: all that are printed, and whatever else was asked for by name."""
    shown = shown_results(requested, sheet)
    if requested is None:
        return shown & PRINTED
    return shown | {name for name in requested if not (sheet and name in FOR_A_SHEET)}


def number(value: float, largest: float, uncertainty: float | None = None) -> str:
    """Down to the first digit of the `uncertainty`. Without one, the `largest` of its table gets five digits."""
    decimals = int(np.clip(4 - np.floor(np.log10(max(largest, 1e-3))), 1, 7))
    if uncertainty:
        decimals = min(-int(np.floor(np.log10(rounded_up(uncertainty)) + 1e-9)), 7)
    return f"{round(float(value), decimals) + 0.0:.{max(decimals, 0)}f}"


def rounded_up(uncertainty: float) -> float:
    """To one digit."""
    step = 10.0 ** np.floor(np.log10(uncertainty))
    return float(np.ceil(uncertainty / step - 1e-9) * step)


def plus_minus(uncertainty: float | None) -> str:
    return f"± {number(rounded_up(uncertainty), 0, uncertainty)}" if uncertainty else ""


def table(
    title: str, columns: Mapping[str, Array], indices: Sequence[Index], uncertainties: Sequence[float | None] = ()
) -> Iterator[str]:
    if not indices:
        yield f"{title.split(' (')[0]}: zero by symmetry"
        return
    yield title
    if any(columns):
        yield " " * 8 + "".join(f"{heading:>13}" for heading in columns)
    tensors, uncertainties = list(columns.values()), uncertainties or [None] * len(columns)
    scales = [max(abs(tensor).max(), abs(tensors[0]).max()) for tensor in tensors]
    split = len(indices[0]) // 2
    for index in indices:
        cells = map(number, (tensor[index] for tensor in tensors), scales, uncertainties)
        yield f"  {_label(index, split):6}" + "".join(f"{cell:>13}" for cell in cells)
    if any(uncertainties):
        yield " " * 8 + "".join(f"{plus_minus(uncertainty):>13}" for uncertainty in uncertainties)


def atom_table(
    name: str, tensor: Array, symbols: Sequence[str], group: SpaceGroup, uncertainty: float | None = None
) -> Iterator[str]:
    title, kind = ATOM_TABLES[name]
    yield f"{title}, each {plus_minus(uncertainty)}" if uncertainty else title
    largest = max(abs(tensor).max(), 1.0)
    for atom in distinct_atoms(group.permutations):
        indices = independent_components(group.rotations[group.permutations[:, atom] == atom], kind)
        cells = [f"{_label(index, 1)} {number(tensor[atom][index], largest, uncertainty):>8}" for index in indices]
        cells = cells or ["zero by symmetry"]
        for start in range(0, len(cells), 5):
            site = "" if start else f"{atom + 1} {symbols[atom]}"
            yield f"  {site:7}" + "    ".join(cells[start : start + 5])


def wrap(text: str) -> list[str]:
    return textwrap.wrap(text, WIDTH, subsequent_indent="  ", break_on_hyphens=False)
