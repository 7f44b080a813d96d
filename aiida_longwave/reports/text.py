"""The report of a result, for a terminal: a summary that fits a screen, and then the tensors."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..engine.arrays import Array
from ..engine.system.symmetry import SpaceGroup
from ..io.result_file import Result, formula, result_crystal, result_sheet, result_values
from ..properties.catalogue import PROPERTIES, evaluate_scalars, shown_results
from ..properties.components import VOIGT, Index, independent_components, lattice_constants
from ..properties.marks import concerns
from ..properties.record import Property, Table
from ..properties.units import ATOMIC_UNIT_IN, BOHR_IN_ANGSTROM
from .layout import atom_table, cartesian, frequency, number, plus_minus, table, vector, with_counts, wrap
from .studies import percent, study_lines

_ROUNDING = 1e-7  # of a result's floor: what is left of a tensor that symmetry removes
_TERMS = ("T_elst", "T1", "T2", "T3", "T4", "T5")
_RESIDUALS = {
    "charge_neutrality": "charge neutrality {:.2g} e",
    "acoustic": "acoustic {:.1e} Ha/bohr^2",
    "martin": "Martin {:.2%}",
    "elastic": "elastic {:.2%}",
}


def render_report(result: Result, type_i: bool = False) -> str:
    """With `type_i`, the flexoelectric tables multiply the second derivative of the displacement."""
    report = _Report(result)
    blocks = [_heading(result), [*report.summary()], *report.tables(type_i), _band_edges(result)]
    blocks += [_ground_state(result, report.values) + _residuals(result), study_lines(result)]
    if "bending" in result:
        from .bending import bending_lines

        blocks.append(bending_lines(result))
    if "phonons" in result:
        from .phonons import phonon_lines

        blocks.append(phonon_lines(result))
    if "mobility" in result:
        from .mobility import mobility_lines

        blocks.append(mobility_lines(result))
    blocks += [wrap(f"Warning: {warning}") for warning in result.get("warnings", ())]
    return "\n\n".join("\n".join(block) for block in blocks if block)


class _Report:
    """The results that were asked for, as their records say to print them."""

    def __init__(self, result: Result) -> None:
        self.result, self.values = result, result_values(result)
        self.crystal, self.sheet = result_crystal(result), result_sheet(result)
        self.group = SpaceGroup.of(self.sheet.upright if self.sheet else self.crystal)
        self.errors = {name: entry.get("uncertainty") for name, entry in result["results"].items()}
        wanted = shown_results(result.get("requested"), self.sheet is not None) & self.values.keys()
        printed = [record for name, record in PROPERTIES.items() if name in wanted and record.printed]
        kinds = {record.table.kind for record in printed if record.table and record.axes.startswith("x")}
        plane = self.sheet.plane if self.sheet else None
        self.independent = {kind: independent_components(self.group.rotations, kind, plane) for kind in kinds}
        self.vanishing = [record for record in printed if self._vanishes(record)]
        self.records = [record for record in printed if record not in self.vanishing]

    def _vanishes(self, record: Property) -> bool:
        if record.table and record.axes.startswith("x") and not self.independent[record.table.kind]:
            return True
        return abs(value := self.values[record.name]).max() < _ROUNDING * record.scale(value)

    def summary(self) -> Iterator[str]:
        result, found = self.result, evaluate_scalars(self.values, self.crystal, self.sheet)
        rows = [("band gap", f"{result['diagnostics']['gap_ev']:.{_energy_digits(result)}f}", "eV")]
        for record in self.records:
            uncertainty, unit = self.errors[record.name], record.unit * (record.unit != "1")
            for scalar in record.scalars:
                if scalar.summary and (value := found.get(record.name, {}).get(scalar.name)) is not None:
                    text = frequency(value, uncertainty) if unit == "cm^-1" else number(value, abs(value), uncertainty)
                    rows.append((scalar.meaning, text, f"{plus_minus(uncertainty)} {unit}".strip()))
        yield "Summary"
        width = max(len(meaning) for meaning, _, _ in rows)
        yield from (f"  {meaning:{width}} {text:>10} {after}".rstrip() for meaning, text, after in rows)
        if self.vanishing:
            yield from wrap(f"Zero by symmetry: {_abridged([record.name for record in self.vanishing])}")
        if marks := [mark for mark in result["diagnostics"]["quality"] if concerns(mark, result.get("requested"))]:
            yield from wrap(f"Take care: {', '.join(marks)}; see the warnings at the end.")

    def tables(self, type_i: bool) -> Iterator[list[str]]:
        if self.records:
            axes = "standard axes of the crystal's class" if "axes" in self.result else "Cartesian axes of the input"
            yield [f"Symmetry-independent components follow, in the {axes}."]
        for block in dict.fromkeys(record.table for record in self.records if record.table):
            records = [record for record in self.records if record.table is block]
            yield [*self._table(block, records, type_i), *(wrap(f"  {block.note}") if block.note else ())]
        if "flexoelectric_terms" in (self.result.get("requested") or ()) and not self.sheet:
            terms = dict(zip(_TERMS, self.values["flexoelectric_terms"], strict=True))
            rows = {cartesian(index): index for index in independent_components(self.group.rotations, "flexoelectric")}
            lines = table(terms, rows, [self.errors["flexoelectric_terms"]] * len(terms))
            yield ["Terms of the clamped-ion flexoelectric tensor (nC/m)", *lines]

    def _table(self, block: Table, records: Sequence[Property], type_i: bool) -> list[str]:
        columns = {record.heading: self.values[record.name] for record in records}
        errors = [self.errors[record.name] for record in records]
        (first, *_), each = columns.values(), f", each {plus_minus(errors[0])}" if errors[0] else ""
        if block.kind == "modes":
            return wrap(f"{block.title}{each}: {with_counts(frequency(value, errors[0]) for value in first[3:])}")
        if records[0].axes.startswith("k"):
            return [block.title + each, *atom_table(first, block.kind, self.crystal.symbols, self.group, errors[0])]
        title, rows = block.title, {_label(index, block.kind): index for index in self.independent[block.kind]}
        if type_i and block.kind == "flexoelectric":
            title = title.replace("type II", "type I").replace("and gradient, strain", "and displacement, gradients")
            columns = {key: (np.einsum("agbd->abgd", x) + np.einsum("adbg->abgd", x)) / 2 for key, x in columns.items()}
        return [title, *table(columns, rows, errors)]


def _label(index: Index, kind: str) -> str:
    """Voigt's for the elastic and piezoelectric constants."""
    pairs: Any = index[:2], index[-2:]
    if kind == "elastic":
        return f"C{VOIGT[pairs[0]]}{VOIGT[pairs[1]]}"
    return f"e{index[0] + 1}{VOIGT[pairs[1]]}" if kind == "piezoelectric" else cartesian(index)


