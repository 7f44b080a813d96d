"""What a finite cutoff does to the stress and the elastic tensor, foreseen from the free atoms.

Derivatives in strain keep the plane waves, so they also feel the change of the cutoff that strain brings:

    σ_Pulay = (2/3Ω) |dE/d ln E_cut|

The energy that a cutoff misses is about the kinetic energy that the atoms have above it.
"""

from collections.abc import Mapping

import numpy as np

from ..engine.pseudo.atom import kinetic_spectrum
from ..engine.pseudo.base import Pseudopotential
from ..engine.system.crystal import Crystal
from .relaxation import relaxable_stress
from .units import ATOMIC_UNIT_IN

NOISE = 0.3  # GPa; the atoms' spectrum does not resolve less, where a tabulated potential has ended
_TAIL = 150.0  # Ha; beyond it the spectrum only falls, and a rise is the edge of the atom's own basis


class Pulay:
    """In GPa; for a sheet, over its own thickness."""

    def __init__(self, crystal: Crystal, pseudos: Mapping[str, Pseudopotential]) -> None:
        spectra = [kinetic_spectrum(pseudos[symbol]) for symbol in crystal.symbols]
        bounds, kinetic = spectra[0][0][1:], np.sum([weights for _, weights in spectra], axis=0)[1:-1]
        scale = abs(relaxable_stress(crystal, np.eye(3))).max() * ATOMIC_UNIT_IN["GPa"] * 2 / (3 * crystal.volume)
        self._cutoffs, self._stresses = np.sqrt(bounds[1:] * bounds[:-1]), scale * kinetic / np.diff(np.log(bounds))
        tail = self._cutoffs > _TAIL
        self._stresses[tail] = np.minimum.accumulate(self._stresses[tail])

    def stress(self, ecut: float) -> float:
        return float(np.interp(ecut, self._cutoffs, self._stresses))

    def elastic_error(self, ecut: float) -> float:
        """The second derivative feels how fast the stress falls with the cutoff."""
        return self.stress(ecut) + abs(self.stress(0.98 * ecut) - self.stress(1.02 * ecut)) / 0.04

    def cutoff_for(self, stress: float) -> float:
        """The lowest from which the Pulay stress stays below `stress`."""
        above = np.flatnonzero(self._stresses > stress)
        return float(self._cutoffs[min(above.max(initial=-1) + 1, len(self._cutoffs) - 1)])
