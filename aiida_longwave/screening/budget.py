"""How much of a computer one crystal gets. Crystals run side by side while their shares add up to at most 1."""

import math
from dataclasses import dataclass
from typing import Any

from ..calculations.ports import ranks_of
from ..engine.errors import TooLarge
from ..engine.execution.memory import MemoryEstimate, available_memory, estimate_memory
from ..engine.runtime.runtime import usable_cores
from ..engine.settings import Settings
from ..io.choices import Choices
from ..io.plan import Plan
from ..launch.profile import runs_here
from ..workflows.base import job_options

USABLE_MEMORY = 0.8  # of what is free; the daemon needs some too
HEADROOM = 1.25  # over the estimate, which was made before any relaxation
REMOTE_CRYSTALS = 10


@dataclass(frozen=True)
class Budget:
    machine: str
    places: int  # crystals at once
    threads: int | None
    ranks: int
    memory: int | None  # bytes for all jobs together; None where a scheduler shares it out
    cores: int | None = None  # of all places together, unless the user has set the threads

    @classmethod
    def of(cls, code: Any, choices: Choices, crystals: int, concurrent: int | None, memory: int | None) -> "Budget":
        options = job_options(code, choices)
        ranks = ranks_of(options["resources"]) if options.get("withmpi", code.with_mpi) else 1
        if not runs_here(code.computer):
            return cls(code.computer.uuid, concurrent or REMOTE_CRYSTALS, choices.threads, ranks, memory)
        # Separate crystals use the cores better than the threads of one do.
        cores = usable_cores()
        threads = choices.threads or max(1, cores // (ranks * min(crystals, concurrent or cores)))
        places = concurrent or max(1, cores // (ranks * threads))
        memory = memory or int(USABLE_MEMORY * available_memory())
        return cls("local", places, threads, ranks, memory, None if choices.threads else cores)

    def allot(self, plan: Plan, heaviest: Settings) -> tuple[float, dict[str, Any]]:
        """The share, and the options that hold the engine to it. A convergence study may reach `heaviest`.

        A crystal that needs the memory of several places gets their cores too, which would otherwise stay idle.
        """
        if self.memory is None:
            return 1 / self.places, {}
        if (least := self.needs(plan, plan.settings).least) > self.memory:
            raise TooLarge(
                f"this crystal needs about {least / 1e9:.3g} GB of memory even with its wavefunctions on disk, "
                f"and the screen may use {self.memory / 1e9:.3g} GB"
            )
        fewest = self.places_for(max(least, self.needs(plan, heaviest).least), self.memory)
        places = fewest
        while (wanted := self.needs(plan, plan.settings, places).in_memory) <= self.memory:
            if (enough := self.places_for(wanted, self.memory)) <= places:
                break
            places = enough
        else:
            places = fewest  # its wavefunctions go on disk in any case
        share = places / self.places
        threads = {"threads": self.threads_of(places)} if self.cores else {}
        return share, {"memory_bytes": int(share * self.memory / self.ranks), **threads}

    def places_for(self, wanted: int, memory: int) -> int:
        return min(self.places, math.ceil(HEADROOM * wanted * self.places / memory))

    def threads_of(self, places: int) -> int:
        return max(self.threads or 1, (self.cores or 0) * places // (self.places * self.ranks))

    def needs(self, plan: Plan, settings: Settings, places: int = 1) -> MemoryEstimate:
        """Of all ranks together."""
        crystal, threads = plan.structure.computed, self.threads_of(places)
        least, in_memory = estimate_memory(crystal, plan.pseudos, settings, plan.stages, threads)
        return MemoryEstimate(self.ranks * least, (self.ranks - 1) * least + in_memory)
