from .stages import StageCalculation  # noqa: F401, I001
