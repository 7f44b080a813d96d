"""Dynamical quadrupoles and flexoelectric tensors by long-wave density-functional perturbation theory."""

from . import moved

__version__ = "0.3.0"

moved.install()


def __getattr__(name: str) -> object:
    """`compute` is loaded on first use, so that the engine and `--help` do not pay for it."""
    if name == "compute":
        from importlib import import_module

        return import_module(".launch.compute", __name__).compute
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
