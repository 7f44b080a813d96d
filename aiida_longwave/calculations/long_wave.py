from .stages import LongWaveCalculation  # noqa: F401, I001
