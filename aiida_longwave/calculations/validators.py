"""Checks of the inputs that jobs and workflows share. Each returns a message, or None if all is well."""

import math
from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.engine import ProcessSpec

from ..engine.errors import InputError
from ..engine.settings import Settings
from ..io.structures.kinds import kind_masses, pseudos_by_element
from ..io.structures.nodes import to_crystal


def define_crystal_inputs(spec: ProcessSpec) -> None:
    spec.input("code", valid_type=orm.AbstractCode, help="The executable `aiida-longwave-engine`.")
    spec.input("structure", valid_type=orm.StructureData, validator=validate_structure, help="The crystal.")
    spec.input_namespace(
        "pseudos",
        valid_type=orm.SinglefileData,
        dynamic=True,
        help="One for each element, by symbol or kind name: UpfData, Psp8Data, or any file that the engine reads.",
    )
    spec.input(
        "settings",
        valid_type=orm.Dict,
        validator=validate_settings,
        help="xc, ecut (Ha) and kmesh; optionally kshifts, fft_grid, symmetry, tolerances, max_iterations, mixing.",
    )


def validate_structure(structure: orm.StructureData, _: Any) -> str | None:
    try:
        to_crystal(structure)
    except InputError as error:
        return str(error)
    return None


def validate_settings(settings: orm.Dict, _: Any) -> str | None:
    try:
        Settings.from_dict(settings.get_dict())
    except InputError as error:
        return str(error)
    return None


def validate_pseudos(inputs: Mapping[str, Any], _: Any = None) -> str | None:
    if "structure" not in inputs:  # a workflow may expose a process without it
        return None
    try:
        pseudos = pseudos_by_element(inputs["structure"], inputs.get("pseudos", {}))
    except InputError as error:
        return str(error)
    if missing := inputs["structure"].get_symbols_set() - set(pseudos):
        return f"no pseudopotential for {', '.join(sorted(missing))}"
    for symbol, pseudo in pseudos.items():
        if (element := pseudo.base.attributes.get("element", symbol)) != symbol:
            return f"the pseudopotential given for {symbol} is one for {element}"
    return None


def masses_of(inputs: Mapping[str, Any], structure: orm.StructureData) -> dict[str, float]:
    """By element, where they are not the standard ones: from the input `masses`, else from the structure's kinds."""
    return kind_masses(structure, inputs["masses"].get_dict() if "masses" in inputs else None)


def validate_pseudos_and_masses(inputs: Mapping[str, Any], _: Any = None) -> str | None:
    try:
        if "structure" in inputs:
            masses_of(inputs, inputs["structure"])
    except InputError as error:
        return str(error)
    return validate_pseudos(inputs)


def positive_node(node: Any, _: Any) -> str | None:
    return None if 0 < node.value < math.inf else f"must be a number above 0, not {node.value}"


def positive(value: float | None, _: Any) -> str | None:
    return None if value is None or value > 0 else "must be above 0"
