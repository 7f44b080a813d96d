"""The q-mesh of a phonons run, and the crystals that cannot have one."""

import math
from typing import Any

from ..engine.errors import InputError
from ..engine.system.crystal import Crystal
from ..engine.system.vacuum import Vacuum
from .kmesh import choose_kmesh

MOST_QPOINTS = 32**3


def choose_qmesh(crystal: Crystal, spacing: float) -> list[int]:
    """The smallest mesh centred on Γ that has the crystal's symmetry and this spacing, in 1/Å."""
    return list(choose_kmesh(crystal, spacing, shifted=False)[0])


def check_qmesh(counts: Any) -> None:
    whole = len(counts) == 3 and all(isinstance(count, int) and count > 0 for count in counts)
    if not (whole and math.prod(counts) <= MOST_QPOINTS):
        raise InputError(f"a q-mesh is three whole numbers above 0, with at most {MOST_QPOINTS} points; not {counts}")


def refuse_sheets_and_wires(crystal: Crystal) -> None:
    if kind := {2: "sheet", 1: "wire"}.get(Vacuum.of(crystal).dimensions):
        raise InputError(
            f"this structure is a {kind}, and phonon bands are for bulk crystals: the long-range forces in a {kind} "
            "have another form, which is not built. `aiida-longwave run` gives its tensors and its phonons at Γ"
        )
