"""The self-consistent local potentials of displacements, from the q-mesh to any q.

A wave's potential is Σ_R exp(iq·R) W(r − R), where W belongs to one atom, plus that of its dipoles and quadrupoles:

    −(4π/Ω) Σ_G ρ(K) exp(−iG·τ) (1 + iK·v^E(r)) exp(iK·r − K²/4Λ²)/(K·ε·K),        K = q + G

v^E is the local potential that a uniform field induces (G. Brunin et al., Phys. Rev. B 102, 094308 (2020)). The mesh
gives W only as a sum over the images of a supercell, and each point of space goes to the nearest image.

That gets the slope at Γ wrong, by up to 50% in an acoustic |g|². But a long wave of all atoms is a strain, and its
potential is known: −∂_β v + i q_δ v^η_βδ, and that of the charge iΩ μ_αγβδ q_α q_γ q_δ, with μ the flexoelectric tensor
(M. Stengel, Phys. Rev. B 92, 205115 (2015)). So ρ has this octupole too, and `missing_slope` gives the rest.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from ..arrays import Array
from ..errors import InputError
from ..model import AtomicFields, Model
from ..perturbations.base import Perturbation
from ..perturbations.combined import Perturbations
from ..perturbations.phonon import Displacements
from ..plan import DISPLACEMENT, FIELD, PERTURBATIONS, STRAIN
from ..runtime.context import Context
from ..system.checks import density_radius
from ..system.sphere import Sphere, miller_indices
from ..terms.electrostatics import coulomb
from ..terms.multipoles import Multipoles, lattice_points, shortest_basis
from ..terms.xc import ExchangeCorrelation
from .fine_mesh import point_operations

_DAMPING = 2.5  # 1/4Λ², in bohr²
REACH = 1.7  # 1/bohr; the Gaussian is 7e-4 there
_SAME_DISTANCE = 1e-4  # bohr²
_STEP = 0.005  # 1/bohr

Uniform = dict[str, tuple[Perturbation, Array]]


class Wave(NamedTuple):
    """The potentials of all displacements at one q, as [3κ + β, G]."""

    sphere: Sphere
    potentials: Array


def screened(perturbation: Perturbation, densities: Array, xc: ExchangeCorrelation) -> Array:
    sphere, rows = perturbation.sphere, []
    kernel = np.where(sphere.dropped, 0, coulomb(sphere)[0])
    for bare, density in zip(perturbation.fields(), densities, strict=True):
        response = xc.respond(sphere, bare.xc_density + density, bare.xc_gradient).potential
        rows.append(bare.potential + bare.xc_potential + kernel * density + response)
    return np.array(rows)


def uniform_potentials(context: Context, xc: ExchangeCorrelation) -> Uniform:
    """Of each perturbation that the parent `response` has solved."""
    response = context.parents["response"].arrays
    names = [name for name, solved in zip(PERTURBATIONS, response["solved"], strict=True) if solved]
    chosen = Perturbations.uniform(names, context.model, context.parents["ground_state"].arrays["density"], xc)
    return {
        name: (kind, screened(kind, response["densities"][chosen.slices[name]], xc))
        for name, kind in chosen.kinds.items()
    }


def wave_of(model: Model, xc: ExchangeCorrelation, qpoint: Sequence[float], miller: Array, densities: Array) -> Wave:
    """From what the stage `phonon` was given and returned."""
    given = model.given_crystal.reciprocal
    own = np.rint(miller @ given @ np.linalg.inv(model.crystal.reciprocal)).astype(int)
    sphere = Sphere(model.crystal, own, np.array(qpoint) @ given, macroscopic_field=True)
    return Wave(sphere, screened(Displacements(AtomicFields(sphere, model.pseudos)), densities, xc))


class Charges(NamedTuple):
    """What a displacement wave carries. The atoms share the clamped-ion `flexoelectric` tensor equally."""

    multipoles: Multipoles
    flexoelectric: Array

    def potentials(self, volume: float, wavevectors: Array) -> Array:
        """[K, κ, β] without the atoms' phases, for 0 < |K| < REACH."""
        k, atoms = wavevectors, len(self.multipoles.born_charges)
        weights = np.exp(-_DAMPING * (k**2).sum(axis=1)) / self.multipoles.screening(k)
        pairs = (k[:, :, None] * k[:, None]).reshape(-1, 9)
        octupoles = np.einsum("kbd,kd->kb", (pairs @ self.flexoelectric.reshape(9, 9)).reshape(-1, 3, 3), k)
        charges = (
            np.add(*self.multipoles.charges(k)).reshape(len(k), atoms, 3) + 1j * volume / atoms * octupoles[:, None]
        )
        return -4 * np.pi / volume * weights[:, None, None] * charges


