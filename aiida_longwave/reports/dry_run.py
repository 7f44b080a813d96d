"""What `run --dry-run` tells: the input as it was read, and the plan."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from ..convergence.cost import JOB_SECONDS, estimate_cost, slowness
from ..engine.execution.memory import available_memory, estimate_memory
from ..engine.model import Model
from ..engine.runtime.runtime import usable_cores
from ..engine.settings import Settings
from ..io.plan import Plan
from ..io.result_file import FORMAT_VERSION, Result, formula, result_crystal
from ..properties.masses import atomic_masses
from ..properties.units import BOHR_IN_ANGSTROM

MOST_ATOMS_LISTED = 24


def describe_plan(plan: Plan, provenance: bool = True) -> Result:
    """The keys of a result file that are known before any work, and the forecast under "plan"."""
    cell, cores = plan.structure.computed, plan.choices.threads or usable_cores()
    settings, runs = _foreseen(plan)
    model = Model(cell, plan.pseudos, settings)
    costs = [estimate_cost(Model(cell, plan.pseudos, run), plan.stages, cores) for run in runs]
    memory = estimate_memory(cell, plan.pseudos, settings, plan.stages, cores)
    warnings, jobs = list(plan.notes), (len(plan.stages) + (len(runs) > 1)) * provenance
    if plan.choices.code is None and memory.least > available_memory():
        warnings.append(f"This machine's {_size(available_memory())} of free memory are too little for the run.")
    used = {symbol: {"name": file.name, "sha256": file.pseudo.digest} for symbol, file in sorted(plan.files.items())}
    return {
        "format_version": FORMAT_VERSION,
        "structure": cell.to_dict(),
        "input_structure": plan.structure.input.to_dict(),
        "atom_map": plan.structure.atom_map,
        "settings": settings.to_dict() | {"pseudopotentials": used},
        "masses": atomic_masses(cell.symbols, plan.choices.masses),
        "diagnostics": {"space_group": model.space_group.symbol, "space_group_number": model.space_group.number},
        "plan": {
            "stages": ["relaxation"] * plan.choices.relax + ["pilots"] * (len(runs) > 1) + list(plan.stages),
            "valences": {symbol: pseudo.valence for symbol, pseudo in plan.pseudos.items()},
            "bands": model.bands,
            "kpoints": len(model.mesh),
            "fft_grid": [int(count) for count in model.grid],
            "cores": cores,
            "seconds": slowness() * sum(cost.seconds for cost in costs) + JOB_SECONDS * jobs,
            "memory_bytes": memory.in_memory,
            "least_memory_bytes": memory.least,
            "disk_bytes": costs[-1].disk_bytes,
        },
        "warnings": warnings,
    }


def _foreseen(plan: Plan) -> tuple[Settings, list[Settings]]:
    """The likely settings of the result, and those of all runs up to it."""
    runs = (
        [replace(plan.settings, **changes) for changes in plan.search.likely_runs()] if plan.search else [plan.settings]
    )
    return runs[-1], runs


def render_plan(described: Result) -> str:
    warnings = [f"Note: {text}" for text in described["warnings"]]
    parts = _structure_lines(described), _plan_lines(described), warnings, ["Nothing was computed or stored."]
    return "\n\n".join("\n".join(lines) for lines in parts if lines)


def _structure_lines(described: Result) -> list[str]:
    crystal, diagnostics = result_crystal(described, "input_structure"), described["diagnostics"]
    lengths = np.linalg.norm(crystal.lattice, axis=1)
    units = crystal.lattice / lengths[:, None]
    angles = np.degrees(np.arccos([units[1] @ units[2], units[0] @ units[2], units[0] @ units[1]]))
    atoms = ", ".join(f"{count} {symbol}" for symbol, count in Counter(crystal.symbols).items())
    lines = [
        f"{formula(crystal.symbols)}, space group {diagnostics['space_group']} ({diagnostics['space_group_number']})",
        f"Cell as read: {atoms} in {crystal.volume * BOHR_IN_ANGSTROM**3:.2f} Å³",
        "  a, b, c = {:.4f}, {:.4f}, {:.4f} Å; α, β, γ = {:.2f}°, {:.2f}°, {:.2f}°".format(
            *lengths * BOHR_IN_ANGSTROM, *angles
        ),
    ]
    for symbol, position in zip(crystal.symbols[:MOST_ATOMS_LISTED], crystal.reduced_positions, strict=False):
        lines.append(f"  {symbol:3}" + "".join(f"{x:11.6f}" for x in position.round(6) + 0.0))
    if len(crystal) > MOST_ATOMS_LISTED:
        lines.append(f"  and {len(crystal) - MOST_ATOMS_LISTED} more")
    return lines


def _plan_lines(described: Result) -> list[str]:
    settings, plan = described["settings"], described["plan"]
    shifts = "; ".join(" ".join(f"{x:g}" for x in shift) for shift in settings["kshifts"])
    pseudos = [
        f"{symbol}: {file['name']} (valence {plan['valences'][symbol]:g}, mass {described['masses'][symbol]:g})"
        for symbol, file in settings["pseudopotentials"].items()
    ]
    cores = f"{plan['cores']} core{'s' * (plan['cores'] > 1)}"
    relaxation = ", and the relaxation" * ("relaxation" in plan["stages"])
    rows = {
        "Computed cell": f"atoms: {len(described['structure']['symbols'])}, occupied bands: {plan['bands']}",
        "Pseudopotentials": ("\n" + " " * 18).join(pseudos),
        "Functional": settings["xc"],
        "Cutoff": f"{settings['ecut']:g} Ha, FFT grid {_times(plan['fft_grid'])}",
        "k-mesh": f"{_times(settings['kmesh'])}, shifted by {shifts}; irreducible points: {plan['kpoints']}",
        "Stages": ", ".join(name.replace("_", " ") for name in plan["stages"]),
        "Time": f"roughly {_duration(plan['seconds'])} on {cores}{relaxation}",
        "Memory": f"about {_size(plan['memory_bytes'])}, or {_size(plan['least_memory_bytes'])} at the least",
        "Disk": f"about {_size(plan['disk_bytes'])}",
    }
    lines = [f"{title:18}{text}" for title, text in rows.items()]
    if "pilots" in plan["stages"]:
        lines.append("The pilots choose what you did not give; this is what they tend to choose for such a crystal.")
        lines.append("One crystal in four takes less than half of this time or more than twice, and a few far more.")
    return lines


def _times(counts: Any) -> str:
    return "×".join(map(str, counts))


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{_two_digits(seconds / length)} {unit}"
    return f"{_two_digits(round(seconds))} s"


def _size(count: float) -> str:
    return f"{_two_digits(count / 1e9)} GB" if count >= 1e9 else f"{_two_digits(max(count / 1e6, 1))} MB"


def _two_digits(value: float) -> str:
    return f"{float(f'{value:.2g}'):g}"
