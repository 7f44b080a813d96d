"""A result file as nodes, and back."""

from typing import Any

from aiida import orm

from ..engine.errors import InputError
from ..io.assembly import scalars
from ..io.stored import find_node
from .nodes import NODE_FORMAT_VERSION, read_arrays, to_arrays

PREFIX = "aiida.workflows:longwave."
WORKFLOWS = [
    PREFIX + name
    for name in ("dispersion", "convergence", "martin", "elastic", "unfolding", "phonons", "surface", "mobility")
]


def define_result_outputs(spec: Any) -> None:
    spec.output("tensors", valid_type=orm.ArrayData, help="Each result under its name. `units` is an attribute.")
    spec.output("scalars", valid_type=orm.Dict, help="Flat values to filter and sort by.")
    spec.output("summary", valid_type=orm.Dict, help="The result file without the values of its tensors.")


def result_nodes(result: dict[str, Any]) -> dict[str, orm.Data]:
    """Unstored nodes, for a calcfunction to return."""
    entries = result["results"]
    described = {name: {key: x for key, x in entry.items() if key != "value"} for name, entry in entries.items()}
    summary = {key: value for key, value in result.items() if key != "provenance"}
    tensors = to_arrays({name: entry["value"] for name, entry in entries.items()})
    tensors.base.attributes.set("units", {name: entry["unit"] for name, entry in entries.items()})
    return {
        "tensors": tensors,
        "scalars": orm.Dict(scalars(result) | {"format_version": NODE_FORMAT_VERSION}),
        "summary": orm.Dict(summary | {"results": described, "order": list(entries)}),  # PostgreSQL sorts keys
    }


def result_from_outputs(summary: orm.Dict, tensors: orm.ArrayData) -> dict[str, Any]:
    if tensors.base.attributes.get("format_version") > NODE_FORMAT_VERSION:
        raise InputError(f"node {tensors.pk} was made by a later version of aiida-longwave")
    result = summary.get_dict()
    entries, arrays = result["results"], read_arrays(tensors)
    result["results"] = {name: entries[name] | {"value": arrays[name].tolist()} for name in result.pop("order")}
    return result


def result_from_node(node: orm.Node) -> dict[str, Any]:
    """The result file of a workflow, from its stored outputs alone."""
    if not isinstance(node, orm.WorkflowNode):
        raise InputError(f"node {node.pk} is a {type(node).__name__}, not a workflow of aiida-longwave")
    if "summary" not in node.outputs or "tensors" not in node.outputs:
        state = node.exit_message or f"it is {node.process_state.value if node.process_state else 'not started'}"
        raise InputError(f"{node.process_label} {node.pk} has no result: {state}")
    result = result_from_outputs(node.outputs.summary, node.outputs.tensors)
    return result | {"provenance": {"uuid": node.uuid, "pk": node.pk}}


def load_result(identifier: int | str, profile: str | None = None) -> dict[str, Any]:
    return result_from_node(find_node(identifier, profile))
