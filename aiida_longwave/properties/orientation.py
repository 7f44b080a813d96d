"""How a crystal lies: the standard axes of its class, and the turn that lays it on another cell of itself."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cmp_to_key
from itertools import product

import numpy as np
import spglib

from ..engine.arrays import Array
from ..engine.errors import InputError
from ..engine.system.crystal import Crystal
from ..engine.system.symmetry import TOLERANCE, SpaceGroup
from ..engine.system.vacuum import Vacuum
from .formulas import cations_first, formula

# Beyond these two cells hold different crystals. Lengths are in bohr.
LARGEST_STRAIN, LARGEST_DISPLACEMENT = 0.1, 0.4
_NOISE = 0.04  # what a relaxation without symmetry, or a rounded file, may leave in a position

_STEPS = np.array([step for step in product(range(-2, 3), repeat=3) if any(step)])
_ODD_MOMENTS = [(2, 2, 2), (0, 1, 2), (0, 0, 0), (1, 1, 1)]


def standard_axes(crystal: Crystal) -> Array:
    """The standard x, y and z as rows: z is along c, and y is normal to a and c.

    It is always a proper rotation, so a chiral crystal keeps its hand.
    """
    return _axes_of(standard_lattice(crystal))


def standard_lattice(crystal: Crystal) -> Array:
    """The vectors a, b and c of the standard conventional cell, as rows in the crystal's own axes.

    A sheet has c along its normal. Where the International Tables leave a choice, the shortest bonds from cation to
    anion point along +z, or else +[111], +x, +y. The atoms' coordinates decide what is then still open.
    """
    sheet = Vacuum.of(crystal).sheet
    cell = _standardized(sheet.upright if sheet else crystal, TOLERANCE, primitive=False)
    lattice = cell.lattice
    if sheet:
        flat = abs(lattice @ sheet.normal) < 1e-3
        if flat.sum() != 2:
            lattice = cell.with_short_lattice().lattice
            flat = abs(lattice @ sheet.normal) < 1e-3
        a, b = sorted(lattice[flat], key=np.linalg.norm)
        lattice = np.array([a, b, sheet.height * np.sign(np.cross(a, b) @ sheet.normal) * sheet.normal])
    group, bonds = SpaceGroup.of(cell), _bond_moment(cell)
    setting, keyed = _setting(group, lattice), []
    for basis in _bases_like(lattice, lattice, 1e-5):
        if np.linalg.det(basis) > 0 and _setting(group, basis) == setting:
            axes = _axes_of(basis)
            moments = [-bonds @ axes[i] @ axes[j] @ axes[k] for i, j, k in _ODD_MOMENTS]
            keyed.append((np.concatenate([moments, _coordinates(cell, basis)]), np.trace(axes), basis))
    keyed.sort(key=lambda entry: -round(entry[1], 6))  # of equivalent choices, the one that turns least
    return min(keyed, key=lambda entry: _in_order(entry[0]))[2]


def _axes_of(lattice: Array) -> Array:
    y = np.cross(lattice[2], lattice[0])
    axes = np.array([np.cross(y, lattice[2]), y, lattice[2]])
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)


def _setting(group: SpaceGroup, lattice: Array) -> set[tuple[int, ...]]:
    """The rotations and the centring translations, in the basis of the lattice."""
    inverse, pure = np.linalg.inv(lattice), abs(group.rotations - np.eye(3)).max(axis=(1, 2)) < 1e-3
    rotations = np.rint(lattice @ group.rotations.mT @ inverse).reshape(-1, 9)
    return {*map(tuple, rotations.tolist()), *map(tuple, np.rint(6 * group.translations[pure] @ inverse) % 6)}


def _bond_moment(crystal: Crystal) -> Array:
    """The third moment of the directions from cations to anions, weighted so steeply that the shortest bonds rule."""
    short, order = crystal.with_short_lattice(), cations_first(crystal.symbols)
    ranks = np.array([order.index(symbol) for symbol in crystal.symbols])
    offsets = (short.reduced_positions - short.reduced_positions[:, None])[ranks[:, None] < ranks]
    if not len(offsets):
        return np.zeros((3, 3, 3))
    bonds = (((offsets - np.rint(offsets))[:, None] + [(0, 0, 0), *_STEPS]) @ short.lattice).reshape(-1, 3)
    lengths = np.linalg.norm(bonds, axis=1)
    weights, along = np.clip(1.4 - lengths / lengths.min(), 0, None) ** 2, bonds / lengths[:, None]
    return np.einsum("n,na,nb,nc->abc", weights / weights.sum(), along, along, along)


def _coordinates(crystal: Crystal, lattice: Array) -> Array:
    """All reduced positions, sorted, and from the atom of the first element that makes them least."""
    order, reduced = cations_first(crystal.symbols), crystal.positions @ np.linalg.inv(lattice)
    ranks = np.array([order.index(symbol) for symbol in crystal.symbols])
    listed = []
    for origin in reduced[ranks == 0]:
        rows = np.column_stack([ranks, (reduced - origin + 1e-5) % 1])
        listed.append(
            rows[np.lexsort((rows + np.pi).round(4).T[::-1])].ravel()
        )  # π keeps fractions off a rounding edge
    return min(listed, key=_in_order)


@cmp_to_key
def _in_order(first: Array, second: Array) -> int:
    """By the first entry that differs by more than noise."""
    differences = (first - second)[abs(first - second) > 1e-4]
    return int(np.sign(differences[0])) if len(differences) else 0


def _bases_like(lattice: Array, model: Array, tolerance: float) -> Array:
    """The bases of the lattice that have the lengths and angles of `model`, within a relative tolerance."""
    vectors, lengths = _STEPS @ lattice, np.linalg.norm(model, axis=1)
    fitting = [vectors[abs(np.linalg.norm(vectors, axis=1) / length - 1) < tolerance] for length in lengths]
    bases = np.array(list(product(*fitting))).reshape(-1, 3, 3)
    misfit = abs((bases @ bases.mT - model @ model.T) / np.outer(lengths, lengths)).max(axis=(1, 2))
    return bases[(misfit < 2 * tolerance) & np.isclose(abs(np.linalg.det(bases) / np.linalg.det(lattice)), 1)]


def _standardized(crystal: Crystal, tolerance: float, primitive: bool) -> Crystal:
    """spglib's conventional or primitive cell, right-handed and in the crystal's own axes."""
    short, species = crystal.with_short_lattice(), cations_first(crystal.symbols)
    hand = np.sign(np.linalg.det(short.lattice))
    cell = hand * short.lattice, hand * short.reduced_positions, [species.index(symbol) for symbol in short.symbols]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        found = spglib.standardize_cell(cell, to_primitive=primitive, no_idealize=True, symprec=tolerance)
    if found is None:
        raise InputError("spglib cannot find the symmetry of this structure")
    return Crystal(np.array(found[0]), tuple(species[kind] for kind in found[2]), np.array(found[1]))


@dataclass(frozen=True, eq=False)
class Match:
    """How our crystal lies on their cell. `rotation` takes our axes to theirs, and may be improper."""

    rotation: Array
    image: Crystal  # their cell and atoms, made of our lattice and positions, and in our axes
    atom_map: list[int]  # our atom for each of theirs
    strain: float  # the largest, from our lattice to theirs
    displacement: float  # of the atom that is farthest from its place, in bohr


def match_cell(ours: Crystal, theirs: Crystal) -> Match:
    """For any axes, origin, order of atoms and supercell, and any vacuum. Refuses another crystal or polymorph."""
    if formula(ours.symbols) != formula(theirs.symbols):
        raise InputError(f"the structure is {formula(theirs.symbols)}, and the result is of {formula(ours.symbols)}")
    own_sheet, sheet = Vacuum.of(ours).sheet, Vacuum.of(theirs).sheet
    if own_sheet and sheet:
        ours, theirs = own_sheet.upright, sheet.upright
        across = np.outer(theirs.lattice @ sheet.normal, sheet.normal)
        lattice = theirs.lattice + across * (own_sheet.height / sheet.height - 1)
        theirs = Crystal(lattice, theirs.symbols, theirs.positions @ np.linalg.inv(lattice))
    elif own_sheet or sheet:
        raise InputError(f"the {'structure' if sheet else 'result'} is a sheet in vacuum, and the other is not")

    ours = ours.with_short_lattice()
    unit = _standardized(ours, TOLERANCE, primitive=True).with_short_lattice()
    found: list[Match] = []
    for tolerance in (_NOISE / 20, _NOISE):
        other = _standardized(theirs, tolerance, primitive=True).with_short_lattice()
        if len(other) == len(unit):
            bases = _bases_like(other.lattice, unit.lattice, LARGEST_STRAIN)
            found = [match for basis in bases for match in _matches(ours, theirs, unit.lattice, basis)]
            break
    if found := [match for match in found if match.strain < LARGEST_STRAIN]:
        # A polar crystal fits both ways round, nearly. Of the fits that are equally good, one without inversion wins.
        misfits = np.array([match.displacement + match.strain for match in found])
        ties = (match for match, misfit in zip(found, misfits, strict=True) if misfit < misfits.min() + 1e-5)
        best = max(ties, key=lambda match: (np.linalg.det(match.rotation) > 0, round(match.rotation.trace(), 6)))
        unstrained = Crystal(best.image.lattice, theirs.symbols, theirs.reduced_positions)
        if best.displacement < _NOISE or _space_group(unstrained) == _space_group(ours):
            return best
    forms = [f"{_space_group(cell)}, {cell.volume / len(cell):.4g} bohr³ an atom" for cell in (theirs, ours)]
    raise InputError(
        f"the structure ({forms[0]}) is another form of {formula(ours.symbols)} than the result's ({forms[1]})"
    )


def _matches(ours: Crystal, theirs: Crystal, primitive: Array, basis: Array) -> Iterator[Match]:
    """For each origin at which all atoms fit, if `basis` in their lattice is our `primitive` one."""
    left, stretches, right = np.linalg.svd(np.linalg.solve(primitive, basis))
    lattice = np.rint(theirs.lattice @ np.linalg.inv(basis)) @ primitive
    positions, rarest = theirs.reduced_positions @ lattice, min(ours.species, key=ours.symbols.count)
    for atom in np.flatnonzero(np.array(ours.symbols) == rarest):
        moved = positions + ours.positions[atom] - positions[theirs.symbols.index(rarest)]
        atoms, misses = nearest_atoms(ours, moved)
        displacement = float(np.linalg.norm(misses - misses.mean(axis=0), axis=1).max())
        if displacement < LARGEST_DISPLACEMENT and tuple(ours.symbols[n] for n in atoms) == theirs.symbols:
            image = Crystal(lattice, theirs.symbols, (moved - misses) @ np.linalg.inv(lattice))
            yield Match((left @ right).T, image, atoms.tolist(), float(abs(stretches - 1).max()), displacement)


def nearest_atoms(short: Crystal, points: Array) -> tuple[Array, Array]:
    """For Cartesian points near atoms of a short cell: those atoms, and the vectors from them to the points."""
    offsets = (points[:, None] - short.positions) @ np.linalg.inv(short.lattice)
    offsets = (offsets - np.rint(offsets)) @ short.lattice
    atoms = np.linalg.norm(offsets, axis=2).argmin(axis=1)
    return atoms, offsets[np.arange(len(points)), atoms]


def _space_group(crystal: Crystal) -> str:
    cell = _standardized(crystal, _NOISE / 20, primitive=True)
    kinds = [cell.species.index(symbol) for symbol in cell.symbols]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        found = spglib.get_symmetry_dataset(
            (cell.lattice.tolist(), cell.reduced_positions.tolist(), kinds), symprec=_NOISE / 20
        )
    return "P1" if found is None else str(found.international)