class CellGrid:
    """Points of one cell, enough for the product of two states and a potential."""

    def __init__(self, model: Model) -> None:
        self.crystal = crystal = model.crystal
        diameters = density_radius(model.settings.ecut) * np.linalg.norm(crystal.lattice, axis=1) / np.pi
        self.shape = tuple(scipy.fft.next_fast_len(int(diameter) + 1) for diameter in diameters)
        self.points = np.indices(self.shape).reshape(3, -1).T / self.shape @ crystal.lattice

    def places(self, miller: Array) -> Array:
        return np.ravel_multi_index(tuple(np.moveaxis(miller, -1, 0)), self.shape, mode="wrap")

    def values(self, miller: Array, coefficients: Array, k: Array) -> Array:
        """Σ_G c exp(i(k + G)·r), from c[row, component, G], with one k or with one a row."""
        cube = np.zeros((*coefficients.shape[:2], *self.shape), np.complex64)
        cube.reshape(*cube.shape[:2], -1)[..., self.places(miller)] = coefficients
        cube = scipy.fft.ifftn(cube, axes=(2, 3, 4), norm="forward", overwrite_x=True)
        angles = np.atleast_2d(k) @ self.crystal.lattice.T / self.shape
        x, y, z = (np.exp(1j * angles[:, [n]] * range(self.shape[n])).astype(cube.dtype) for n in range(3))
        cube *= x[:, None, :, None, None] * (y[:, :, None] * z[:, None])[:, None, None]
        return cube.reshape(*cube.shape[:2], -1)

    def coefficients(self, periodic: Array) -> Array:
        cube = periodic.reshape(*periodic.shape[:-1], *self.shape)
        return scipy.fft.fftn(cube, axes=(-3, -2, -1), norm="forward").reshape(periodic.shape)


