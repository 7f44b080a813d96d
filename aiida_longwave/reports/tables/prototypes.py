"""The usual names of the commonest structures."""

from collections import Counter
from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np

from ...engine.system.crystal import Crystal
from ...properties.formulas import cations_first

Names = dict[tuple[int, tuple[int, ...]], tuple[str | None, int | None]]

# By space group, and by the number of atoms of each element in the primitive cell, cations first. Where these leave a
# choice of sites, the last entry is the least number of neighbours that an atom of the rarest elements has.
_CRYSTALS: Names = {
    (227, (2,)): ("diamond", None),
    (225, (1, 1)): ("rock salt", None),
    (225, (1, 2)): ("fluorite", None),
    (225, (2, 1)): ("antifluorite", None),
    (224, (4, 2)): ("cuprite", 4),
    (221, (1, 1)): ("caesium chloride", None),
    (221, (1, 1, 3)): ("perovskite", None),
    (221, (3, 1, 1)): ("antiperovskite", None),
    (216, (1, 1)): ("zincblende", None),
    (216, (1, 1, 1)): ("half-Heusler", None),
    (194, (2, 2)): ("nickel arsenide", 6),
    (187, (1, 1)): ("tungsten carbide", 6),
    (186, (2, 2)): ("wurtzite", 4),
    (167, (4, 6)): ("corundum", 6),
    (167, (2, 2, 6)): ("calcite", 3),
    (164, (1, 2)): ("cadmium iodide", 6),
    (161, (2, 2, 6)): ("lithium niobate", 6),
    (160, (1, 1, 3)): ("rhombohedral perovskite", 6),
    (154, (3, 6)): ("quartz", 4),
    (152, (3, 6)): ("quartz", 4),
    (141, (2, 4)): ("anatase", 6),
    (136, (2, 4)): ("rutile", 6),
    (122, (2, 2, 4)): ("chalcopyrite", 4),
}
_SHEETS: Names = {
    (187, (1, 1)): ("honeycomb", 3),
    (187, (1, 2)): ("1H monolayer", 6),
    (164, (1, 2)): ("1T monolayer", 6),
}
_SAME_SHELL = 1.14  # just below the ratio of the second distance to the first in a body-centred cube
_DISTORTED_SHELL = 1.25


def prototype(structure: Mapping[str, Any], space_group: int, sheet: bool) -> str | None:
    """`structure` is that of a result file."""
    counts = Counter(structure["symbols"])
    key = space_group, tuple(counts[symbol] for symbol in cations_first(counts))
    name, expected = (_SHEETS if sheet else _CRYSTALS).get(key, (None, None))
    if name == "half-Heusler":  # one formula has three, by the atom that has both others as its neighbours
        return f"{name} (8-fold {structure['symbols'][np.argmax(_neighbours(structure, _SAME_SHELL))]})"
    if expected is None:
        return name
    rarest = [counts[symbol] == min(counts.values()) for symbol in structure["symbols"]]
    return name if _neighbours(structure, _DISTORTED_SHELL)[rarest].min() == expected else None


def _neighbours(structure: Mapping[str, Any], reach: float) -> Any:
    """For each atom, how many of other elements lie within `reach` times the distance to the nearest of them."""
    crystal = Crystal(structure["lattice"], structure["symbols"], structure["reduced_positions"]).with_short_lattice()
    offsets = crystal.reduced_positions[:, None] - crystal.reduced_positions
    images = (offsets - np.rint(offsets))[:, :, None] + np.array(list(product((0, -1, 1), repeat=3)))
    distances, symbols = np.linalg.norm(images @ crystal.lattice, axis=-1), np.array(crystal.symbols)
    distances[symbols[:, None] == symbols] = np.inf
    return (distances < reach * distances.min(axis=(1, 2), keepdims=True)).sum(axis=(1, 2))
