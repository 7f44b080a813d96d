"""The kernels as loops that are compiled for this processor."""
