"""Slabs of a crystal with two equal faces: which terminations a plane has, and the vacuum level of a slab.

A slab is a stack of the crystal's periods along the normal, cut between two planes of atoms at the top, and at the
image of that cut under a symmetry operation at the bottom. It has no dipole, so its vacuum has no field.
"""

import math
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from itertools import count, product

import numpy as np

from ..engine.arrays import Array
from ..engine.errors import InputError
from ..engine.pseudo.elements import SYMBOLS
from ..engine.system.crystal import Crystal
from ..engine.system.symmetry import SpaceGroup
from ..engine.system.vacuum import Sheet, Vacuum

# Lengths in bohr.
VACUUM = 15.0  # between the outer nuclei of a slab and of its image
_SAME_PLANE = 0.2
_THINNEST = 7.0  # from nucleus to nucleus; that slab is cheap, and starts the next near its end
_LEAST_GROWTH = 5.0  # a smaller step would change the answer little, however far that is from its limit
_BLUR = 1.5  # hides the ripple that is left where a slab's period is not quite the crystal's

_NOBLE_GASES = (0, 2, 10, 18, 36, 54, 86, 118)


@dataclass(frozen=True, eq=False)
class Termination:
    """`cell` is primitive, with its first two vectors in the plane. `bottom` and `top` are heights of cuts."""

    cell: Crystal
    normal: Array
    bottom: float
    top: float
    name: str

    @property
    def period(self) -> float:
        return float(self.cell.lattice[2] @ self.normal)

    @property
    def growth(self) -> int:
        """The periods that one step of thickening adds."""
        return math.ceil(_LEAST_GROWTH / self.period)

    @cached_property
    def thinnest(self) -> int:
        """The periods of the first slab whose middle is worth a look."""
        thick = (n for n in count() if len(sites := self.sites(n)) and np.ptp(self._heights(sites)) >= _THINNEST)
        return next(n for n in thick if Vacuum.of(self.slab(n)).sheet)

    @property
    def charges(self) -> list[int]:
        """The formal charge of a slab, for each way of making the crystal of closed shells."""
        symbols = [self.cell.symbols[atom] for _, atom in self.sites(self.thinnest)]
        return [sum(states[symbol] for symbol in symbols) for states in oxidation_states(self.cell.symbols)]

    @property
    def is_polar(self) -> bool:
        return bool(self.charges) and 0 not in self.charges

    def sites(self, periods: int) -> list[tuple[int, int]]:
        """The cell along the normal and the atom in it, for each atom of the slab, from the bottom up."""
        cuts = (self.bottom, self.top + periods * self.period)
        first, end = (np.ceil((cut - self.cell.positions @ self.normal) / self.period).astype(int) for cut in cuts)
        sites = [(layer, atom) for atom in range(len(self.cell)) for layer in range(first[atom], end[atom])]
        return [sites[index] for index in np.argsort(self._heights(sites).round(4), kind="stable")]

    def slab(self, periods: int, deformation: Array | None = None, moves: Array | float = 0.0) -> Crystal:
        """Centred on the origin. `deformation` is a gradient of displacement, which leaves the cell's height alone."""
        layers, atoms = np.transpose(self.sites(periods))
        positions = self.cell.positions[atoms] + np.outer(layers, self.cell.lattice[2])
        heights = positions @ self.normal
        stretch = np.eye(3) + (0 if deformation is None else deformation.T)
        lattice = np.vstack([self.cell.lattice[:2] @ stretch, (np.ptp(heights) + VACUUM) * self.normal])
        positions = (positions - heights.mean() * self.normal) @ stretch + moves
        return Crystal(lattice, tuple(self.cell.symbols[atom] for atom in atoms), positions @ np.linalg.inv(lattice))

    def carried_over(self, moves: Array, periods: int) -> Array:
        """The moves of a slab's atoms, given to the two halves of the next thicker one."""
        sites = self.sites(periods)
        sides = np.sign((self._heights(sites) - self._heights(sites).mean()).round(4))
        known = {
            (layer + self.growth * int(side > 0), atom): move
            for (layer, atom), side, move in zip(sites, sides, moves, strict=True)
            if side
        }
        return np.array([known.get(site, np.zeros(3)) for site in self.sites(periods + self.growth)])

    def _heights(self, sites: list[tuple[int, int]]) -> Array:
        levels = self.cell.positions @ self.normal
        return np.array([levels[atom] + layer * self.period for layer, atom in sites])


