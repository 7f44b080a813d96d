"""The force constants that are not smooth at q = 0 (Royo, Hahn and Stengel, Phys. Rev. Lett. 125, 217602 (2020)).

A displacement wave carries the charge ρ_κβ(K) = −i K·Z_κβ − ½ K·Q_κβ·K at each K = q + G, and

    Φ_κα,κ′β(q) = (4π/Ω) Σ_G ρ*_κα ρ_κ′β exp(iG·(τ_κ − τ_κ′)) exp(−K·ε·K/4Λ²)/(K·ε·K).
"""

from dataclasses import dataclass

import numpy as np

from ...engine.arrays import Array
from ...engine.system.crystal import Crystal

ORDERS = ("none", "dipole", "quadrupole")

# It matters only for a q-mesh whose supercell is shorter than about 20 bohr. There, multipoles of an atom's size do a
# little better than points; and with this value the results are those of ABINIT's anaddb on any mesh.
_RANGE = 3.0  # bohr
_REACH = 4.5  # the sum ends where the Gaussian is exp(−_REACH²)
_AT_GAMMA = 1e-10  # 1/bohr
_BLOCK = 500_000  # complex numbers at a time


@dataclass(frozen=True, eq=False)
class Multipoles:
    """Z[κ, displacement, field] must sum to zero; Q[κ, displacement, γ, δ]."""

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


class LongRange:
    """The sum over G alone. What the Gaussian leaves out falls as erfc(r/_RANGE), and is left to the interpolation."""

    def __init__(self, crystal: Crystal, multipoles: Multipoles) -> None:
        self._crystal, self._multipoles = crystal, multipoles
        stretch = np.linalg.cholesky(multipoles.dielectric)  # K·ε·K = |K @ stretch|²
        self._rate = np.sqrt(np.linalg.eigvalsh(multipoles.dielectric).max()) / _RANGE
        self._basis = shortest_basis(crystal.reciprocal @ stretch) @ np.linalg.inv(stretch)
        stretched = self._basis @ stretch
        corners = (np.indices((2, 2, 2)).reshape(3, -1).T - 0.5) @ stretched
        radius = 2 * self._rate * _REACH + np.linalg.norm(corners, axis=1).max()
        limits = (radius * np.linalg.norm(np.linalg.inv(stretched), axis=0)).astype(int)
        miller = np.indices(tuple(2 * limits + 1)).reshape(3, -1).T - limits
        self._vectors = miller[np.linalg.norm(miller @ stretched, axis=1) <= radius] @ self._basis

    def matrices(self, qpoints: Array, directions: Array | None = None) -> Array:
        """Φ[q, κ, α, κ′, β]. At Γ the macroscopic field is that of a wave along the Cartesian direction, if any."""
        atoms, q = len(self._crystal), qpoints @ self._crystal.reciprocal
        directions = np.zeros_like(q) if directions is None else directions
        total = np.zeros((len(q), 3 * atoms, 3 * atoms), dtype=complex)
        if self._multipoles.born_charges.any() or self._multipoles.quadrupoles.any():
            step = max(1, _BLOCK // (3 * atoms * len(self._vectors)))
            for part in (slice(start, start + step) for start in range(0, len(q), step)):
                total[part] = self._sum(q[part], directions[part])
        return total.reshape(len(q), atoms, 3, atoms, 3)

    def _sum(self, q: Array, directions: Array) -> Array:
        nearest = np.rint(q @ np.linalg.inv(self._basis)) @ self._basis
        wavevectors = (q - nearest)[:, None] + self._vectors
        singular = np.linalg.norm(wavevectors, axis=-1, keepdims=True) < _AT_GAMMA
        wavevectors = np.where(singular, _AT_GAMMA * directions[:, None], wavevectors)
        screening = self._multipoles.screening(wavevectors)
        weights = np.exp(-screening / (4 * self._rate**2)) / np.where(screening > 0, screening, np.inf)
        positions = np.repeat(self._crystal.positions, 3, axis=0).T
        phases = np.exp(1j * nearest @ positions)[:, None] * np.exp(-1j * self._vectors @ positions)
        charges = np.add(*self._multipoles.charges(wavevectors)) * phases
        return 4 * np.pi / self._crystal.volume * (charges.conj().mT * weights[:, None]) @ charges


def shortest_basis(lattice: Array) -> Array:
    scale = abs(np.linalg.det(lattice)) ** (1 / 3)
    return scale * Crystal(lattice / scale, ("X",), np.zeros((1, 3))).with_short_lattice().lattice
