from .stages import KResponseCalculation  # noqa: F401, I001
