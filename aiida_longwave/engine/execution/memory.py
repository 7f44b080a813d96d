"""How much memory a calculation needs, and how much there is."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..bands.eigenstates import bands_with_empty
from ..bands.sternheimer import working_precision
from ..model import Model
from ..plan import DISPLACEMENT, FIELD, PERTURBATIONS, STRAIN
from ..pseudo.base import Pseudopotential
from ..response import first_order
from ..runtime.context import BATCH_ELEMENTS
from ..settings import Settings
from ..system.checks import plane_wave_count
from ..system.crystal import Crystal
from .sharing import layout_for, phonon_group, useful_ranks

_INTERPRETER = 120 << 20


class MemoryEstimate(NamedTuple):
    """Bytes with the wavefunctions on disk, and with all of them in memory."""

    least: int
    in_memory: int


def estimate_memory(
    crystal: Crystal,
    pseudos: Mapping[str, Pseudopotential],
    settings: Settings,
    stages: Mapping[str, Mapping[str, Any]],
    threads: int,
) -> MemoryEstimate:
    """Of a job on `threads` cores of one machine. It can always fall back to a single process."""
    model = Model(crystal, pseudos, settings)
    processes = min(threads, useful_ranks(model, stages))
    alone, shared = estimate_for(model, stages, 1), estimate_for(model, stages, processes)
    return MemoryEstimate(alone.least, processes * shared.in_memory)


def estimate_for(model: Model, stages: Mapping[str, Mapping[str, Any]], ranks: int) -> MemoryEstimate:
    """Of each rank. From counts alone, so that it costs nothing even for a job that is far too large."""
    atoms, waves = len(model.crystal), plane_wave_count(model.crystal, model.settings.ecut)
    item = np.dtype(working_precision(model.settings.response_tolerance)).itemsize
    layout = layout_for(model, stages, ranks)
    kpoints, share = np.bincount(layout.owners).max(), 1 / min(layout.team_sizes)  # of the bands at each
    sizes = {FIELD: 3, DISPLACEMENT: 3 * atoms, STRAIN: 6}
    names: Sequence[str] = ()
    if "response" in stages or "long_wave" in stages:
        names = stages.get("response", {}).get("perturbations", PERTURBATIONS)
    count = sum(sizes.get(name, 0) for name in names)
    if "phonon" in stages:
        count = len(stages["phonon"].get("displacements") or range(3 * atoms))
    projectors, solved = model.projector_count, bands_with_empty(model.bands)
    sphere, grid, states = 8 * waves, float(np.prod(model.grid)), model.state_length * model.bands
    elements = states * count * share
    batch = elements / (1 + elements // BATCH_ELEMENTS)
    order, parts = len(model.group.rotations), 1  # fields are mixed on the wedge, and are real
    if "phonon" in stages:
        order, parts = int((phonon_group(model, stages["phonon"]).signs > 0).sum()), 2
    history = sphere * item * (2 * first_order.HISTORY + 6) / order

    # The steps that need most room. They follow one another, so only the largest counts.
    eigensolver = 16 * 12 * (model.state_length * solved + waves * projectors) + grid * 200
    k_derivatives = item * (100 * states * share + 10 * waves * projectors) * ("k_response" in stages)
    sweep = count * (history + 35 * sphere + 1.25 * item * parts * grid) + 50 * item * states * share + 35 * batch
    fields = count * (70 * sphere + 20 * parts * grid)
    more_fields = STRAIN in names or "phonon" in stages  # the atoms' fields with their derivatives, or again at q
    shared = _INTERPRETER + sphere * (900 + 600 * more_fields + 16 * atoms) + grid * 300
    least = shared + max(eigensolver, k_derivatives, sweep if count else 0, fields)
    stored = model.state_length * 16 * solved + waves * (12 * projectors + 400)
    stored += states * (16 + item * (5 + 2 * count * share))
    stored += states * (item * (3 + 9 * share) * ("k_response" in stages) + 16 * ("phonon" in stages))
    return MemoryEstimate(int(least), int(least + kpoints * stored))


def available_memory(root: Path = Path("/")) -> int:
    """Free memory, or the limit of this process's control group if that is lower."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    with suppress(OSError, ValueError, IndexError):
        limits.append(1024 * int((root / "proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]))
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            # Version 2 names no controller. Version 1 has a tree for each.
            tree, name = (controllers, "memory.limit_in_bytes") if controllers else ("", "memory.max")
            for folder in (own := Path(group.lstrip("/")), *own.parents):
                with suppress(OSError, ValueError):
                    limits.append(int((root / "sys/fs/cgroup" / tree / folder / name).read_text()))
    return min(limits)
