"""What a stage is given."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from ..arrays import Array
from ..kernels.basis import Box
from ..kernels.coarsening import coarsest_box
from ..model import Model
from .runtime import Runtime
from .storage import StageData, States
from .teams import split_bands

BATCH_ELEMENTS = 8_000_000  # of the first-order states that are worked on together

_FOLDING_PER_TOLERANCE = 0.3


@dataclass(frozen=True)
class Context:
    """A stage fills `data` as it goes, and later stages read it.

    Between two k-points `data` is a valid checkpoint: a stage that is given it back goes on from there.
    """

    model: Model
    runtime: Runtime
    parents: Mapping[str, StageData]
    data: StageData
    new_states: Callable[[], States]  # room for further states, in memory or on disk

    def batches(self, energies: Array, perturbations: int) -> list[slice]:
        """This rank's bands at one k-point, in ranges whose first-order states take little memory."""
        bands = self.runtime.team.bands(energies)
        elements = int(self.model.state_length) * (bands.stop - bands.start) * perturbations
        return split_bands(energies, bands, 1 + elements // BATCH_ELEMENTS)

    def coarsened(self, exact: Box, tolerance: float) -> Box:
        """The box with the coarsest grid that is good for `tolerance` in the potential of the ground state."""
        errors = self.parents.get("ground_state", self.data).arrays.get("folding_errors")  # format 1 has none
        return exact if errors is None else coarsest_box(exact, errors, _FOLDING_PER_TOLERANCE * tolerance)
