"""The short report of a result, for a terminal."""

from collections.abc import Mapping
from itertools import groupby

import numpy as np

from ..engine.arrays import Array
from ..engine.system.symmetry import SpaceGroup
from ..io.result_file import Result, formula, result_crystal, result_sheet, result_values
from ..properties.components import cube_axes, in_axes, independent_components
from ..properties.scalars import CUBIC_COEFFICIENTS
from ..properties.units import ATOMIC_UNIT_IN, BOHR_IN_ANGSTROM
from .layout import ATOM_TABLES, PRINTED, TABLES, atom_table, number, plus_minus, shown_results, table, wrap
from .studies import percent, study_lines

Errors = Mapping[str, float | None]

_TERMS = ("T_elst", "T1", "T2", "T3", "T4", "T5")
_RESIDUALS = {
    "charge_neutrality": "charge neutrality {:.2g} e",
    "acoustic": "acoustic {:.1e} Ha/bohr^2",
    "martin": "Martin {:.2%}",
    "elastic": "elastic {:.2%}",
}


def render_report(result: Result) -> str:
    """The symmetry-independent components of what was asked for, the residuals, and the warnings."""
    crystal, values, sheet = result_crystal(result), result_values(result), result_sheet(result)
    group, plane = SpaceGroup.of(sheet.upright if sheet else crystal), sheet.plane if sheet else None
    requested = result.get("requested")
    shown = {name: value for name, value in values.items() if name in shown_results(requested, sheet is not None)}
    errors = {name: entry.get("uncertainty") for name, entry in result["results"].items()}
    blocks = [_heading(result)]
    for title, (kind, headings) in TABLES.items():
        if columns := {heading: shown[name] for name, heading in headings.items() if name in shown}:
            indices = independent_components(group.rotations, kind, plane)
            blocks.append([*table(title, columns, indices, [errors[name] for name in headings if name in shown])])
        if ("polarizability_2d" if sheet else "dielectric") in headings:
            blocks += [
                [*atom_table(name, shown[name], crystal.symbols, group, errors[name])]
                for name in ATOM_TABLES
                if name in shown
            ]
            blocks.append(_phonons(shown, errors))
        if "flexoelectric_clamped" in headings and columns:
            blocks[-1] += _flexoelectric_notes(shown, errors, group.rotations, result["masses"])
    if "rotatory_power" in shown:
        blocks.append(_rotatory_power(shown["rotatory_power"], errors["rotatory_power"], group.rotations))
    if "flexoelectric_terms" in shown and requested:
        terms = dict(zip(_TERMS, shown["flexoelectric_terms"], strict=True))
        indices = independent_components(group.rotations, "flexoelectric")
        blocks.append(
            [
                *table(
                    "Terms of the clamped-ion flexoelectric tensor (nC/m)",
                    terms,
                    indices,
                    [errors["flexoelectric_terms"]] * len(terms),
                )
            ]
        )
    blocks += [_band_edges(result), _ground_state(result, values, shown), _residuals(result), study_lines(result)]
    if "phonons" in result:
        from .phonons import phonon_lines

        blocks.append(phonon_lines(result))
    blocks += [wrap(f"Warning: {warning}") for warning in result.get("warnings", ())]
    return "\n\n".join("\n".join(block) for block in blocks if block)


def _heading(result: Result) -> list[str]:
    symbols, settings, diagnostics = result["structure"]["symbols"], result["settings"], result["diagnostics"]
    cell = f"{len(symbols)} atom{'s' * (len(symbols) > 1)}"
    if len(result["atom_map"]) > len(symbols):
        cell += f" in the primitive cell (the input has {len(result['atom_map'])})"
    shifts = settings.get("kshifts", [[0, 0, 0]])
    shift = f"{len(shifts)} shifts" if len(shifts) > 1 else "shift " + " ".join(f"{x:g}" for x in shifts[0])
    about = []
    if sheet := diagnostics.get("sheet"):
        normal = " ".join(f"{round(x, 3) + 0.0:g}" for x in sheet["normal"])
        about = wrap(
            f"A sheet with the normal ({normal}) and {sheet['vacuum'] * BOHR_IN_ANGSTROM:.1f} Å of vacuum. The tensors "
            "are those of the isolated sheet; the cell's own are in the result file."
        )
    return [
        f"{formula(symbols)}: space group {diagnostics['space_group']} ({diagnostics['space_group_number']}), {cell}",
        f"{settings['xc']}{' with spin-orbit' * settings.get('spin_orbit', False)}, cutoff {settings['ecut']:g} Ha, "
        f"k-mesh {'×'.join(map(str, settings['kmesh']))} ({shift}); "
        f"gap {diagnostics['gap_ev']:.{_energy_digits(result)}f} eV",
        *_choice(result),
        *about,
        "Symmetry-independent components follow, in the Cartesian axes of the input.",
    ]


def _energy_digits(result: Result) -> int:
    return 2 if "accuracy" in result else 3


def _choice(result: Result) -> list[str]:
    if not (accuracy := result.get("accuracy")):
        return []
    what = " and ".join({"ecut": "the cutoff", "kmesh": "the k-mesh"}[name] for name in accuracy["chosen"])
    aim = f"`{accuracy['protocol']}` chose {what} in {len(accuracy['runs'])} runs, for {percent(accuracy['tolerance'])}"
    bars = (
        "; ± bounds each element's error." if len(accuracy["chosen"]) == 2 else ". The other was given: no error bars."
    )
    return wrap(f"{aim} of each tensor's largest element{bars}")