def _abridged(names: Sequence[str]) -> str:
    """A family of which every result is there stands as `piezoelectric_*`."""

    def short(name: str) -> str:
        stem, sheet = name.rpartition("_")[0], PROPERTIES[name].sheet
        family = [n for n, other in PROPERTIES.items() if n.startswith(f"{stem}_") and other.sheet is sheet]
        return f"{stem}_*" if len(family) > 1 and set(family) <= set(names) else name

    return ", ".join(dict.fromkeys(map(short, names)))


def _heading(result: Result) -> list[str]:
    symbols, settings, diagnostics = result["structure"]["symbols"], result["settings"], result["diagnostics"]
    cell = f"{len(symbols)} atom{'s' * (len(symbols) > 1)}"
    if len(result["atom_map"]) > len(symbols):
        cell += f" in the primitive cell (the input has {len(result['atom_map'])})"
    shifts = settings.get("kshifts", [[0, 0, 0]])
    shift = f"{len(shifts)} shifts" if len(shifts) > 1 else "shift " + " ".join(f"{x:g}" for x in shifts[0])
    lengths, angles = lattice_constants(result_crystal(result), result_sheet(result))
    constants = [f"{name} = {length * BOHR_IN_ANGSTROM:.4f} Å" for name, length in lengths.items()]
    constants += [f"{name} = {angle:.2f}°" for name, angle in angles.items()]
    if relaxation := result.get("relaxation"):
        held = f" with the {relaxation['fix']} held" if relaxation["fix"] else ""
        constants.append("relaxed" + f" at {relaxation['pressure']:g} GPa" * bool(relaxation["pressure"]) + held)
    lines = [
        f"{formula(symbols)}: space group {diagnostics['space_group']} ({diagnostics['space_group_number']}), {cell}",
        f"Lattice constants: {', '.join(constants)}",
        f"{settings['xc']}{' with spin-orbit' * settings.get('spin_orbit', False)}, cutoff {settings['ecut']:g} Ha, "
        f"k-mesh {'×'.join(map(str, settings['kmesh']))} ({shift})",
        *_choice(result),
    ]
    if sheet := diagnostics.get("sheet"):
        lines += wrap(
            f"A sheet with the normal {vector(sheet['normal'])} and {sheet['vacuum'] * BOHR_IN_ANGSTROM:.1f} Å of "
            "vacuum. The tensors are those of the isolated sheet; the cell's own are in the result file."
        )
    return lines


