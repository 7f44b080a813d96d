"""The separable pseudopotential V(k₁, k₂) = Σ_κ B_κ(k₁) D_κ B_κ(k₂)†.

B_κ(k)[G, p] = ζ_p(k + G) exp(−iG·τ_κ)/√Ω, where ζ is a radial function times a solid harmonic. With spin-orbit
coupling D is a matrix in spin too. Amplitudes are given in the eigenvectors of D, which stay within an atom.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from math import prod

import numpy as np

from ..arrays import Array
from ..pseudo.base import Pseudopotential
from ..pseudo.radial import RadialFunction
from ..solvers.blocks import real_view
from ..system.crystal import Crystal
from .harmonics import harmonic_polynomials, monomials
from .interpolation import interpolant
from .series import VOIGT, VOIGT_INDEX, Moments
from .spin import spin_orbit_matrix

# A function, its gradient and its Hessian by Voigt make ten rows. These pick out each order as a full tensor.
_ROWS = (np.array(0), np.arange(1, 4), 4 + VOIGT_INDEX)
_ROW_COUNT = (1, 4, 10)
_DERIVATIVES = (slice(0, 1), slice(1, 4), slice(4, 10))


def _powers(k: Array) -> Array:
    """1, K and KK, in the same ten rows."""
    return np.vstack([np.ones_like(k[0]), k, k[VOIGT[0]] * k[VOIGT[1]]])


def projector_shells(pseudo: Pseudopotential, components: int) -> dict[tuple[int, int], RadialFunction]:
    """Each radial function once, by its identity and its l."""
    channels = (*pseudo.channels, *(pseudo.spin_orbit if components > 1 else ()))
    return {(id(function), channel.l): function for channel in channels for function in channel.projectors}


class _Element:
    """ζ_p(K) of one element, and the eigenvalues and eigenvectors of its D."""

    def __init__(self, pseudo: Pseudopotential, components: int) -> None:
        terms = [(channel, np.eye(components * (2 * channel.l + 1))) for channel in pseudo.channels]
        if components > 1:
            terms += [(channel, spin_orbit_matrix(channel.l)) for channel in pseudo.spin_orbit]
        shells = projector_shells(pseudo, components)
        widths = [2 * l + 1 for _, l in shells]
        owners = np.arange(len(shells)).repeat(widths)
        matrix = np.zeros((components * len(owners),) * 2, complex)
        for channel, angular in terms:
            members = [list(shells).index((id(function), channel.l)) for function in channel.projectors]
            rows = np.concatenate([np.flatnonzero(owners.repeat(components) == member) for member in members])
            matrix[np.ix_(rows, rows)] += np.kron(channel.couplings, angular)
        self.couplings, self.vectors = np.linalg.eigh(matrix)
        self.shells, self._owners = list(shells.values()), owners
        self._harmonics = np.concatenate([harmonic_polynomials(l) for _, l in shells], axis=1)

    def table(self, radial: Array, k: Array, powers: Array) -> Array:
        """Shape (rows, projectors, plane waves), from the shells with their derivatives, and the monomials of k."""
        f, order = radial.take(self._owners, axis=1), len(radial) - 1
        y = self._harmonics[: _ROW_COUNT[order]].astype(k.dtype) @ powers
        table = f[0] * y
        if order > 0:
            table[1:4] += k[:, None] * (slope := f[1] * y[0])
        if order > 1:
            halves = f[1] * y[1:4] + k[:, None] * (f[2] * y[0] / 2)
            for row, (a, b) in enumerate(zip(*VOIGT, strict=True), 4):
                table[row] += k[a] * halves[b] + k[b] * halves[a]
            table[4:7] += slope
        return table


class Separable:
    """The projectors of a crystal, for |k + G| up to `reach`. `atoms[κ]` is the slice of the amplitudes on atom κ."""

    def __init__(
        self, crystal: Crystal, pseudos: Mapping[str, Pseudopotential], reach: float, components: int = 1
    ) -> None:
        self._crystal, self.symbols, self.components, self.pseudos = crystal, crystal.symbols, components, pseudos
        self._elements = {
            symbol: _Element(pseudo, components)
            for symbol, pseudo in pseudos.items()
            if projector_shells(pseudo, components)
        }
        shells = tuple(shell for element in self._elements.values() for shell in element.shells)
        self._radial = interpolant(shells, reach) if shells else None
        couplings = [self._elements[s].couplings if s in self._elements else np.zeros(0) for s in crystal.symbols]
        ends = np.cumsum([len(part) for part in couplings])
        self.couplings = np.concatenate(couplings)
        self.atoms = [slice(end - len(part), end) for end, part in zip(ends, couplings, strict=True)]
        vectors = np.zeros((len(self.couplings),) * 2, complex)
        for symbol, rows in zip(crystal.symbols, self.atoms, strict=True):
            if symbol in self._elements:
                vectors[rows, rows] = self._elements[symbol].vectors
        matrix = (vectors * self.couplings) @ vectors.conj().T
        self._matrices = {
            np.dtype(dtype): (vectors.astype(dtype), matrix.astype(dtype)) for dtype in (np.complex64, complex)
        }

    def matrix(self, dtype: type | np.dtype) -> Array:
        return self._matrices[np.dtype(dtype)][1]

    def factors(
        self, miller: Array, momenta: Array, order: int, dtype: type | np.dtype
    ) -> tuple[dict[str, Array], Array]:
        """Of B: each element's ζ with its derivatives, and each atom's phases."""
        real, momenta = np.finfo(dtype).dtype, momenta[:, :: self.components]
        tables, k = dict[str, Array](), momenta.astype(real, "C")
        if self._radial:
            radial, powers = self._radial(np.linalg.norm(momenta, axis=0), order).astype(real), monomials(k)
            for symbol, element in self._elements.items():
                own, radial = np.split(radial, [len(element.shells)], axis=1)
                tables[symbol] = element.table(own, k, powers)
        phases = self._crystal.phases(miller) / np.sqrt(self._crystal.volume)
        return tables, phases.astype(dtype)

    def projectors(self, miller: Array, momenta: Array, order: int, dtype: type) -> "Projectors":
        return self.from_factors(momenta, *self.factors(miller, momenta, order, dtype))

    def from_factors(self, momenta: Array, tables: Mapping[str, Array], phases: Array) -> "Projectors":
        real, components = phases.real.dtype, self.components
        factors = [
            (slice(rows.start // components, rows.stop // components), tables[symbol], phase)
            for symbol, rows, phase in zip(self.symbols, self.atoms, phases, strict=True)
            if symbol in tables
        ]
        couplings, matrices = self.couplings.astype(real)[:, None], self._matrices[phases.dtype]
        return Projectors(factors, momenta.astype(real), components, couplings, *matrices, self.atoms)


@dataclass(frozen=True, eq=False)
class Projectors:
    """B and its k-derivatives at one k-point. States have shape (plane waves times components, columns).

    The atoms of an element share one real table, which is far less to build, read and multiply than B itself.
    """

    factors: list[tuple[slice, Array, Array]]  # an atom's projectors, ζ as (derivatives, projectors, G), and its phases
    momenta: Array  # (3, rows of a state)
    components: int
    couplings: Array  # (amplitudes, 1): the eigenvalues of D
    vectors: Array  # its eigenvectors
    matrix: Array  # D itself
    atoms: list[slice]
    _whole: dict[int, Array] = field(default_factory=dict)  # derivatives of B, by their order

    def project(self, states: Array, factors: int, order: int) -> Moments:
        """⟨K…K ∂…∂B|state⟩ with up to `factors` K and `order` derivatives; the last axes are (amplitude, column)."""
        (count, size), rows, columns = self._shape, _ROW_COUNT[order], states.shape[1]
        powers = _powers(self.momenta)[: _ROW_COUNT[factors]]
        weighted = (powers.T[:, :, None] * states[:, None]).reshape(size, -1) if factors else states.reshape(size, -1)
        phased = np.empty(weighted.shape, self.matrix.dtype)
        sums: Array = np.empty((rows, count, weighted.shape[1]), phased.dtype)
        for own, table, phases in self.factors:
            np.multiply(weighted, phases.conj()[:, None], out=phased)
            products = table[:rows].reshape(-1, size) @ real_view(phased)
            sums[:, own] = products.view(phased.dtype).reshape(rows, table.shape[1], -1)
        sums = self.vectors.conj().T @ sums.reshape(rows, len(self.couplings), len(powers) * columns)
        sums = sums.reshape(rows, len(self.couplings), len(powers), columns).swapaxes(1, 2)
        return [[sums[:, _ROWS[n]][_ROWS[d]] for d in range(order + 1)] for n in range(factors + 1)]

    def own_moments(self, states: Array, weights: Array) -> Moments:
        """`by_atom` of `project(states, 2, 2)` times `weights`. Summing the columns first saves most work."""
        (count, size), powers = self._shape, _powers(self.momenta[:, :: self.components])
        bras = states.reshape(size, -1).conj().T
        mixing = (self.vectors @ (self.couplings * weights).conj()).reshape(count, len(bras))
        by_atom = np.zeros((10, 10, len(self.atoms)), complex)
        with_projectors = [atom for atom, rows in enumerate(self.atoms) if rows.stop > rows.start]
        for atom, (own, table, phases) in zip(with_projectors, self.factors, strict=True):
            summed = (mixing[own] @ bras) * phases
            real, imaginary = (np.einsum("dpg,pg->dg", table, x.copy()) @ powers.T for x in (summed.real, summed.imag))
            by_atom[..., atom] = real - 1j * imaginary
        return [[by_atom[:, _ROWS[n]][_ROWS[d]] for d in range(3)] for n in range(3)]

    def expand(self, amplitudes: Array, order: int, rows: slice = slice(None)) -> Array:
        """One derivative of B D amplitudes, from those in `rows`.

        The last axes are (row of a state, column), and lie `by_column`.
        """
        scaled = self.vectors[rows, rows] @ (self.couplings * amplitudes)[..., rows, :]
        (*leading, _, columns), components = scaled.shape, self.components
        start, stop, _ = rows.indices(len(self.couplings))
        table = self._derivative(order)[:, start // components : stop // components]
        # All sets of amplitudes go together, so that B is read once.
        scaled = np.moveaxis(scaled.reshape(*leading, table.shape[1], components, columns), (-3, -2), (-1, -2))
        states = scaled.reshape(prod(scaled.shape[:-1]), table.shape[1]) @ table
        states = states.reshape(len(table), *leading, columns, components, -1).swapaxes(-1, -2)
        states = states.reshape(len(table), *leading, columns, -1)
        return states[(0, slice(None), VOIGT_INDEX)[order]].swapaxes(-1, -2)

    @property
    def _shape(self) -> tuple[int, int]:
        """The projectors and the plane waves."""
        return len(self.couplings) // self.components, self.momenta.shape[1] // self.components

    def _derivative(self, order: int) -> Array:
        if order not in self._whole:
            rows = _DERIVATIVES[order]
            whole = np.empty((rows.stop - rows.start, *self._shape), self.matrix.dtype)
            for own, table, phases in self.factors:
                np.multiply(table[rows], phases, out=whole[:, own])
            self._whole[order] = whole  # only now, since threads share it
        return self._whole[order]

    def by_atom(self, values: Array) -> Array:
        """Σ D values over the last two axes, (amplitude, column), with the sum of each atom kept apart."""
        weighted = (self.couplings * values).sum(axis=-1)
        return np.stack([weighted[..., rows].sum(axis=-1) for rows in self.atoms], axis=-1)
