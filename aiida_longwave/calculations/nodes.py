"""Between AiiDA's data nodes and the engine's types."""

import io
from collections.abc import Mapping
from typing import Any

import numpy as np
from aiida import orm

from ..engine.plan import StageResult
from ..engine.pseudo import read_pseudopotential
from ..engine.pseudo.base import Pseudopotential

NODE_FORMAT_VERSION = 1
# Keys of a job's `diagnostics` that the parser adds to the engine's.
ADDED_KEYS = ("format_version", "versions", "gap_units", "gap_ev", "total_energy", "total_energy_units")


def to_arrays(tensors: Mapping[str, Any]) -> orm.ArrayData:
    node = orm.ArrayData()
    for name, tensor in tensors.items():
        node.set_array(name, np.asarray(tensor))
    node.base.attributes.set("format_version", NODE_FORMAT_VERSION)
    return node


def read_arrays(node: orm.ArrayData) -> dict[str, Any]:
    """In one visit to the repository. `get_array` makes two for each array, which takes thirty times as long."""
    if not node.is_stored:
        return dict(node.get_iterarrays())
    keys: dict[str, Any] = {file.name.removesuffix(".npy"): file.key for file in node.base.repository.list_objects()}
    streams = node.backend.get_repository().iter_object_streams(list(set(keys.values())))
    contents = {key: stream.read() for key, stream in streams}
    return {name: np.load(io.BytesIO(contents[key]), allow_pickle=False) for name, key in keys.items()}


def read_pseudos(nodes: Mapping[str, orm.SinglefileData]) -> dict[str, Pseudopotential]:
    return {
        symbol: read_pseudopotential(node.get_content("rb"), node.filename, symbol) for symbol, node in nodes.items()
    }


def stage_result(tensors: orm.ArrayData, diagnostics: orm.Dict) -> StageResult:
    """What the engine returned, from the two outputs of its job."""
    values = {key: value for key, value in diagnostics.get_dict().items() if key not in ADDED_KEYS}
    return StageResult(read_arrays(tensors), values)
