"""The `overrides` of `get_builder_from_protocol`: a nested dictionary of inputs that replace the protocol's."""

from collections.abc import Mapping, MutableMapping
from dataclasses import fields
from typing import Any

from aiida import orm

from ..engine.errors import InputError
from ..io.choices import Choices

CHOICES = {field.name for field in fields(Choices)} - {"protocol", "code"}


def split_overrides(overrides: Mapping[str, Any], choices: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The choices with what the protocol must know, and the overrides left for the builder.

    Other inputs follow from a choice: a k-mesh brings its own shifts, and a pseudopotential its cutoff.
    """
    chosen = {name: _plain(value) for name, value in overrides.items() if name in CHOICES}
    if not isinstance(chosen.get("relax", False), bool):
        raise InputError("the override `relax` is true or false; the inputs of the relaxation go under `relaxation`")
    settings = merged(choices.get("settings", {}), chosen.get("settings", {}))
    chosen |= {name: settings.pop(name) for name in CHOICES & set(settings)}
    rest = {name: value for name, value in overrides.items() if name not in CHOICES}
    return merged(choices, chosen) | {"settings": settings}, rest


def apply_overrides(builder: MutableMapping[str, Any], overrides: Mapping[str, Any], within: str = "") -> None:
    for name, value in overrides.items():
        present = builder.get(name)
        if isinstance(value, Mapping) and isinstance(present, MutableMapping):
            apply_overrides(present, value, f"{within}{name}.")
            continue
        if isinstance(value, Mapping) and isinstance(present, orm.Dict):
            value = merged(present.get_dict(), value)
        elif type(value) is int and isinstance(present, orm.Float):
            value = float(value)
        try:
            builder[name] = value
        except (AttributeError, TypeError, ValueError) as error:
            raise InputError(f"cannot override {within}{name}: {error}") from None


def merged(first: Mapping[str, Any], second: Mapping[str, Any]) -> dict[str, Any]:
    result = dict(first)
    for key, value in second.items():
        nested = isinstance(value, Mapping) and isinstance(result.get(key), Mapping)
        result[key] = merged(result[key], value) if nested else value
    return result


def _plain(value: Any) -> Any:
    if isinstance(value, orm.Dict):
        return value.get_dict()
    if isinstance(value, orm.List):
        return value.get_list()
    return value.value if isinstance(value, orm.BaseType) else value
