"""⟨ψ′|δV|ψ⟩ between any two carriers, for the displacement exp(iq·R_lκ) of each atom, with q = k′ − k.

Within one cell the Bloch functions of all valleys span a small space. In it each piece W(r − R) of the local potential
is a small matrix, so that a coupling needs no Fourier transform. The separable part is exact, and the multipoles' part
is a sum over a few G.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..model import Model
from ..runtime.runtime import Runtime, Sums
from ..system.sphere import Sphere, miller_indices
from ..terms.spin import spin_turn
from .fine_mesh import Carriers
from .potentials import REACH, Charges, ShortRange
from .small_basis import wide_projectors

_CELL_RESIDUAL = 1e-3  # of a Bloch function in the cell's basis
_LOST_NORM = 2e-4  # in the plane waves that the multipoles' part leaves out
_BATCH = 24


class ValleyStates(NamedTuple):
    """The plane waves of one valley, which of the carriers lie in it, and their coefficients [state, spin, G]."""

    miller: Array
    members: Array
    coefficients: Array


class Couplings:
    def __init__(
        self,
        model: Model,
        runtime: Runtime,
        carriers: Carriers,
        valleys: Sequence[ValleyStates],
        short_range: ShortRange,
        charges: Charges,
    ) -> None:
        self._model, self._carriers, self._valleys, self.charges = model, carriers, valleys, charges
        self._grid, self._field, self._separable = short_range.grid, short_range.field, wide_projectors(model)
        self.k = carriers.image_points @ carriers.mesh.steps
        self._slow = Sphere(model.crystal, miller_indices(model.crystal, self._slow_radius(), np.zeros(3)))
        self._shifts = miller_indices(model.crystal, REACH + 2 * np.linalg.norm(self.k, axis=1).max(), np.zeros(3))
        self._shifted = self._grid.places(self._slow.miller - self._shifts[:, None])
        self.basis = runtime.agree(self._cell_basis())
        batches = np.array_split(np.arange(len(self.k)), max(1, len(self.k) // _BATCH))
        described = runtime.each(self._describe, batches[runtime.rank :: runtime.ranks])
        order = np.argsort(np.concatenate(described.pop("images")))
        self._in_cell, self._waves = (np.concatenate(described.pop(name))[order] for name in ("in_cell", "waves"))
        self._amplitudes = self._on_projectors()
        atoms = range(runtime.rank, len(model.crystal), runtime.ranks)
        self._pieces = runtime.each(partial(self._matrices, short_range), atoms)
        self._slope = short_range.missing_slope(self._pieces.pop("moment")).reshape(9, -1).astype(np.float32)
        self._slope_reach = short_range.slope_reach

    def __call__(self, initial: int, finals: Array) -> Array:
        """[final, κ, β] in Ha/bohr, between images."""
        q = self.k[finals] - self.k[initial]
        result = self._long_range(initial, finals, q)
        bras, ket = self._in_cell[finals].conj().reshape(len(finals), -1), self._in_cell[initial]
        left, right = (
            self._amplitudes[finals].conj(),
            self._amplitudes[initial] * self._separable.couplings.astype(np.float32),
        )
        separable = 1j * (left[:, :1] * right[1:] - left[:, 1:] * right[0])
        for atom, rows in enumerate(self._separable.atoms):
            vectors, matrices = self._pieces[str(atom)]
            kets = (matrices @ np.ascontiguousarray(ket.T).view(np.float32)).view(np.complex64)
            kets = kets.reshape(len(vectors), -1, *ket.shape[::-1]).swapaxes(2, 3).reshape(len(vectors), -1)
            angles = (q @ vectors.T).astype(np.float32)
            summed = (np.cos(angles) + 1j * np.sin(angles)) @ kets
            result[:, atom] += (summed.reshape(len(finals), 3, -1) @ bras[..., None])[..., 0]
            result[:, atom] += separable[..., rows].sum(axis=2)
        return result

    def _long_range(self, initial: int, finals: Array, q: Array) -> Array:
        """With the missing slope, which fades so as to leave the points of the q-mesh as they are."""
        ((_, miller, coefficients),) = self.states(np.array([initial]))
        periodic, crystal = self._grid.values(miller, coefficients, np.zeros(3)), self._model.crystal

        def multipoles(k: Array, overlaps: Array) -> Array:
            screened = overlaps[:, 0] + 1j * (overlaps[:, 1:] * k).sum(axis=1)
            return screened[:, None, None] * self.charges.potentials(crystal.volume, k)

        def slope(k: Array, overlaps: Array) -> Array:
            fading = np.sinc(np.linalg.norm(k, axis=1, keepdims=True) / self._slope_reach)
            return 1j / len(crystal) * (fading * k)[:, None] @ overlaps.reshape(-1, 3, 3).mT

        kets = np.vstack([periodic, periodic * self._field[:, None]])
        result = self._sum_over_shifts(finals, q, REACH, kets, multipoles)
        return result + self._sum_over_shifts(finals, q, self._slope_reach, periodic * self._slope[:, None], slope)

    def _sum_over_shifts(
        self, finals: Array, q: Array, reach: float, kets: Array, terms: Callable[[Array, Array], Array]
    ) -> Array:
        """Σ_G exp(−iG·τ) terms(K, ⟨u′|exp(iG·r)|kets⟩), over the K = q + G within `reach`."""
        crystal = self._model.crystal
        result, shifts = np.zeros((len(finals), len(crystal), 3), complex), self._shifts @ crystal.reciprocal
        squares = (q**2).sum(axis=1)[:, None] + 2 * q @ shifts.T + (shifts**2).sum(axis=1)
        near = (squares < reach**2) & (squares > 1e-12)
        if not len(used := np.flatnonzero(near.any(axis=0))):
            return result
        pair, shift = np.nonzero(near[:, used])
        shifted = self._grid.coefficients(kets)[..., self._shifted[used]].swapaxes(1, 2)
        overlaps = self._waves[finals].conj() @ shifted.reshape(len(kets) * len(used), -1).T
        found = terms(q[pair] + shifts[used][shift], overlaps.reshape(len(finals), len(kets), -1)[pair, :, shift])
        reached, starts = np.unique(pair, return_index=True)
        result[reached] = np.add.reduceat(found * crystal.phases(self._shifts[used]).T[shift, :, None], starts)
        return result

    def states(self, images: Array) -> Iterator[tuple[Array, Array, Array]]:
        """In sets with the same plane waves: the images, their G, and their coefficients [image, spin, G]."""
        operations, sources = self._carriers.operations[images], self._carriers.sources[images]
        for g in np.unique(operations):
            for valley in self._valleys:
                if (chosen := (operations == g) & np.isin(sources, valley.members)).any():
                    states = valley.coefficients[np.searchsorted(valley.members, sources[chosen])]
                    miller, states = self._turned(g, valley.miller, states)
                    yield images[chosen], miller, states.astype(np.complex64)

    def _turned(self, g: int, miller: Array, states: Array) -> tuple[Array, Array]:
        group, reciprocal = self._carriers.mesh.group, self._model.crystal.reciprocal
        states = states if group.signs[g] > 0 else states.conj()
        if self._model.components > 1:
            states = spin_turn(group.rotations[g], group.signs[g] < 0) @ states
        vectors = miller @ (reciprocal @ group.momentum_maps[g].T)
        phases = np.exp(-1j * vectors @ group.translations[g])
        return np.rint(vectors @ np.linalg.inv(reciprocal)).astype(int), states * phases

    def _describe(self, batch: Array) -> Sums:
        """Each image in the cell's basis, and in the slow waves."""
        found: Sums = {"images": [], "in_cell": [], "waves": []}
        for images, miller, states in self.states(batch):
            values = self._grid.values(miller, states, self.k[images]).reshape(-1, len(self._grid.points))
            in_cell = np.vstack([values.real, values.imag]) @ self.basis / np.float32(np.sqrt(len(self.basis)))
            real, imaginary = in_cell.reshape(2, *states.shape[:2], -1)
            waves = np.zeros((*states.shape[:2], len(self._slow) + 1), np.complex64)
            waves[..., self._slow.find(miller)] = states
            found["images"].append(images)
            found["in_cell"].append(real + 1j * imaginary)
            found["waves"].append(waves[..., :-1].reshape(len(images), -1))
        return found

    def _project(self, k: Array, miller: Array, states: Array) -> Array:
        """[1 or a factor K, amplitude, state]"""
        momenta = (miller @ self._model.crystal.reciprocal + k).T.repeat(self._model.components, axis=1)
        projectors = self._separable.projectors(miller, momenta, 0, complex)
        (value,), (weighted,) = projectors.project(states.T.reshape(-1, len(states)).astype(complex), 1, 0)
        return np.vstack([value[None], weighted])

    def _on_projectors(self) -> Array:
        """Of every image. An operation mixes the amplitudes by one matrix, which a few random states reveal."""
        carriers, group, count = self._carriers, self._carriers.mesh.group, len(self._separable.couplings)
        own = np.zeros((len(carriers.energies), 4, count), complex)
        for valley in self._valleys:
            for member, state in zip(valley.members, valley.coefficients, strict=True):
                own[member] = self._project(self.k[member], valley.miller, state[None])[..., 0]
        k, miller, images = self.k[0], self._valleys[0].miller, []
        probes = np.random.default_rng(0).standard_normal((count + 5, self._model.components, len(miller)))
        inverse = np.linalg.pinv(self._project(k, miller, probes)[0], 1e-11)
        for g, turn in enumerate(group.momentum_maps):
            before = inverse, own[carriers.sources[carriers.operations == g]]
            undone, amplitudes = before if group.signs[g] > 0 else map(np.conj, before)
            amplitudes = amplitudes @ (self._project(turn @ k, *self._turned(g, miller, probes))[0] @ undone).T
            images.append(np.hstack([amplitudes[:, :1], turn @ amplitudes[:, 1:]]).astype(np.complex64))
        return np.vstack(images)

    def _slow_radius(self) -> float:
        radii = []
        for valley in self._valleys:
            lengths = np.linalg.norm(valley.miller @ self._model.crystal.reciprocal, axis=1)
            order = np.argsort(lengths)
            held = (abs(valley.coefficients) ** 2).sum(axis=1).mean(axis=0)[order].cumsum()
            radii.append(lengths[order][np.searchsorted(held, 1 - _LOST_NORM)])
        return max(radii) + 1e-6

    def _cell_basis(self) -> Array:
        """Real and orthonormal, as [point, function]. It grows until it holds a fresh sample of the states."""
        size, generator = len(self._grid.points), np.random.default_rng(0)
        basis = np.zeros((0, size), np.float32)
        while True:
            sample = generator.choice(len(self.k), min(len(self.k), 2 * _BATCH), replace=False)
            parts = [self._grid.values(miller, c, self.k[images]) for images, miller, c in self.states(sample)]
            values = np.concatenate(parts).reshape(-1, size) / np.float32(np.sqrt(size))
            rest = np.vstack([values.real, values.imag])
            for _ in range(2):
                rest = rest - (rest @ basis.T) @ basis
            if np.linalg.norm(rest) < _CELL_RESIDUAL * np.sqrt(len(sample)):
                return np.ascontiguousarray(basis.T)
            squares, mixtures = np.linalg.eigh(rest.astype(float) @ rest.T.astype(float))
            kept = squares > min(squares[-1] / 2, 4 * _CELL_RESIDUAL**2)
            new = ((mixtures[:, kept] / np.sqrt(squares[kept])).T @ rest).astype(np.float32)
            basis = np.vstack([basis, new - (new @ basis.T) @ basis])

    def _matrices(self, short_range: ShortRange, atom: int) -> Sums:
        """Where each piece's atom lies, and the pieces as [R and β and function, function]."""
        vectors, matrices, moment = list[Array](), list[Array](), np.zeros((3, 3, len(self.basis)))
        for vector, where, values in short_range.pieces(atom):
            functions = self.basis[where]
            vectors.append(vector + self._model.crystal.positions[atom])
            matrices.extend((functions * row[:, None]).T @ functions for row in values)
            moment[..., where] += values[:, None] * (vectors[-1] - self._grid.points[where]).T
        return {str(atom): (np.array(vectors), np.vstack(matrices)), "moment": moment}
