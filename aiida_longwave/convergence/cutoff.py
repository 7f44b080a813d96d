from .ladders import stress_cutoff

__all__ = ["stress_cutoff"]