def terminations(primitive: Crystal, normal: Array) -> list[Termination]:
    """Each way to end the crystal on a lattice plane, once, in the order of their names."""
    cell = _stacked(primitive, normal)
    group, period, levels = SpaceGroup.of(cell), cell.lattice[2] @ normal, cell.positions @ normal
    signs, shifts = (group.rotations @ normal @ normal).round(5), group.translations @ normal
    if not (signs == -1).any():
        raise InputError("it is polar: no symmetry of the crystal turns the plate over, so its two faces differ")
    # An inversion or a mirror leaves the slab more symmetry than a rotation would.
    turn = min(np.flatnonzero(signs == -1), key=lambda g: round(np.linalg.det(group.rotations[g])))
    ordered = np.sort(levels % period)
    gaps = np.diff(ordered, append=ordered[0] + period)
    cuts, distinct = (ordered + gaps / 2)[gaps >= min(_SAME_PLANE, gaps.max() - 1e-4)], list[float]()
    for cut in cuts:
        offsets = np.subtract.outer(cut + shifts[signs == 1], distinct) / period
        if not (abs(offsets - np.rint(offsets)) < 1e-4).any():
            distinct.append(float(cut))
    stacks = [_planes_below(cell, (cut - levels) % period, np.sort((cut - cuts) % period)) for cut in distinct]
    found: list[Termination] = []
    for cut, stack in zip(distinct, stacks, strict=True):
        depth = next((n for n in range(1, len(stack)) if [s[:n] for s in stacks].count(stack[:n]) == 1), len(stack))
        name = "/".join(stack[:depth]) + "'" * stacks[: len(found)].count(stack)
        bottom = cut + (shifts[turn] - 2 * cut + 1e-4) % period - 1e-4
        found.append(Termination(cell, normal, bottom, cut, name))
    return sorted(found, key=lambda termination: termination.name)


def _stacked(primitive: Crystal, normal: Array) -> Crystal:
    """The same cell with two short vectors in the plane, by Euclid's algorithm on the heights of its vectors."""
    vectors = primitive.lattice.copy()
    while np.count_nonzero(outside := abs(heights := vectors @ normal) > 1e-4) > 1:
        pivot = np.where(outside, abs(heights), np.inf).argmin()
        vectors -= np.outer(np.where(np.arange(3) == pivot, 0, np.rint(heights / heights[pivot])), vectors[pivot])
    (first, second), (across,) = vectors[~outside], vectors[outside] * np.sign(heights[outside])
    while (second := second - np.rint(first @ second / (first @ first)) * first) @ second < first @ first - 1e-6:
        first, second = second, first
    lattice = np.array([first, second * np.sign(np.cross(first, second) @ normal), across])
    return Crystal(lattice, primitive.symbols, primitive.positions @ np.linalg.inv(lattice))


def _planes_below(cell: Crystal, depths: Array, cuts: Array) -> list[str]:
    """The formula of each plane of atoms in one period, from the surface down, with the anions last."""
    planes, states = np.searchsorted(cuts, depths), next(iter(oxidation_states(cell.symbols)), {})
    formulas = []
    for plane in np.unique(planes):
        counts = Counter(symbol for symbol, own in zip(cell.symbols, planes, strict=True) if own == plane)
        units, order = math.gcd(*counts.values()), sorted(counts, key=lambda s: (states.get(s, 0) < 0, s))
        formulas.append("".join(f"{s}{counts[s] // units if counts[s] > units else ''}" for s in order))
    return formulas


def oxidation_states(symbols: tuple[str, ...]) -> list[dict[str, int]]:
    """Every neutral choice of one closed-shell ion an element. Elements and peroxides have none."""
    counts = Counter(sorted(symbols))
    choices = (dict(zip(counts, states, strict=True)) for states in product(*map(_closed_shell_ions, counts)))
    return [states for states in choices if not sum(states[symbol] for symbol in symbols)]


def _closed_shell_ions(symbol: str) -> list[int]:
    number = SYMBOLS.index(symbol) - SYMBOLS.index("H") + 1
    beyond = number - max(core for core in _NOBLE_GASES if core < number)
    missing = min(core for core in _NOBLE_GASES if core >= number) - number
    if not missing:
        return [0]
    if symbol in ("H", "O", "F"):
        return [-missing, *[1] * (symbol == "H")]
    if beyond <= 2:
        return [beyond]
    if missing <= 5:  # the p block: an octet, no valence electrons, or a lone pair
        return [*[-missing] * (missing < 5), 8 - missing, 6 - missing]
    if missing > 15:  # the f block
        return [2, 3, 4]
    return [18 - missing - kept for kept in (0, 6, 8, 10) if 0 < 18 - missing - kept <= 8]  # d⁰, d⁶, d⁸ and d¹⁰


def level_and_filling(sheet: Sheet, density: Array, charges: Array, period: float) -> tuple[float, float]:
    """The vacuum level above the mean electrostatic potential in the middle of a slab, and the ions' charge there.

    `density` is the electrons' planar mean. The middle is one `period`, and its charge is per volume. The ions count
    as points, as they do in the reference of the flexoelectric tensor.
    """
    electrons = np.fft.rfft(density)[1:] / len(density)
    g = 2 * np.pi / sheet.height * np.arange(1, len(electrons) + 1)
    ions = np.exp(-1j * np.outer(g, sheet.heights)) @ charges / sheet.crystal.volume
    potential = 4 * np.pi * (electrons * np.exp(1j * g * sheet.levels.mean()) - ions).real / g**2
    middle = 2 * np.sinc(g * period / (2 * np.pi)) * np.exp(-((g * _BLUR) ** 2) / 2)
    vacuum = 2 * np.cos(g * sheet.height / 2) * np.exp(-((g * _BLUR / 2) ** 2) / 2)
    return float(potential @ (vacuum - middle)), float(charges.sum() / sheet.crystal.volume + ions.real @ middle)
