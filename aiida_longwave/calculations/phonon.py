from .stages import PhononCalculation  # noqa: F401, I001
