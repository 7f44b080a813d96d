"""What a user may choose about a computation, on the command line and from Python alike."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ..convergence.protocols import DEFAULT_PROTOCOL


@dataclass(frozen=True)
class Choices:
    """None leaves the choice to the protocol. docs/usage.md explains each field."""

    protocol: str = DEFAULT_PROTOCOL
    properties: Sequence[str] | None = None
    xc: str | None = None
    ecut: float | None = None  # Hartree
    kmesh: Sequence[int] | None = None
    kshifts: Sequence[Sequence[float]] | None = None
    fft_grid: Sequence[int] | None = None
    pseudos: Mapping[str, Any] = field(default_factory=dict)  # by element: a path or a node
    family: str | None = None
    masses: Mapping[str, float] = field(default_factory=dict)  # by element, in amu
    relax: bool = False
    settings: Mapping[str, Any] = field(default_factory=dict)  # further fields of the engine's Settings
    threads: int | None = None
    clean: bool = False
    profile: str | None = None
    code: Any = None  # a label, PK or node
    options: Mapping[str, Any] = field(default_factory=dict)  # metadata.options of each job
    cache: bool = True  # False computes every stage anew
    pseudo_dir: str | os.PathLike[str] | None = None
    from_input: bool = False  # take what is not chosen here from the pw.x or ABINIT input
    spin_orbit: bool = False
    pressure: float | None = None  # GPa, for `relax`
    fix: str | None = None  # what `relax` holds: the "cell", or the "plane" of its first two vectors
    kernels: str | None = None  # "compiled" or "plain"

    @property
    def reduce(self) -> bool:
        """A k-mesh or a grid refers to the cell as it is."""
        return self.kmesh is None and self.fft_grid is None
