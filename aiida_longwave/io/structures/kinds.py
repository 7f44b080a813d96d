"""Now in `nodes`."""

from .nodes import kind_masses, kinds_to_keep, pseudos_by_element  # noqa: F401
