"""Dynamical quadrupoles and flexoelectric tensors by long-wave density-functional perturbation theory."""

from typing import Any

from . import moved

__version__ = "0.3.0"

# Each is imported on first use, so that the engine and `--help` do not pay for it.
_HOMES = {
    "compute": ".launch.compute",
    "load": ".launch.results",
    "LongwaveResult": ".launch.results",
    "LongwaveError": ".engine.errors",
    "InputError": ".engine.errors",
}
__all__ = list(_HOMES)

moved.install()


def __getattr__(name: str) -> Any:
    from importlib import import_module

    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
