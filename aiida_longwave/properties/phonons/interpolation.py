"""The modes at any wavevector: frequencies, eigenvectors and long-range potentials."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ...engine.arrays import Array
from ...engine.errors import InputError
from ..units import HARTREE_IN_EV, HARTREE_IN_INVERSE_CM
from .force_constants import ForceConstants, with_acoustic_sum_rule
from .long_waves import LongWaves
from .qmesh import QMesh

_BLOCK = 1_000_000  # complex numbers at a time


class ModePotentials(NamedTuple):
    """For each mode its frequency in cm⁻¹, and the two parts of its potential in eV. They are complex, and add."""

    frequencies: Array
    dipole: Array
    quadrupole: Array


class Phonons:
    """`matrices` are the cell's, at the irreducible `qpoints` of the mesh; the first is Γ, without macroscopic field.

    Wavevectors are reduced in the mesh's cell. `long_range` is the highest multipole whose forces are not left to the
    interpolation. If `constrained`, the slopes at Γ are those of the long-wave tensors.
    """

    def __init__(
        self, mesh: QMesh, qpoints: Array, matrices: Array, long_waves: LongWaves, long_range: str, constrained: bool
    ) -> None:
        self.crystal, self.mesh, self.long_waves, self.constrained = mesh.cell, mesh, long_waves, constrained
        multipoles = long_waves.with_martins_rule() if constrained else long_waves.multipoles
        self.masses, self.multipoles = long_waves.masses, multipoles.up_to(long_range)
        self._at_gamma = matrices[0]
        on_mesh = mesh.unfold(mesh.from_cell(qpoints), self._corrected(qpoints, matrices))
        slopes = long_waves.slopes(mesh, on_mesh[0].real) if constrained else None
        self.force_constants = ForceConstants(mesh, on_mesh, long_waves.long_range(self.multipoles), slopes)

    def dynamical_matrices(self, qpoints: Array, directions: Array | None = None) -> Array:
        """Φ[q, κ, α, κ′, β] in Ha/bohr², without the masses."""
        return self.force_constants.at(self.mesh.from_cell(qpoints), directions)

    def direct_frequencies(self, qpoints: Array, matrices: Iterable[Array], at_gamma: Array | None = None) -> Array:
        """Of further matrices from the engine, treated as those on the mesh are. Other settings need their own Γ."""
        matrices = np.array([self._at_gamma if at_gamma is None else at_gamma, *matrices])
        corrected = self._corrected(np.vstack([np.zeros(3), qpoints]), matrices)[1:]
        return _frequencies(np.linalg.eigvalsh(self._weighted(corrected)))

    def frequencies(self, qpoints: Array, directions: Array | None = None) -> Array:
        """[q, mode] in cm⁻¹, ascending, and negative where unstable.

        At Γ there is no LO-TO splitting, unless `directions` gives the Cartesian direction from which it is approached.
        """
        qpoints = _rows_of_three(qpoints, "qpoints")
        along = np.broadcast_to(
            _rows_of_three((0, 0, 0) if directions is None else directions, "directions"), qpoints.shape
        )
        return np.vstack([_frequencies(np.linalg.eigvalsh(block)) for block in self._blocks(qpoints, along)])

    def modes(self, qpoint: Array) -> tuple[Array, Array]:
        """The frequencies in cm⁻¹, and the eigenvectors e[mode, κ, α]: an atom moves by e exp(iq·R_lκ)/√M."""
        squares, vectors = np.linalg.eigh(
            self._weighted(self.dynamical_matrices(_rows_of_three([qpoint], "qpoint")))[0]
        )
        return _frequencies(squares), vectors.T.reshape(len(squares), -1, 3)

    def shares(self, qpoints: Array) -> tuple[Array, Array]:
        """The frequencies, and each atom's share |e|² of each mode, as [q, mode, κ]."""
        squares, shares = [], []
        for values, vectors in map(np.linalg.eigh, self._blocks(qpoints, np.zeros_like(qpoints))):
            squares.append(values)
            shares.append((abs(vectors.mT) ** 2).reshape(*values.shape, -1, 3).sum(axis=3))
        return _frequencies(np.vstack(squares)), np.vstack(shares)

    def electron_phonon(self, qpoint: Array) -> ModePotentials:
        """The amplitude of exp(iq·r) in an electron's potential energy, for each mode's zero-point motion in one cell:

        g_ν = −(4π/Ω) Σ_κβ ρ_κβ(q) e_ν,κβ/(q·ε·q √(2 M_κ ω_ν)). Give q + G for the term of another G.
        """
        if self.mesh.sheet:
            raise InputError("the long-range potential of a mode is built for bulk crystals, and this is a sheet")
        frequencies, vectors = self.modes(qpoint)
        if abs(qpoint - np.rint(qpoint)).max() < 1e-8:
            raise InputError(
                "the long-range potential has no limit at Γ: give a small q in the direction that you want"
            )
        q = np.asarray(qpoint, dtype=float) @ self.crystal.reciprocal
        moves = vectors / np.sqrt(2 * np.outer(abs(frequencies) / HARTREE_IN_INVERSE_CM, self.masses))[:, :, None]
        coulomb = -4 * np.pi / (self.crystal.volume * self.multipoles.screening(q)) * HARTREE_IN_EV
        dipole, quadrupole = (coulomb * moves.reshape(len(moves), -1) @ part for part in self.multipoles.charges(q))
        return ModePotentials(frequencies, dipole, quadrupole)

    def _corrected(self, qpoints: Array, matrices: Array) -> Array:
        return with_acoustic_sum_rule(self.long_waves.without_images(self.mesh.from_cell(qpoints), matrices))

    def _blocks(self, qpoints: Array, directions: Array) -> Iterator[Array]:
        step = max(1, _BLOCK // (len(self.force_constants.cells) + (3 * len(self.crystal)) ** 2))
        for part in (slice(start, start + step) for start in range(0, len(qpoints), step)):
            yield self._weighted(self.dynamical_matrices(qpoints[part], directions[part]))

    def _weighted(self, matrices: Array) -> Array:
        roots = np.repeat(np.sqrt(self.masses), 3)
        return matrices.reshape(-1, len(roots), len(roots)) / np.outer(roots, roots)


def _frequencies(squares: Array) -> Array:
    return signed_root(squares) * HARTREE_IN_INVERSE_CM


def signed_root(squares: Array) -> Array:
    return np.sign(squares) * np.sqrt(abs(squares))


def _rows_of_three(values: object, name: str) -> Array:
    try:
        rows = np.array(values, dtype=float, ndmin=2)
        if rows.ndim == 2 and rows.shape[1] == 3 and len(rows) and np.isfinite(rows).all():
            return rows
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must have three finite numbers to a vector, not {values!r}")
