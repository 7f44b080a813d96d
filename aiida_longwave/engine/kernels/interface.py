"""The five operations that take most of the time. A back end writes them; they are checked here.

States are (rows, columns), and sets of first-order states (rows, bands, perturbations). A field ends in the three axes
of its grid. On the grid a state is u(r) = Σ_G u(G) exp(iG·r).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from ..arrays import Array
from ..errors import NotConverged
from ..solvers.blocks import Spread, by_column
from ..terms.separable import Separable

Grid = tuple[int, ...]
Improve = Callable[[Array, Array, float, int], int]


class Preconditioner(NamedTuple):
    """M_m = Q (levels + depth_m)⁻¹ + Σ_c |empty_c⟩ boost_cm ⟨empty_c|, where Q removes the occupied states."""

    levels: Array  # (rows,)
    depths: Array  # (bands,)
    occupied: Array
    empty: Array
    boosts: Array  # (empty states, bands)


class Kernels(ABC):
    """For the plane waves of one k-point, in one precision. Compiled loops check nothing, so all passes this door."""

    def __init__(self, miller: Array, momenta: Array, separable: Separable, dtype: np.dtype) -> None:
        if dtype not in (np.complex64, np.complex128):
            raise TypeError(f"the kernels work in complex64 or complex128, not {dtype}")
        self.miller, self.dtype, self.real = miller, dtype, np.finfo(dtype).dtype
        self.components, self.rows = separable.components, momenta.shape[1]
        self.kinetic = ((momenta**2).sum(axis=0) / 2).astype(self.real)
        self.couplings = separable.matrix(dtype)  # D
        self._momenta, self._separable = momenta, separable
        self._widths = (np.ptp(miller.T.copy(), axis=1) + 1).tolist()  # numpy is slow along a stride

    @cached_property
    def tables_and_phases(self) -> tuple[dict[str, Array], Array]:
        """`Separable.factors`, with each plane wave's numbers together."""
        tables, phases = self._separable.factors(self.miller, self._momenta, 0, self.dtype)
        return {symbol: by_column(table) for symbol, table in tables.items()}, phases

    @cached_property
    def factors(self) -> list[tuple[Array, Array]]:
        """Of B, for each atom that has projectors: its element's real table (waves, projectors), and its phases."""
        tables, phases = self.tables_and_phases
        shared = {symbol: table[0].T for symbol, table in tables.items()}
        return [(shared[s], phase) for s, phase in zip(self._separable.symbols, phases, strict=True) if s in shared]

    def projectors(self, waves: int | None = None) -> Array:
        """B, in the slowest `waves` plane waves."""
        columns = [phase[:waves, None] * table[:waves] for table, phase in self.factors]
        return np.hstack([np.empty((len(self.miller), 0), self.dtype)[:waves], *columns])

    def hamiltonian(self, potential: Array, energies: Array, states: Array, spread: Spread = map) -> Array:
        """(K²/2 + V(r) + B D B† − ε)|state⟩, with an energy for each."""
        self._check_field(potential, self.real, ())
        _check("states", states, self.dtype, (self.rows, None))
        _check("energies", energies, np.floating, states.shape[1:])
        return self._hamiltonian(potential, energies, states, spread)

    def sternheimer(self, potential: Array, energies: Array, inverse: Preconditioner, spread: Spread = map) -> Improve:
        """Conjugate gradients for H − ε_m, as `improve(solution, residual, tolerance, most_steps)`.

        That changes both sets in place until r†Mr is below tolerance²/2 in the mean, and returns the applications of H.
        """
        self._check_field(potential, self.real, ())
        _check("energies", energies, np.floating, (None,))
        _check("levels", inverse.levels, np.floating, (self.rows,))
        _check("depths", inverse.depths, np.floating, energies.shape)
        _check("occupied states", inverse.occupied, self.dtype, (self.rows, None))
        _check("empty states", inverse.empty, self.dtype, (self.rows, None))
        _check("boosts", inverse.boosts, np.floating, (inverse.empty.shape[1], len(energies)))
        improve = self._sternheimer(potential, energies, inverse, spread)

        def checked(solution: Array, residual: Array, tolerance: float, most_steps: int) -> int:
            _check("the solution", solution, self.dtype, (self.rows, len(energies), None), contiguous=True)
            _check("the residual", residual, self.dtype, solution.shape, contiguous=True)
            if not (solution.flags.writeable and residual.flags.writeable) or np.may_share_memory(solution, residual):
                raise ValueError("the solution and the residual must be writeable, and apart")
            return improve(solution, residual, tolerance, most_steps)

        return checked

    def density(self, grid: Grid, states: Array, spread: Spread = map) -> Array:
        """Σ_m |u_m(r)|²."""
        self._check_grid(grid)
        _check("states", states, self.dtype, (self.rows, None))
        return self._density(grid, states, spread)

    def products(self, fields: Array, start: Self, states: Array, spread: Spread = map) -> Array:
        """V^λ(r) u_m(r) in these plane waves, for complex fields and states in the plane waves of `start`."""
        self._check_field(fields, self.dtype, (None,))
        self._check_start(start, fields.shape[1:], states)
        return self._products(fields, start, states, spread)

    def overlaps(self, grid: Grid, start: Self, states: Array, first_order: Array, spread: Spread = map) -> Array:
        """Σ_m u_m*(r) u^λ_m(r), with the first-order states in these plane waves."""
        self._check_grid(grid)
        self._check_start(start, grid, states)
        _check("first-order states", first_order, self.dtype, (self.rows, states.shape[1], None))
        return self._overlaps(grid, start, states, first_order, spread)

    @abstractmethod
    def _hamiltonian(self, potential: Array, energies: Array, states: Array, spread: Spread) -> Array: ...

    @abstractmethod
    def _sternheimer(self, potential: Array, energies: Array, inverse: Preconditioner, spread: Spread) -> Improve: ...

    @abstractmethod
    def _density(self, grid: Grid, states: Array, spread: Spread) -> Array: ...

    @abstractmethod
    def _products(self, fields: Array, start: Self, states: Array, spread: Spread) -> Array: ...

    @abstractmethod
    def _overlaps(self, grid: Grid, start: Self, states: Array, first_order: Array, spread: Spread) -> Array: ...

    def _check_field(self, field: Array, dtype: np.dtype, leading: tuple[None, ...]) -> None:
        _check("a field", field, dtype, (*leading, None, None, None), contiguous=True)
        self._check_grid(field.shape[-3:])

    def _check_grid(self, grid: Grid) -> None:
        if any(points < width for points, width in zip(grid, self._widths, strict=True)):
            raise ValueError(f"the grid {grid} does not hold plane waves that span {self._widths}")

    def _check_start(self, start: Self, grid: Grid, states: Array) -> None:
        if (type(start), start.dtype, start.components) != (type(self), self.dtype, self.components):
            raise TypeError("the kernels of both k-points must agree in back end, precision and components")
        start._check_grid(grid)
        _check("states", states, self.dtype, (start.rows, None))


def stalled() -> NotConverged:
    return NotConverged("a Sternheimer equation did not converge; the gap may be too small")


def _check(name: str, array: Array, dtype: Any, shape: tuple[int | None, ...], contiguous: bool = False) -> None:
    """None in `shape` stands for any length, and np.floating for any real precision."""
    found = array.dtype if isinstance(array, np.ndarray) else None
    if found is None or not (found.kind == "f" if dtype is np.floating else found == dtype):
        raise TypeError(f"{name} must be an array of {getattr(dtype, '__name__', dtype)}, not {found or type(array)}")
    if array.ndim != len(shape) or any(n not in (None, m) for n, m in zip(shape, array.shape, strict=True)):
        raise ValueError(f"{name} must have the shape {shape}, not {array.shape}")
    if not array.flags.aligned or (contiguous and not array.flags.c_contiguous):
        raise ValueError(f"{name} cannot have the strides {array.strides}")
