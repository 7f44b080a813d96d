"""A crystal with its pseudopotentials, basis and k-points: all that is known before anything is solved."""

import hashlib
import json
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from .arrays import Array
from .kernels.basis import Basis, Box
from .kernels.choice import back_end, choose_kernels
from .kernels.hamiltonian import LocalPotential
from .pseudo.base import Pseudopotential
from .pseudo.radial import GaussianSeries
from .settings import Settings
from .system.checks import check_inputs, density_radius, plane_wave_count
from .system.crystal import Crystal
from .system.field_symmetry import Stars
from .system.grid_orbits import GridOrbits
from .system.kpoints import Mesh
from .system.sphere import Sphere, miller_indices
from .system.supercells import with_hidden_symmetry
from .system.symmetry import LittleGroup, SpaceGroup
from .system.vacuum import Sheet, Vacuum
from .terms.electrostatics import local_potential
from .terms.ewald import Ewald
from .terms.radial_field import AtomicField
from .terms.separable import Separable, projector_shells
from .terms.sheet import DipoleLayer
from .terms.xc import ExchangeCorrelation

_BASIS_VERSION = 1  # raised if the k-points or the plane waves of the same settings change, or their order


class Model:
    """`crystal` has the shortest lattice vectors unless an FFT grid is given: they make the grids smallest."""

    def __init__(self, crystal: Crystal, pseudos: Mapping[str, Pseudopotential], settings: Settings) -> None:
        check_inputs(crystal, pseudos, settings)
        self.given_crystal, self.settings = crystal, settings
        self.kernels: str | None = None  # as in `Resources`
        self.crystal = crystal if settings.fft_grid else crystal.with_short_lattice()
        self.pseudos = {symbol: pseudos[symbol] for symbol in crystal.species}
        self.charges = np.array([pseudos[symbol].valence for symbol in crystal.symbols], dtype=float)
        self.components = 2 if settings.spin_orbit else 1
        self.occupation = 2 // self.components
        self.bands = round(self.charges.sum() / self.occupation)
        self.grid = settings.fft_grid or _smallest_grid(self.crystal, settings.ecut)
        self.space_group = SpaceGroup.of(crystal)
        self.group = self.space_group if settings.symmetry else SpaceGroup.trivial(len(crystal))
        self.operations = LittleGroup.of(self.group, crystal.lattice, np.zeros(3))
        self.point_maps = LittleGroup.of(self.space_group, crystal.lattice, np.zeros(3)).momentum_maps
        given = Mesh.regular(self.crystal, crystal.reciprocal, settings.kmesh, np.array(settings.kshifts))
        completed = with_hidden_symmetry(given, self.space_group)
        self.mesh, self._completed = completed.reduced_by(self.point_maps), completed is not given
        if not settings.symmetry:
            self.mesh = self.whole_mesh().reduced_by(self.operations.momentum_maps)

    @property
    def state_length(self) -> float:
        """The rows of a state, as a mean over k."""
        return self.components * plane_wave_count(self.crystal, self.settings.ecut)

    @property
    def projector_count(self) -> int:
        """Without building them."""
        shells = {symbol: projector_shells(pseudo, self.components) for symbol, pseudo in self.pseudos.items()}
        return sum(2 * l + 1 for symbol in self.crystal.symbols for _, l in shells[symbol])

    def whole_mesh(self) -> Mesh:
        return self.mesh.completed_by(self.point_maps)

    @cached_property
    def fingerprint(self) -> str:
        """Equal for two models whose stages can read each other's files."""
        settings = self.settings
        basis = [settings.xc, settings.ecut, settings.kmesh, settings.kshifts, settings.fft_grid, settings.symmetry]
        basis += ["completed under the hidden symmetry"] * self._completed + ["spin-orbit"] * settings.spin_orbit
        basis += ["dipole correction"] * bool(self.sheet and self.sheet.is_polar)
        digests = [pseudo.digest for pseudo in self.pseudos.values()]
        described = json.dumps([_BASIS_VERSION, self.given_crystal.to_dict(), digests, basis])
        return hashlib.sha256(described.encode()).hexdigest()

    @cached_property
    def basis(self) -> Basis:
        return self.basis_at(self.mesh.points)

    def basis_at(self, points: Array, q: Array | None = None, fixed: bool = False) -> Basis:
        kernels = back_end(choose_kernels(self.kernels))
        return Basis(self.crystal, self.separable, kernels, self.settings.ecut, self.bands, points, q, fixed)

    @cached_property
    def separable(self) -> Separable:
        # The margin is for a basis that is held fixed while k moves by a small q.
        return Separable(self.crystal, self.pseudos, np.sqrt(2 * self.settings.ecut) + 0.2, self.components)

    @cached_property
    def sphere(self) -> Sphere:
        return Sphere(self.crystal, miller_indices(self.crystal, density_radius(self.settings.ecut), np.zeros(3)))

    @cached_property
    def stars(self) -> Stars:
        return Stars(self.sphere, self.operations)

    @cached_property
    def atoms(self) -> "AtomicFields":
        return AtomicFields(self.sphere, self.pseudos)

    @cached_property
    def ewald(self) -> Ewald:
        return Ewald(self.crystal, self.charges)

    @cached_property
    def sheet(self) -> Sheet | None:
        return Vacuum.of(self.crystal).sheet

    @cached_property
    def layer(self) -> DipoleLayer | None:
        if self.sheet and self.sheet.is_polar:
            return DipoleLayer(self.sphere, self.sheet, self.atoms.local.total().values)
        return None

    def charge(self, density: Array) -> Array:
        """What the electrostatic terms see in place of the electrons' density: with the dipole layer, if any."""
        return density + self.layer.charge(density) if self.layer else density

    def local_potential(self, potential: Array, box: Box, dtype: type) -> LocalPotential:
        return LocalPotential(box, self.sphere, potential, dtype)

    def exchange_correlation(self, density: Array, order: int) -> ExchangeCorrelation:
        return ExchangeCorrelation(self.settings.xc, self.sphere, self._orbits, density + self._core_density, order)

    @cached_property
    def _orbits(self) -> GridOrbits:
        return GridOrbits(self.crystal.lattice, self.grid, self.group)

    @cached_property
    def _core_density(self) -> Array:
        return self.stars.symmetrize(self.atoms.core.total().values)


