"""The force constants that are not smooth at q = 0.

A displacement wave carries the charge ρ_κβ(K) = −i K·Z_κβ − ½ K·Q_κβ·K at each K = q + G. In the bulk (Royo, Hahn and
Stengel, Phys. Rev. Lett. 125, 217602 (2020))

    Φ_κα,κ′β(q) = (4π/Ω) Σ_G ρ*_κα ρ_κ′β exp(iG·(τ_κ − τ_κ′)) exp(−K·ε·K/4Λ²)/(K·ε·K).

A sheet of area S has two charges, which couple to the potentials cosh(Kz) and sinh(Kz): the even and the odd part of
ρ(K ± i|K|ẑ) (Royo and Stengel, Phys. Rev. X 11, 041027 (2021)). With χ their polarizability, and f = 1 − tanh(KL/2),

    Φ(q) = (1/S) Σ_G ρ† (W⁻¹ + χ)⁻¹ ρ exp(iG·(τ_κ − τ_κ′)),        W = (2πf/K) diag(1, −1).

Its images in a cell of height h bring Σ_n≠0 exp(−K|z − z′ + nh|), which adds 2/(exp(Kh) − 1) to f.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..system.crystal import Crystal
from ..system.vacuum import Sheet

ORDERS = ("none", "dipole", "quadrupole")

# It matters only for a q-mesh whose supercell is shorter than about 20 bohr. There, multipoles of an atom's size do a
# little better than points; and with this value the results are those of ABINIT's anaddb on any mesh.
_RANGE = 3.0  # bohr
_SHEET_RANGE = 1.2  # L over the sheet's dielectric thickness 4πα^zz; below 0.28 the screening has a pole
_REACH = 4.5  # the sums end at exp(−_REACH²)
_AT_GAMMA = 1e-10  # 1/bohr
_BLOCK = 500_000  # complex numbers at a time


@dataclass(frozen=True, eq=False)
class Multipoles:
    """Z[κ, displacement, field] must sum to zero; Q[κ, displacement, γ, δ]. A sheet's `dielectric` is its α."""

    dielectric: Array
    born_charges: Array
    quadrupoles: Array

    def up_to(self, order: str) -> "Multipoles":
        rank = ORDERS.index(order)
        return Multipoles(self.dielectric, self.born_charges * (rank > 0), self.quadrupoles * (rank > 1))

    def charges(self, wavevectors: Array) -> tuple[Array, Array]:
        """The dipole and the quadrupole part of ρ[…, 3κ + β], at Cartesian wavevectors."""
        pairs = (wavevectors[..., :, None] * wavevectors[..., None, :]).reshape(*wavevectors.shape[:-1], 9)
        return -1j * (wavevectors @ self.born_charges.reshape(-1, 3).T), -pairs @ self.quadrupoles.reshape(-1, 9).T / 2

    def screening(self, wavevectors: Array) -> Array:
        return ((wavevectors @ self.dielectric) * wavevectors).sum(axis=-1)

    def field_matrices(self, q: Array, volume: float) -> Array:
        """What the macroscopic field adds to a bulk crystal's Φ[q, κ, α, κ′, β], at Cartesian wavevectors."""
        charges = np.add(*self.charges(q)).reshape(len(q), -1, 3)
        return np.einsum("qka,qlb,q->qkalb", charges.conj(), charges, 4 * np.pi / (volume * self.screening(q)))


