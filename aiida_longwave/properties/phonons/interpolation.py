"""The modes at any wavevector: frequencies, eigenvectors and long-range potentials."""

from typing import NamedTuple

import numpy as np

from ...engine.arrays import Array
from ...engine.errors import InputError
from ..units import AMU_IN_ELECTRON_MASSES, HARTREE_IN_EV, HARTREE_IN_INVERSE_CM
from .force_constants import ForceConstants, with_acoustic_sum_rule
from .long_range import Multipoles
from .qmesh import QMesh

_BLOCK = 1_000_000  # complex numbers at a time


class ModePotentials(NamedTuple):
    """For each mode its frequency in cm⁻¹, and the two parts of its potential in eV. They are complex, and add."""

    frequencies: Array
    dipole: Array
    quadrupole: Array


class Phonons:
    """`matrices` are at the irreducible `qpoints` of the mesh; the first is Γ, without the macroscopic field.

    `masses` has one entry an atom, in amu. `multipoles` are those whose forces are not left to the interpolation.
    """

    def __init__(self, mesh: QMesh, qpoints: Array, matrices: Array, multipoles: Multipoles, masses: Array) -> None:
        self.crystal, self.mesh, self.multipoles = mesh.crystal, mesh, multipoles
        self.masses = masses * AMU_IN_ELECTRON_MASSES
        on_mesh = mesh.unfold(qpoints, with_acoustic_sum_rule(matrices))
        self._constants = ForceConstants(mesh, on_mesh, multipoles)

    def dynamical_matrices(self, qpoints: Array, directions: Array | None = None) -> Array:
        """Φ[q, κ, α, κ′, β] in Ha/bohr², without the masses."""
        return self._constants.at(qpoints, directions)

    def frequencies(self, qpoints: Array, directions: Array | None = None) -> Array:
        """[q, mode] in cm⁻¹, ascending, and negative where unstable.

        At Γ there is no LO-TO splitting, unless `directions` gives the Cartesian direction from which it is approached.
        """
        qpoints = _rows_of_three(qpoints, "qpoints")
        along = np.broadcast_to(
            _rows_of_three((0, 0, 0) if directions is None else directions, "directions"), qpoints.shape
        )
        step = max(1, _BLOCK // (len(self._constants.cells) + (3 * len(self.crystal)) ** 2))
        parts = (slice(start, start + step) for start in range(0, len(qpoints), step))
        squares = np.vstack([np.linalg.eigvalsh(self._weighted(qpoints[part], along[part])) for part in parts])
        return signed_root(squares) * HARTREE_IN_INVERSE_CM

    def modes(self, qpoint: Array) -> tuple[Array, Array]:
        """The frequencies in cm⁻¹, and the eigenvectors e[mode, κ, α]: an atom moves by e exp(iq·R_lκ)/√M."""
        squares, vectors = np.linalg.eigh(self._weighted(_rows_of_three([qpoint], "qpoint"))[0])
        return signed_root(squares) * HARTREE_IN_INVERSE_CM, vectors.T.reshape(len(squares), -1, 3)

    def electron_phonon(self, qpoint: Array) -> ModePotentials:
        """The amplitude of exp(iq·r) in an electron's potential energy, for each mode's zero-point motion in one cell:

        g_ν = −(4π/Ω) Σ_κβ ρ_κβ(q) e_ν,κβ/(q·ε·q √(2 M_κ ω_ν)). Give q + G for the term of another G.
        """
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

    def _weighted(self, qpoints: Array, directions: Array | None = None) -> Array:
        roots = np.repeat(np.sqrt(self.masses), 3)
        return self.dynamical_matrices(qpoints, directions).reshape(-1, len(roots), len(roots)) / np.outer(roots, roots)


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
