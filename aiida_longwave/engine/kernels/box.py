"""The box that holds a sphere of plane waves, and the grid on which states meet fields."""

from math import prod

from .fourier import fft_size


class Box:
    """With m `extents` a side, an exact product of two states needs a grid of 2m − 1.

    On a coarser one, the fastest waves of a product fold back.
    """

    def __init__(self, extents: tuple[int, ...], grid: tuple[int, ...] | None = None) -> None:
        self.extents, self.grid = extents, grid or tuple(fft_size(2 * m - 1) for m in extents)
        self.points = prod(self.grid)
