"""The cutoff that a protocol starts from."""

import math
from collections.abc import Mapping, Sequence

from ..engine.pseudo.base import Pseudopotential
from ..engine.pseudo.radial import GaussianSeries
from ..engine.system.crystal import Crystal
from ..io.pseudos.file import PseudoFile
from ..properties.catalogue import feels_strain
from ..properties.pulay import NOISE, Pulay
from .protocols import load_protocol

# A tabulated potential ends steeply. Its hints are made for energies and phonons, and strain needs it a little higher.
_PAST_THE_HINT, _PAST_THE_DROP = 1.12, 1.18


def first_cutoff(
    crystal: Crystal, files: Mapping[str, PseudoFile], protocol: str, properties: Sequence[str] | None
) -> float:
    if not feels_strain(properties):
        return max(file.cutoff(protocol) for file in files.values())
    level = "balanced" if protocol == "fast" else protocol  # a low hint lies before the drop
    hints = [file.recommended_cutoff(level) for file in files.values()]
    if all(hints):
        return float(round(max(filter(None, hints)) * (1 if protocol == "fast" else _PAST_THE_HINT)))
    pseudos = {symbol: file.pseudo for symbol, file in files.items()}
    needed = stress_cutoff(crystal, pseudos, load_protocol(protocol)["pulay_stress"])
    return max(needed, *(file.cutoff(protocol) for file in files.values()))


def stress_cutoff(crystal: Crystal, pseudos: Mapping[str, Pseudopotential], stress: float) -> float:
    """One at which the Pulay stress is foreseen to be below `stress`, in GPa, as far as the atoms can tell."""
    pulay = Pulay(crystal, pseudos)
    if all(isinstance(pseudo.short_range, GaussianSeries) for pseudo in pseudos.values()):
        return float(math.ceil(pulay.cutoff_for(stress)))
    return float(math.ceil(_PAST_THE_DROP * pulay.cutoff_for(max(stress, 2 * NOISE))))