def _phonons(shown: Mapping[str, Array], errors: Errors) -> list[str]:
    name = "phonon_frequencies" if "phonon_frequencies" in shown else "phonon_frequencies_2d"
    optical = (number(abs(value), 1000, errors[name]) + "i" * int(value < 0) for value in shown.get(name, ())[3:])
    counted = [(text, len(list(same))) for text, same in groupby(optical)]
    modes = ", ".join(text + (f"(×{count})" if count > 1 else "") for text, count in counted)
    condition = "no macroscopic field" if "phonon_frequencies" in shown else "of the isolated sheet"
    each = f"; each {plus_minus(errors[name])}" if errors.get(name) else ""
    return wrap(f"Optical phonons at Γ, {condition} (cm^-1): {modes}{each}") if modes else []


def _flexoelectric_notes(
    shown: Mapping[str, Array], errors: Errors, rotations: Array, masses: Mapping[str, float]
) -> list[str]:
    lines = []
    if (axes := cube_axes(rotations)) is not None and "flexoelectric_clamped" in shown:
        tensor = in_axes(shown["flexoelectric_clamped"], axes, 4)
        largest, uncertainty = abs(tensor).max(), errors["flexoelectric_clamped"]
        named = [f"{key} = {number(tensor[index], largest, uncertainty)}" for key, index in CUBIC_COEFFICIENTS.items()]
        lines.append(f"  Clamped-ion, along the cube's edges: {', '.join(named)} nC/m")
    lines.append("  The energy reference is the mean electrostatic potential, which depends on the pseudopotentials.")
    if shown.keys() & {"flexovoltage_valence", "flexovoltage_clamped_valence"}:
        lines.append("  To compare crystals, take the flexovoltage of a band edge, below.")
    if shown.keys() & {"flexoelectric_lattice", "flexoelectric_total", "flexovoltage"} and len(masses) > 1:
        listed = ", ".join(f"{symbol} {mass:g}" for symbol, mass in masses.items())
        lines += wrap(f"  The lattice term depends on the masses (amu): {listed}.")
    return lines


def _rotatory_power(tensor: Array, uncertainty: float | None, rotations: Array) -> list[str]:
    # An improper operation turns this axial tensor as its proper part does, and reverses its sign.
    probe = np.array([[1.0, 0.3, 0.7], [0.3, 2.2, 0.1], [0.7, 0.1, 4.9]])
    allowed = np.einsum("n,nab,bc,ndc->ad", np.linalg.det(rotations), rotations, probe, rotations)
    if abs(allowed).max() < 1e-3:
        return ["Rotatory power: zero by symmetry"]
    pairs = [(a, b) for a in range(3) for b in range(a, 3) if abs(allowed[a, b]) > 1e-3]
    title = "Rotatory power (deg/(mm eV^2); along an optic axis, positive is dextrorotatory)"
    return [*table(title, {"": tensor}, pairs, [uncertainty])]


def _band_edges(result: Result) -> list[str]:
    edges, sheet = result["diagnostics"].get("band_edges", {}), result["diagnostics"].get("sheet", {})
    zero = sheet.get("vacuum_level_ev", 0.0)
    lines = [f"Band edges, from the {'vacuum level' if sheet else 'mean electrostatic potential'}"] if edges else []
    for name, edge in edges.items():
        reduced, cartesian = (" ".join(f"{round(x, 3) + 0.0:g}" for x in edge[key]) for key in ("k_reduced", "k"))
        energy = f"{edge['energy_ev'] - zero:8.{_energy_digits(result)}f}"
        lines.append(f"  {name:11}{energy} eV at k = ({reduced}), or ({cartesian}) 1/bohr")
    return lines


def _ground_state(result: Result, values: Mapping[str, Array], shown: Mapping[str, Array]) -> list[str]:
    def text(name: str, value: float, plain: str, factor: float = 1.0) -> str:
        if uncertainty := result["results"][name].get("uncertainty"):
            return f"{number(factor * value, 0, factor * uncertainty)} {plus_minus(factor * uncertainty)}"
        return format(factor * value, plain)

    stress = f"stress {text('stress', abs(values['stress']).max(), '.2f', ATOMIC_UNIT_IN['GPa'])} GPa"
    if sheet := result_sheet(result):
        tension = abs(sheet.plane @ values["stress"] @ sheet.plane).max()
        stress = f"stress in the plane {text('stress', tension, '.3f', sheet.height * ATOMIC_UNIT_IN['N/m'])} N/m"
    energy, force = text("total_energy", float(values["total_energy"]), ".6f"), abs(values["forces"]).max()
    lines = wrap(f"Total energy {energy} Ha, largest force {text('forces', force, '.1e')} Ha/bohr, largest {stress}")
    printed = {"total_energy", *{*PRINTED, "flexoelectric_terms"} & shown.keys()}
    if rest := [name for name in result.get("requested") or () if name not in printed]:
        lines += wrap(f"In the result file (--json) in full: {', '.join(rest)}")
    return lines


def _residuals(result: Result) -> list[str]:
    found = result["diagnostics"]["residuals"]
    listed = (text.format(found[name]) for name, text in _RESIDUALS.items() if name in found)
    return wrap(f"Sum-rule residuals: {', '.join(listed)}") if found else []
