"""Between AiiDA's data nodes and the engine's types."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from aiida import orm

from ..engine.plan import StageResult
from ..engine.pseudo import read_pseudopotential
from ..engine.pseudo.base import Pseudopotential
from ..properties.units import HARTREE_IN_EV

NODE_FORMAT_VERSION = 1
# Keys of a job's `diagnostics` that the parser adds to the engine's.
ADDED_KEYS = ("format_version", "versions", "gap_units", "gap_ev", "total_energy", "total_energy_units")


def to_arrays(tensors: Mapping[str, Any]) -> orm.ArrayData:
    node = orm.ArrayData()
    for name, tensor in tensors.items():
        node.set_array(name, np.asarray(tensor))
    node.base.attributes.set("format_version", NODE_FORMAT_VERSION)
    return node


def read_pseudos(nodes: Mapping[str, orm.SinglefileData]) -> dict[str, Pseudopotential]:
    return {
        symbol: read_pseudopotential(node.get_content("rb"), node.filename, symbol) for symbol, node in nodes.items()
    }


def headline_values(diagnostics: Mapping[str, Any], tensors: Mapping[str, Any]) -> dict[str, Any]:
    """What `verdi calcjob res` should show of a ground state."""
    values: dict[str, Any] = {}
    if diagnostics.get("gap") is not None:
        values |= {"gap_units": "Ha", "gap_ev": diagnostics["gap"] * HARTREE_IN_EV}
    if "total_energy" in tensors:
        values |= {"total_energy": float(tensors["total_energy"]), "total_energy_units": "Ha"}
    return values


def stage_result(tensors: orm.ArrayData, diagnostics: orm.Dict) -> StageResult:
    """What the engine returned, from the two outputs of its job."""
    values = {key: value for key, value in diagnostics.get_dict().items() if key not in ADDED_KEYS}
    return StageResult(dict(tensors.get_iterarrays()), values)
