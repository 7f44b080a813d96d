"""Protocols: one YAML file for each workflow, with a section for each level of accuracy."""

from pathlib import Path
from typing import Any

from ...engine.errors import InputError

DESCRIPTIONS = {
    "fast": "A first look, or a screen for candidates.",
    "balanced": "Accurate enough for most purposes, at a moderate cost.",
    "stringent": "For numbers that are to be published or compared.",
}
PROTOCOLS = tuple(DESCRIPTIONS)
DEFAULT_PROTOCOL = "balanced"


def load_protocol(name: str, workflow: str = "dispersion") -> dict[str, Any]:
    import yaml

    if name not in PROTOCOLS:
        raise InputError(f"unknown protocol {name!r}: choose from {', '.join(PROTOCOLS)}")
    text = Path(__file__).with_name(f"{workflow}.yaml").read_text(encoding="utf-8")
    return yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))[name]