class LongRange:
    """The sum over G alone. What the Gaussian leaves out falls as erfc(r/_RANGE), and is left to the interpolation."""

    def __init__(self, crystal: Crystal, multipoles: Multipoles) -> None:
        self._crystal, self.multipoles = crystal, multipoles
        self._rate = np.sqrt(np.linalg.eigvalsh(multipoles.dielectric).max()) / _RANGE
        self._choose_vectors(crystal.reciprocal, np.linalg.cholesky(multipoles.dielectric), 2 * self._rate * _REACH)

    def matrices(self, qpoints: Array, directions: Array | None = None) -> Array:
        """Φ[q, κ, α, κ′, β]. At Γ the macroscopic field is that of a wave along the Cartesian direction, if any."""
        return self._sum(qpoints, np.zeros_like(qpoints) if directions is None else directions, self._vectors)

    def without_field(self, qpoints: Array) -> Array:
        """Near Γ: all but the term of G = 0, which alone is not smooth."""
        return self._sum(qpoints, np.zeros_like(qpoints), self._vectors[self._vectors.any(axis=1)])

    def _choose_vectors(self, reciprocal: Array, stretch: Array, radius: float) -> None:
        """All G with |(q + G) @ stretch| < radius for some q around Γ."""
        basis = shortest_basis(reciprocal @ stretch)
        corners = (np.indices((2,) * len(basis)).reshape(len(basis), -1).T - 0.5) @ basis
        vectors = lattice_points(basis, radius + np.linalg.norm(corners, axis=1).max())
        self._basis, self._vectors = basis @ np.linalg.inv(stretch), vectors @ np.linalg.inv(stretch)

    def _sum(self, qpoints: Array, directions: Array, vectors: Array) -> Array:
        atoms, q = len(self._crystal), qpoints @ self._crystal.reciprocal
        total = np.zeros((len(q), 3 * atoms, 3 * atoms), dtype=complex)
        if self.multipoles.born_charges.any() or self.multipoles.quadrupoles.any():
            positions = np.repeat(self._crystal.positions, 3, axis=0).T
            nearest = np.rint(q @ np.linalg.pinv(self._basis)) @ self._basis
            step = max(1, _BLOCK // (3 * atoms * len(vectors) + 1))
            for part in (slice(start, start + step) for start in range(0, len(q), step)):
                phases = np.exp(1j * nearest[part] @ positions)[:, None] * np.exp(-1j * vectors @ positions)
                total[part] = self._terms((q - nearest)[part, None] + vectors, phases, directions[part])
        return total.reshape(len(q), atoms, 3, atoms, 3)

    def _terms(self, wavevectors: Array, phases: Array, directions: Array) -> Array:
        singular = np.linalg.norm(wavevectors, axis=-1, keepdims=True) < _AT_GAMMA
        wavevectors = np.where(singular, _AT_GAMMA * directions[:, None], wavevectors)
        screening = self.multipoles.screening(wavevectors)
        weights = np.exp(-screening / (4 * self._rate**2)) / np.where(screening > 0, screening, np.inf)
        charges = np.add(*self.multipoles.charges(wavevectors)) * phases
        return 4 * np.pi / self._crystal.volume * (charges.conj().mT * weights[:, None]) @ charges


class SheetLongRange(LongRange):
    """For q in the plane of an upright sheet: alone, or with the `images` of its cell."""

    def __init__(self, sheet: Sheet, multipoles: Multipoles, images: bool = False) -> None:
        self._crystal, self.multipoles, self._sheet, self._images = sheet.upright, multipoles, sheet, images
        self._length = max(_SHEET_RANGE * 4 * np.pi * float(multipoles.screening(sheet.normal)), _RANGE)
        flat = abs(self._crystal.lattice @ sheet.normal) < sheet.height / 2
        self._choose_vectors(self._crystal.reciprocal[flat], np.eye(3), 1.3 * _REACH**2 / self._length)

    def _terms(self, wavevectors: Array, phases: Array, directions: Array) -> Array:
        sheet, sizes = self._sheet, np.linalg.norm(wavevectors, axis=-1, keepdims=True)
        singular, sizes = sizes < _AT_GAMMA, np.maximum(sizes, _AT_GAMMA)
        wavevectors, across = np.where(singular, 0, wavevectors), sizes * sheet.normal
        up, down = (np.add(*self.multipoles.charges(wavevectors + sign * 1j * across)) * phases for sign in (1, -1))
        charges = np.stack([up + down, up - down], axis=2) / 2 * np.stack([~singular, sizes > 0], axis=2)
        gradients = np.stack([-1j * wavevectors, across], axis=2)
        share = 2 * np.exp(-np.logaddexp(0, sizes * self._length))
        if self._images:
            share -= 2 * np.exp(-sizes * sheet.height) / np.expm1(-sizes * sheet.height)
        kernel = (2 * np.pi * share / sizes)[..., None] * np.diag([1, -1])
        screening = np.eye(2) + kernel @ gradients @ self.multipoles.dielectric @ gradients.conj().mT
        potentials = np.linalg.solve(screening, kernel) @ charges
        flat = (len(charges), -1, charges.shape[-1])
        return charges.reshape(flat).conj().mT @ potentials.reshape(flat) * sheet.height / sheet.crystal.volume


def shortest_basis(lattice: Array) -> Array:
    """Of a lattice of two or three vectors."""
    vectors = lattice if len(lattice) == 3 else np.vstack([lattice, np.cross(*lattice)])
    scale = abs(np.linalg.det(vectors)) ** (1 / 3)
    return scale * Crystal(vectors / scale, ("X",), np.zeros((1, 3))).with_short_lattice().lattice[: len(lattice)]


def lattice_points(lattice: Array, radius: float) -> Array:
    basis = shortest_basis(lattice)
    limits = (radius * np.linalg.norm(np.linalg.pinv(basis), axis=0)).astype(int)
    points = (np.indices(tuple(2 * limits + 1)).reshape(len(basis), -1).T - limits) @ basis
    return points[np.linalg.norm(points, axis=1) <= radius]
