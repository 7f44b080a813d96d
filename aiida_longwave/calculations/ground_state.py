from .stages import GroundStateCalculation  # noqa: F401, I001
