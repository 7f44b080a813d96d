"""Now in `reading`."""

from .reading import own_masses  # noqa: F401
