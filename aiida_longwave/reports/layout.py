"""How numbers and tensors are laid out as text."""

import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import groupby

import numpy as np

from ..engine.arrays import Array
from ..engine.system.symmetry import SpaceGroup
from ..properties.components import Index, distinct_atoms, independent_components

WIDTH = 100


def number(value: float, largest: float, uncertainty: float | None = None) -> str:
    """Down to the first digit of the `uncertainty`. Without one, the `largest` of its table gets five digits."""
    decimals = int(np.clip(4 - np.floor(np.log10(max(largest, 1e-3))), 1, 7))
    if uncertainty:
        decimals = min(-int(np.floor(np.log10(rounded_up(uncertainty)) + 1e-9)), 7)
    return f"{round(float(value), decimals) + 0.0:.{max(decimals, 0)}f}"


def rounded_up(uncertainty: float) -> float:
    """To one digit."""
    step = 10.0 ** np.floor(np.log10(uncertainty))
    return float(np.ceil(uncertainty / step - 1e-9) * step)


def plus_minus(uncertainty: float | None) -> str:
    return f"± {number(rounded_up(uncertainty), 0, uncertainty)}" if uncertainty else ""


def vector(values: Iterable[float]) -> str:
    return "(" + " ".join(f"{round(x, 3) + 0.0:g}" for x in values) + ")"


def cartesian(index: Index, split: int | None = None) -> str:
    """As xx,yy: the comma stands after `split` letters, or in the middle."""
    letters, split = "".join("xyz"[axis] for axis in index), split or len(index) // 2
    return f"{letters[:split]},{letters[split:]}" if len(index) > 2 else letters


def table(
    columns: Mapping[str, Array], rows: Mapping[str, Index], uncertainties: Sequence[float | None]
) -> Iterator[str]:
    """A column for each tensor under its heading, and a row for each index under its label."""
    if any(columns):
        yield " " * 8 + "".join(f"{heading:>13}" for heading in columns)
    tensors = list(columns.values())
    scales = [max(abs(tensor).max(), abs(tensors[0]).max()) for tensor in tensors]
    for label, index in rows.items():
        cells = map(number, (tensor[index] for tensor in tensors), scales, uncertainties)
        yield f"  {label:6}" + "".join(f"{cell:>13}" for cell in cells)
    if any(uncertainties):
        yield " " * 8 + "".join(f"{plus_minus(uncertainty):>13}" for uncertainty in uncertainties)


def atom_table(
    tensor: Array, kind: str, symbols: Sequence[str], group: SpaceGroup, uncertainty: float | None
) -> Iterator[str]:
    """For each atom that symmetry does not give, the components that its site leaves independent."""
    largest = max(abs(tensor).max(), 1.0)
    for atom in distinct_atoms(group.permutations):
        indices = independent_components(group.rotations[group.permutations[:, atom] == atom], kind)
        cells = [f"{cartesian(index, 1)} {number(tensor[atom][index], largest, uncertainty):>8}" for index in indices]
        cells = cells or ["zero by symmetry"]
        for start in range(0, len(cells), 5):
            site = "" if start else f"{atom + 1} {symbols[atom]}"
            yield f"  {site:7}" + "    ".join(cells[start : start + 5])


def frequency(value: float, uncertainty: float | None) -> str:
    return number(abs(value), 1000, uncertainty) + "i" * int(value < 0)


def with_counts(texts: Iterable[str]) -> str:
    """A list in which a repeated entry stands once, as 510(×3)."""
    counted = ((text, len(list(same))) for text, same in groupby(texts))
    return ", ".join(text + (f"(×{count})" if count > 1 else "") for text, count in counted)


def wrap(text: str) -> list[str]:
    return textwrap.wrap(text, WIDTH, subsequent_indent="  ", break_on_hyphens=False)