class AtomicFields:
    """The local potential, the core density and a rough valence density, on one sphere."""

    def __init__(self, sphere: Sphere, pseudos: Mapping[str, Pseudopotential]) -> None:
        self.sphere = sphere
        self.local = local_potential(sphere, pseudos)
        self.core = AtomicField.of(sphere, {symbol: pseudo.core_density for symbol, pseudo in pseudos.items()})
        shapes = {symbol: pseudo.valence_density or _rough_shape(pseudo) for symbol, pseudo in pseudos.items()}
        factors = AtomicField.of(sphere, shapes).form_factors
        scales = {symbol: pseudos[symbol].valence / shape(np.zeros(1))[0, 0] for symbol, shape in shapes.items()}
        self.valence = AtomicField(sphere, {symbol: scales[symbol] * factors[symbol] for symbol in pseudos})


def _rough_shape(pseudo: Pseudopotential) -> GaussianSeries:
    """Atoms with more valence electrons are smaller."""
    return GaussianSeries(2.4 / np.sqrt(max(pseudo.valence, 2.0)), (1.0,))


def _smallest_grid(crystal: Crystal, ecut: float) -> tuple[int, ...]:
    """Sizes with no prime factor above five that hold the density sphere, wherever it is centred."""
    sizes = sorted(2**a * 3**b * 5**c for a in range(14) for b in range(9) for c in range(6))
    diameters = density_radius(ecut) * np.linalg.norm(crystal.lattice, axis=1) / np.pi
    return tuple(next(size for size in sizes if size > diameter) for diameter in diameters)
