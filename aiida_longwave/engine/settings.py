"""What decides the numbers (`Settings`), and what decides only how they are reached (`Resources`)."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from numbers import Real
from typing import Any

import numpy as np

from .errors import InputError

FUNCTIONALS = ("lda-pw92", "lda-pz", "lda-teter", "pbe", "pbesol")
KERNELS = ("compiled", "plain")
LARGEST_ECUT = 1000.0
MOST_KPOINTS = 1_000_000
LONGEST_GRID = 1024


@dataclass(frozen=True)
class Settings:
    """The k-points are (n + shift)/kmesh for each shift; `fft_grid` None takes the smallest that holds the density."""

    xc: str
    ecut: float
    kmesh: tuple[int, ...]
    kshifts: tuple[tuple[float, ...], ...] = ((0.0, 0.0, 0.0),)
    fft_grid: tuple[int, ...] | None = None
    symmetry: bool = True
    scf_tolerance: float = 2e-7  # relative residual of the ground-state density
    response_tolerance: float = 3e-6  # relative residual of each first-order density
    max_iterations: int = 80
    mixing: float = 0.8
    spin_orbit: bool = False

    def __post_init__(self) -> None:
        if self.xc not in FUNCTIONALS:
            raise InputError(f"unknown functional {self.xc!r}: choose from {', '.join(FUNCTIONALS)}")
        limits = {"ecut": LARGEST_ECUT, "scf_tolerance": 0.1, "response_tolerance": 0.1, "mixing": 1.0}
        for name, largest in limits.items():
            value = getattr(self, name)
            if not (isinstance(value, Real) and 0 < float(value) <= largest):
                raise InputError(f"{name} must be a number above 0 and at most {largest:g}, not {value!r}")
            object.__setattr__(self, name, float(value))
        if not (isinstance(self.max_iterations, int) and self.max_iterations > 0):
            raise InputError(f"max_iterations must be a positive whole number, not {self.max_iterations!r}")
        for name in ("symmetry", "spin_orbit"):
            if not isinstance(getattr(self, name), bool):
                raise InputError(f"{name} must be true or false, not {getattr(self, name)!r}")
        object.__setattr__(self, "kmesh", _three_counts("kmesh", self.kmesh))
        object.__setattr__(self, "kshifts", _shifts(self.kshifts))
        if math.prod(self.kmesh) * len(self.kshifts) > MOST_KPOINTS:
            raise InputError(f"the k-mesh has more than {MOST_KPOINTS:,} points")
        if self.fft_grid is not None:
            object.__setattr__(self, "fft_grid", _three_counts("fft_grid", self.fft_grid))

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "Settings":
        if unknown := set(values) - {field.name for field in fields(cls)}:
            raise InputError(f"unknown settings: {', '.join(sorted(unknown))}")
        if missing := {"xc", "ecut", "kmesh"} - set(values):
            raise InputError(f"missing settings: {', '.join(sorted(missing))}")
        return cls(**values)

    def to_dict(self) -> dict[str, Any]:
        return json.loads(json.dumps(asdict(self)))


@dataclass(frozen=True)
class Resources:
    """None takes what the process may use: its cores, its free memory, and unlimited time."""

    threads: int | None = None  # cores for each MPI rank, or for the whole job without MPI
    memory_bytes: int | None = None  # likewise; wavefunctions stream through HDF5 when they would pass it
    seconds: float | None = None  # a checkpoint is written before they end
    kernels: str | None = None  # None takes the compiled ones where they can run

    def __post_init__(self) -> None:
        if self.kernels not in (None, *KERNELS):
            raise InputError(f"unknown kernels {self.kernels!r}: choose from {', '.join(KERNELS)}")


def _three_counts(name: str, values: Any) -> tuple[int, ...]:
    try:
        if len(values) == 3 and all(value == int(value) and 0 < value <= LONGEST_GRID for value in values):
            return tuple(int(value) for value in values)
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{name} must be three whole numbers from 1 to {LONGEST_GRID}, not {values!r}")


def _shifts(values: Any) -> tuple[tuple[float, ...], ...]:
    try:
        shifts = np.array(values, dtype=float)
        if shifts.ndim == 2 and shifts.shape[1] == 3 and len(shifts) and np.isfinite(shifts).all():
            return tuple(tuple(shift) for shift in shifts.tolist())
    except (TypeError, ValueError):
        pass
    raise InputError(f"kshifts must be a list of triples of numbers, not {values!r}")
