"""The report and the picture of a bent plate and beam."""

import io
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..io.bending import SOURCES, Orientation, coefficients, indices_text
from ..io.result_file import Result, result_crystal
from ..properties.formulas import formula
from .layout import number, plus_minus, wrap

_LEVELS = {"_valence": "valence band", "_conduction": "conduction band", "": "mean potential"}
_PANELS = {"mu": "μ (nC/m)", "phi_valence": "φ, valence band (V)", "phi_conduction": "φ, conduction band (V)"}


def render_bending(result: Result) -> str:
    """What `bend` prints."""
    settings, diagnostics = result["settings"], result["diagnostics"]
    heading = (
        f"{formula(result['structure']['symbols'])}: space group {diagnostics['space_group']}; {settings['xc']}, "
        f"cutoff {settings['ecut']:g} Ha, k-mesh {'×'.join(map(str, settings['kmesh']))}"
    )
    blocks = [[heading], bending_lines(result), *(wrap(f"Warning: {text}") for text in result.get("warnings", ()))]
    return "\n\n".join("\n".join(block) for block in blocks)


def bending_lines(result: Result) -> list[str]:
    bending, lines = result["bending"], []
    if causes := bending["no_meaning"]:
        lines += [*wrap(f"The numbers below have NO MEANING for this crystal: {'; '.join(causes)}."), ""]
    lines.append(_row(_title(bending), "plate", "beam", "mean plate"))
    rows = {"mu": "  μ (nC/m)"} | {f"phi{key}": f"  φ, {level} (V)" for key, level in _LEVELS.items()}
    for key, label in rows.items():
        if key in bending["plate"]:
            mean = result["results"].get(SOURCES[key][1], {})
            lines.append(_row(label, _cell(bending["plate"], key), _cell(bending["beam"], key), _cell(mean, "value")))
    if "permittivity" in bending:
        lines.append(f"With the measured permittivity {bending['permittivity']:g}: μ = ε₀εφ (nC/m)")
        lines += [
            _row(f"  {level}", _cell(bending["plate"], f"mu_lab{key}"), _cell(bending["beam"], f"mu_lab{key}"))
            for key, level in _LEVELS.items()
            if f"mu_lab{key}" in bending["plate"]
        ]
    notes = f"The computed static permittivity along the normal is {bending['dielectric_static']:.4g}. "
    notes += "μ and the mean potential depend on the pseudopotentials; the band edges do not. "
    if "phi_valence" not in bending["plate"]:
        notes += "This result has no band edges: compute it again for them. "
    if "mu_uncertainty" not in bending["plate"]:
        notes += "The tensors have no error bars, which need the cutoff and the k-mesh left to the protocol."
    return [*lines, *wrap(notes), *_surface_lines(bending)]


def _surface_lines(bending: Mapping[str, Any]) -> list[str]:
    lines = ["", "The whole plate in open circuit, bulk plus surface"] if "surfaces" in bending else []
    for surface in bending.get("surfaces", ()):
        charge = f", μ = {_cell(surface, 'mu_lab')} nC/m" if "mu_lab" in surface else ""
        missed = "" if surface["converged"] else f"; NOT CONVERGED to {surface['tolerance']:g} V"
        slabs = ", ".join(f"{slab['phi']:.2f} V at {slab['thickness']:.1f} Å" for slab in surface["history"])
        mesh = "×".join(map(str, surface["settings"]["kmesh"]))
        lines.append(f"  {surface['termination']} at the surface: φ = {_cell(surface, 'phi')} V{charge}{missed}")
        lines += wrap(f"    slabs at {surface['settings']['ecut']:g} Ha and {mesh}: {slabs}")
    for entry in bending.get("refused", ()):
        lines += wrap(
            f"  {entry['termination']} at the surface has no voltage. {entry['cause'][0].upper()}{entry['cause'][1:]}"
        )
    return lines


def _title(bending: Mapping[str, Any]) -> str:
    return f"({indices_text(bending['plane'])}) bent along [{indices_text(bending['along'])}]"


def _row(label: str, *cells: str) -> str:
    return (f"{label:32}" + "".join(f"{cell:>20}" for cell in cells)).rstrip()


def _cell(entry: Mapping[str, Any], key: str) -> str:
    if key not in entry:
        return ""
    uncertainty = entry.get("uncertainty" if key == "value" else f"{key}_uncertainty")
    return f"{number(entry[key], 10 * max(abs(entry[key]), 1), uncertainty)} {plus_minus(uncertainty)}".rstrip()


def plot_bending(result: Result, format: str = "png") -> bytes:
    """Each coefficient against the direction of bending in the plane, and each surface against the thickness."""
    from matplotlib.figure import Figure

    bending = result["bending"]
    found = {key: entry for key, entry in coefficients(result).items() if key in _PANELS}
    orientation = Orientation.of(result_crystal(result), bending["plane"], bending["along"])
    normal, first, degrees = orientation.normal, orientation.direction, np.arange(181)
    directions = np.outer(np.cos(np.radians(degrees)), first)
    directions += np.outer(np.sin(np.radians(degrees)), np.cross(normal, first))
    normals, bent = np.tile(normal, (len(degrees), 1)), directions[:, :, None] * directions[:, None]
    count = len(found) + bool(bending.get("surfaces"))
    figure = Figure((max(3.3 * count, 6), 3.4), layout="constrained")
    panels = figure.subplots(1, count, squeeze=False)[0]
    for axes, (key, (coefficient, bars)) in zip(panels, found.items(), strict=False):
        for shape, style in (("plate", "-"), ("beam", "--")):
            values = getattr(coefficient, shape)(normals, bent)
            (line,) = axes.plot(degrees, values, style, label=shape)
            if bars:
                errors = getattr(coefficient, f"{shape}_error")(normals, bent, *bars)
                axes.fill_between(degrees, values - errors, values + errors, color=line.get_color(), alpha=0.2, lw=0)
        axes.set(xlabel=f"degrees from [{indices_text(bending['along'])}]", ylabel=_PANELS[key])
        axes.set(xlim=(0, 180), xticks=range(0, 181, 45))
        axes.ticklabel_format(axis="y", useOffset=False)
    panels[0].legend(frameon=False)
    for index, surface in enumerate(bending.get("surfaces", ())):
        columns = ([slab[key] for slab in surface["history"]] for key in ("thickness", "phi", "relaxation_error"))
        label = surface["termination"] + ("" if surface["converged"] else ", NOT converged")
        panels[-1].errorbar(*columns, fmt="o-", color=f"C{index + 2}", label=label)
        panels[-1].set(xlabel="thickness of the slab (Å)", ylabel="φ of the whole plate (V)")
        panels[-1].legend(frameon=False)
    title = f"{formula(result['structure']['symbols'])} ({indices_text(bending['plane'])})"
    figure.suptitle(title + (": NO MEANING for this crystal" if bending["no_meaning"] else ""))
    figure.savefig(buffer := io.BytesIO(), format=format, dpi=110)
    return buffer.getvalue()
