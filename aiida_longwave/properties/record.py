"""A result is declared once, beside its formula.

The stages to run, the error bars, the report, the columns of the tables and the manual's list follow from its record.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..engine.arrays import Array

# A tensor smaller than this is judged as if it had this size, or one that tends to zero would never converge.
FLOORS = {"1": 1.0, "e": 1.0, "e bohr": 0.1, "bohr": 1e-3, "V": 0.1, "eV": 0.1, "nV m": 0.1, "cm^-1": 10.0}
FLOORS |= {"Ha": 1e-2, "Ha/bohr": 1e-3, "Ha/bohr^2": 1e-3, "Ha/bohr^3": 1e-4, "GPa": 1.0, "N/m": 1.0}
FLOORS |= {"C/m^2": 1e-2, "nC/m": 1e-4, "deg/(mm eV^2)": 0.1}


@dataclass(frozen=True)
class Table:
    """A block of the report. `kind` is the symmetry of its tensors' indices, one of `components.KINDS`."""

    title: str
    kind: str
    note: str = ""


@dataclass(frozen=True)
class Scalar:
    """One number that stands for a result in tables and queries, in the result's unit.

    `of` gets the tensor in the crystal's reference axes, where a sheet's normal is z, and may return None.
    """

    name: str
    meaning: str
    of: Callable[[Array], Any] = float
    summary: bool = False  # whether the report opens with it


@dataclass(frozen=True)
class Property:
    """With no `formula`, the result is the engine's tensor of the same name.

    A formula gives atomic units. It takes `RelaxedIons`, or `SheetTensors` if only a sheet has the result.
    """

    name: str
    unit: str
    axes: str  # a letter for each index: k for an atom, x for a Cartesian axis, n for any other
    indices: str  # the same in words, as the result file has it
    about: str  # for the manual
    needs: tuple["Property | str", ...] = ()  # other results, or the names of the engine's tensors
    formula: Callable[[Any], Any] | None = None
    table: Table | None = None  # what is printed, there or in the summary, is also held to the protocol's tolerance
    heading: str = ""  # of its column in that table
    scalars: tuple[Scalar, ...] = ()
    sheet: bool | None = None  # True if only a sheet has it, False if no sheet has
    replaces: tuple["Property", ...] = ()  # the cell's results whose place it takes in the report of a sheet
    axial: bool = False  # a pseudotensor, which inversion changes by one more sign
    floor: float | None = None  # in place of that of its unit

    @property
    def tensors(self) -> list[str]:
        """Those of the engine that it is made from."""
        groups = ([need] if isinstance(need, str) else need.tensors for need in self.needs or [self.name])
        return list(dict.fromkeys(name for group in groups for name in group))

    @property
    def rank(self) -> int:
        """The number of Cartesian indices at its end."""
        return len(self.axes) - len(self.axes.rstrip("x"))

    @property
    def printed(self) -> bool:
        return self.table is not None or any(scalar.summary for scalar in self.scalars)

    def scale(self, value: Array) -> float:
        """What a relative error refers to."""
        return max(float(abs(value).max()), self.floor or FLOORS[self.unit])


def largest(tensor: Array) -> float:
    return float(abs(tensor).max())


def mean_diagonal(tensor: Array) -> float:
    return float(np.trace(tensor) / 3)


def lowest_optical(frequencies: Array) -> float | None:
    return float(frequencies[3]) if len(frequencies) > 3 else None
