"""The columns that tell two runs of one crystal apart, from the `settings` and `masses` of a result file."""

from collections.abc import Mapping
from typing import Any

from ...engine.settings import Settings
from .columns import Row

DIGEST_LENGTH = 8


def input_columns(settings: Mapping[str, Any], masses: Mapping[str, float]) -> Row:
    pseudos = settings.get("pseudopotentials", {})
    return {
        "kshifts": [",".join(f"{part:g}" for part in shift) for shift in settings.get("kshifts", ())],
        "fft_grid": settings.get("fft_grid"),
        "pseudos": [f"{file['name']}#{file['sha256'][:DIGEST_LENGTH]}" for _, file in sorted(pseudos.items())],
        "masses": [f"{symbol}={mass:.7g}" for symbol, mass in sorted(masses.items())],
        "settings": [f"{name}={value}" for name, value in sorted(settings.items()) if _is_unusual(name, value)],
    }


def _is_unusual(name: str, value: Any) -> bool:
    """Whether a setting without a column of its own is not at its default."""
    return name not in ("kshifts", "fft_grid") and value != getattr(Settings, name, value)