def _energy_digits(result: Result) -> int:
    return 2 if "accuracy" in result else 3


def _choice(result: Result) -> list[str]:
    if not (accuracy := result.get("accuracy")) or "convergence" in result:
        return []
    what = " and ".join({"ecut": "the cutoff", "kmesh": "the k-mesh"}[name] for name in accuracy["chosen"])
    aim = (
        f"`{accuracy['protocol']}` chose {what}, for {percent(accuracy['tolerance'])} of each tensor's largest element"
    )
    return wrap(aim + ("." if len(accuracy["chosen"]) == 2 else ". The other was given: no error bars."))


def _band_edges(result: Result) -> list[str]:
    edges, sheet = result["diagnostics"].get("band_edges", {}), result["diagnostics"].get("sheet", {})
    zero = sheet.get("vacuum_level_ev", 0.0)
    lines = [f"Band edges, from the {'vacuum level' if sheet else 'mean electrostatic potential'}"] if edges else []
    for name, edge in edges.items():
        energy = f"{edge['energy_ev'] - zero:8.{_energy_digits(result)}f}"
        lines.append(f"  {name:11}{energy} eV at k = {vector(edge['k_reduced'])}, or {vector(edge['k'])} 1/bohr")
    return lines


def _ground_state(result: Result, values: Mapping[str, Array]) -> list[str]:
    def text(name: str, value: float, plain: str, factor: float = 1.0) -> str:
        if uncertainty := result["results"][name].get("uncertainty"):
            return f"{number(factor * value, 0, factor * uncertainty)} {plus_minus(factor * uncertainty)}"
        return format(factor * value, plain)

    stress = f"stress {text('stress', abs(values['stress']).max(), '.2f', ATOMIC_UNIT_IN['GPa'])} GPa"
    if sheet := result_sheet(result):
        tension = abs(sheet.plane @ values["stress"] @ sheet.plane).max()
        stress = f"stress in the plane {text('stress', tension, '.3f', sheet.height * ATOMIC_UNIT_IN['N/m'])} N/m"
    energy, force = text("total_energy", float(values["total_energy"]), ".6f"), abs(values["forces"]).max()
    forces = f"largest force {text('forces', force, '.1e')} Ha/bohr" if force > 1e-10 else "no force by symmetry"
    lines = wrap(f"Total energy {energy} Ha, {forces}, largest {stress}")
    shown = shown_results(result.get("requested"), sheet is not None)
    printed = {"total_energy", *(name for name in shown if PROPERTIES[name].printed or name == "flexoelectric_terms")}
    if rest := [name for name in result.get("requested") or () if name not in printed]:
        lines += wrap(f"In the result file (--json) in full: {', '.join(rest)}")
    return lines


def _residuals(result: Result) -> list[str]:
    found = result["diagnostics"]["residuals"]
    listed = (text.format(found[name]) for name, text in _RESIDUALS.items() if name in found)
    return wrap(f"Sum-rule residuals: {', '.join(listed)}") if found else []
