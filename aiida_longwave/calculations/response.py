from .stages import ResponseCalculation  # noqa: F401, I001