class ShortRange:
    """W of each atom, from the `waves` at the irreducible points of `qmesh` and the `uniform` potentials.

    If `constrained`, the missing slope is to be added as far as the nearest points of the mesh.
    """

    def __init__(
        self,
        model: Model,
        qmesh: Sequence[int],
        waves: Sequence[Wave],
        charges: Charges,
        uniform: Uniform,
        constrained: bool,
    ) -> None:
        self._model, self._counts, self._charges, self.grid = model, np.array(qmesh), charges, CellGrid(model)
        self.field, self._strain = (
            kind.as_indices(self.grid.values(model.sphere.miller, potentials[None], np.zeros(3))[0].real)
            for kind, potentials in (uniform[FIELD], uniform[STRAIN])
        )
        self._waves = [
            self._without_multipoles(wave) for wave in (Wave(model.sphere, uniform[DISPLACEMENT][1]), *waves)
        ]
        steps = shortest_basis(model.given_crystal.reciprocal / self._counts[:, None])
        self.slope_reach = float(np.linalg.norm(steps, axis=1).min()) if constrained else 0.0

    def missing_slope(self, moment: Array) -> Array:
        """What Σ_κ δv lacks, over iq_δ, as [β, δ, point]. `moment` is Σ_κR W_β(r − R) (R + τ − r)_δ."""
        miller = miller_indices(self._model.crystal, REACH, np.zeros(3))[1:]
        ends = np.array([[self._multipole_potential(miller, s * q) for q in _STEP * np.eye(3)] for s in (1, -1)])
        slope = (ends[0] - ends[1]).imag.reshape(3, -1, 3, len(self.grid.points)).sum(axis=1) / (2 * _STEP)
        return self._strain - moment - slope.swapaxes(0, 1)

    def pieces(self, atom: int) -> Iterator[tuple[Array, Array, Array]]:
        """Each lattice vector R, the points r of the cell where W(r − R) is not zero, and its values [β, point]."""
        lattice, counts = self._model.given_crystal.lattice, self._counts
        sums = scipy.fft.fftn(self._on_mesh(atom), axes=(0, 1, 2), norm="forward", overwrite_x=True).real
        offsets = self.grid.points - self._model.crystal.positions[atom]
        middle, supercell = offsets.mean(axis=0), shortest_basis(counts[:, None] * lattice)
        across = 2 * np.linalg.norm(offsets - middle, axis=1).max()
        images = lattice_points(supercell, np.linalg.norm(supercell, axis=1).sum() + across)
        for cell in np.ndindex(*counts):
            origin = np.rint((middle - cell @ lattice) @ np.linalg.inv(supercell)) @ supercell
            vectors = cell @ lattice + origin + images
            lengths = np.linalg.norm(vectors - middle, axis=1)
            vectors = vectors[lengths < lengths.min() + across + 0.01]
            squares = (vectors**2).sum(axis=1)[:, None] - 2 * vectors @ offsets.T
            nearest = squares < squares.min(axis=0) + _SAME_DISTANCE
            shares = sums[cell] / nearest.sum(axis=0, dtype=np.float32)
            for vector, inside in zip(vectors, nearest, strict=True):
                if len(where := np.flatnonzero(inside)):
                    yield vector, where, shares[:, where]

    def _multipole_potential(self, miller: Array, q: Array) -> Array:
        """The periodic part of these terms of the sum over G, as [3κ + β, point]."""
        crystal = self._model.crystal
        wavevectors = miller @ crystal.reciprocal + q
        bare = self._charges.potentials(crystal.volume, wavevectors) * crystal.phases(miller).T[..., None]
        factors = np.vstack([np.ones(len(miller)), 1j * wavevectors.T])
        parts = self.grid.values(miller, bare.reshape(len(miller), 3 * len(crystal)).T[:, None] * factors, np.zeros(3))
        return parts[:, 0] + (parts[:, 1:] * self.field).sum(axis=1)

    def _without_multipoles(self, wave: Wave) -> Wave:
        """Also moves the origin of each atom's potential to that atom, after which symmetry brings no phases."""
        sphere, crystal = wave.sphere, self._model.crystal
        periodic = self._multipole_potential(miller_indices(crystal, REACH, sphere.q)[int(sphere.real) :], sphere.q)
        rest = wave.potentials - self.grid.coefficients(periodic)[:, self.grid.places(sphere.miller)]
        return Wave(sphere, (rest.reshape(len(crystal), 3, -1) * sphere.phases.conj()[:, None]).astype(np.complex64))

    def _on_mesh(self, atom: int) -> Array:
        """Σ_R exp(iq·R) W(r − R) at every q of the mesh, as [q₁, q₂, q₃, β, point]."""
        crystal, given, counts = self._model.crystal, self._model.given_crystal, self._counts
        group, filled = point_operations(given), np.zeros(tuple(counts), bool)
        values = np.zeros((*counts, 3, len(self.grid.points)), np.complex64)
        for sphere, potentials in self._waves:
            for g, matrix in enumerate(group.momentum_maps):
                steps = given.lattice @ (q := matrix @ sphere.q) * counts / (2 * np.pi)
                place = tuple(np.rint(steps).astype(int) % counts)
                if abs(steps - np.rint(steps)).max() > 1e-4 or filled[place]:
                    continue
                turned = group.rotations[g] @ potentials[np.argsort(group.permutations[g])[atom]]
                turned = turned if group.signs[g] > 0 else turned.conj()
                turned *= np.exp(-1j * (crystal.positions[atom] @ matrix) @ sphere.vectors)
                miller = np.rint(sphere.miller @ (crystal.reciprocal @ matrix.T @ np.linalg.inv(crystal.reciprocal)))
                values[place], filled[place] = self.grid.values(miller.astype(int), turned[None], q)[0], True
        if not filled.all():
            raise InputError(f"the phonons do not fill the q-mesh: {np.argwhere(~filled)[0] / counts} is missing")
        return values
