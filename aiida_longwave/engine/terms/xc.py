"""Exchange and correlation on the FFT grid: E = ∫ f(ρ, ∇ρ), where ρ is the valence plus the core density.

The flux is h = ∂f/∂∇ρ, and the potential v = ∂f/∂ρ − ∇·h. An LDA has no flux.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..system.generators import Generators, find_generators
from ..system.grid_orbits import GridOrbits, fitting_grid
from ..system.sphere import Sphere
from ..system.symmetry import LittleGroup
from .functionals import GRADIENT, LOCAL, Dual

VACUUM = 1e-12  # electrons/bohr³; below it there is no exchange or correlation
GRADIENT_FADES = 1e-7  # around this density the gradient correction, whose kernel grows as ρ^(−4/3), is switched off
_CHUNK = 8192


class XcField(NamedTuple):
    """The potential, shape (G,), and the flux, shape (3, G); or their changes."""

    potential: Array
    flux: Array | None


class ExchangeCorrelation:
    """The functional at one density, with derivatives to `order`: 1 for the potential, 2 for the kernel too.

    The density has the symmetry of `orbits`, so the functional is evaluated at one point of each.
    """

    def __init__(self, name: str, sphere: Sphere, orbits: GridOrbits, density: Array, order: int) -> None:
        grid = orbits.grid
        self.density, self.has_gradient, self.grid = density, name in GRADIENT, grid
        self._lattice = sphere.crystal.lattice
        self._kernels: dict[np.dtype, list[Array]] = {}  # by precision
        variables = [sphere.to_grid(density, grid)]
        self.least_density = float(variables[0].min())
        if self.has_gradient:
            self._gradient = sphere.to_grid(1j * sphere.vectors * density, grid)
            variables.append((self._gradient**2).sum(axis=0))
        found = _energy_density(name, np.array([orbits.reduce(values) for values in variables]), order)
        energy, self._first, self._second = map(orbits.expand, found)
        self.energy = float(energy.mean()) * sphere.crystal.volume
        flux = 2 * self._first[1] * self._gradient if self.has_gradient else None
        self.potential, self.flux = _on_sphere(sphere, self._first[0], flux)

    def respond(self, sphere: Sphere, change: Array, extra_gradient: Array | None = None) -> XcField:
        """The response to a change of ρ at the sphere's q. The gradient changes with it, and by `extra_gradient`."""
        density = sphere.to_grid(change, self.grid)
        if density.real.dtype not in self._kernels:
            tables = self._second, *((self._first[1], self._gradient) if self.has_gradient else ())
            self._kernels[density.real.dtype] = [table.astype(density.real.dtype, copy=False) for table in tables]
        second, *of_gradient = self._kernels[density.real.dtype]
        if not self.has_gradient:
            return _on_sphere(sphere, second[0, 0] * density, None)
        (slope, at_rest), gradient = of_gradient, (1j * sphere.vectors).astype(change.dtype) * change
        gradient = sphere.to_grid(gradient if extra_gradient is None else gradient + extra_gradient, self.grid)
        by_density, by_sigma = second[0] * density + second[1] * (2 * (at_rest * gradient).sum(axis=0))
        return _on_sphere(sphere, by_density, 2 * (slope * gradient + by_sigma * at_rest))

    def generators(self, group: LittleGroup, representation: Array, real: bool) -> Generators:
        """Of a set of changes. The kernel has only the symmetry of its grid, which need not fit the crystal's."""
        kept = fitting_grid(self._lattice, self.grid, group.rotations, group.translations)[0]
        return find_generators(representation[kept], group.signs[kept] < 0, np.ones(representation.shape[1]), real)


def _on_sphere(sphere: Sphere, by_density: Array, flux: Array | None) -> XcField:
    if flux is None:
        return XcField(sphere.from_grid(by_density), None)
    flux = sphere.from_grid(flux)
    return XcField(sphere.from_grid(by_density) - 1j * (sphere.vectors.astype(flux.dtype) * flux).sum(axis=0), flux)


def _energy_density(name: str, variables: Array, order: int) -> tuple[Array, Array, Array]:
    """f and its derivatives in (ρ, σ), from one row of each."""
    count = len(variables)
    energy, first = np.zeros(variables.shape[1]), np.zeros(variables.shape)
    second = np.zeros((count if order > 1 else 0, *variables.shape))
    occupied = np.flatnonzero(variables[0] > VACUUM)
    for start in range(0, len(occupied), _CHUNK):
        points = occupied[start : start + _CHUNK]
        density, *sigma = Dual.variables(variables[:, points], order)
        if sigma:
            f = density * GRADIENT[name](density, sigma[0] / (1 + (GRADIENT_FADES / density) ** 2))
        else:
            f = density * LOCAL[name](density)
        energy[points], first[:, points] = f.value, f.first
        if f.second is not None:
            second[..., points] = f.second
    return energy, first, second
