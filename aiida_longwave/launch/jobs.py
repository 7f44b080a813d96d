from .profile import runs_here  # noqa: F401
