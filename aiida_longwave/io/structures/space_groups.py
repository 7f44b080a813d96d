"""The settings of the space groups by name and number, and the atoms that their operations make of a file's sites.

spglib lists the settings, and gemmi knows their older names. Operations are 4×4 matrices on reduced coordinates.
"""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any, NamedTuple

import gemmi
import numpy as np
import spglib

from ...engine.arrays import Array
from ...engine.errors import InputError, OverlappingAtoms
from ...engine.system.crystal import Crystal
from .preparation import LEAST_TOLERANCE, nearest_atoms
from .refusals import SAME_PLACE, atom_count


class Setting(NamedTuple):
    number: int
    name: str
    choice: str  # as in the International Tables: b1, cab, 2, 1cab, H
    hall: str

    @property
    def origin(self) -> str:
        """1 or 2 in a group that has two, else empty."""
        return self.choice[:1] if self.choice[:1].isdigit() else ""

    @property
    def operations(self) -> Array:
        return matrices(gemmi.symops_from_hall(self.hall))


def matrices(operations: Iterable[gemmi.Op]) -> Array:
    return np.array([operation.float_seitz() for operation in operations])


def settings_numbered(number: int) -> list[Setting]:
    """The standard one first."""
    return [setting for setting, _ in _table() if setting.number == number]


def settings_named(name: str) -> list[Setting]:
    """All that a short or full Hermann-Mauguin symbol may mean, the usual one first."""
    if found := _names().get(_plain(name)):
        return found
    words = re.sub(r"[_()]", "", name).split()
    for spelling in (words, [word.rpartition("/")[2] for word in words]):  # C 2/m 2/c 21/a is Cmca
        group = gemmi.find_spacegroup_by_name(" ".join(spelling)) if words and words[0][0].isalpha() else None
        if group is not None and (spelling is words or 16 <= group.number <= 74 or group.number >= 200):
            alike = [other for other in gemmi.spacegroup_table() if other.hm == group.hm]
            return [Setting(g.number, g.hm, g.ext.strip("\0") + g.qualifier, g.hall) for g in alike]
    return []


def number_of(operations: Array, lattice: Array) -> int | None:
    """The number of the group that the operations form, in whatever setting."""
    rotations, translations = np.rint(operations[:, :3, :3]).astype("intc"), operations[:, :3, 3].copy()
    metric = (rotations.mT @ lattice @ lattice.T @ rotations).mean(axis=0)
    found = _quietly(spglib.get_spacegroup_type_from_symmetry, rotations, translations, np.linalg.cholesky(metric))
    return None if found is None else found.number


def _plain(name: str) -> str:
    return re.sub(r"[\s_(){}]", "", name).lower()


@cache
def _table() -> list[tuple[Setting, Any]]:
    entries = [_quietly(spglib.get_spacegroup_type, index) for index in range(1, 531)]
    return [(Setting(e.number, e.international_full, e.choice, e.hall_symbol), e) for e in entries]


@cache
def _names() -> dict[str, list[Setting]]:
    """A monoclinic setting answers first to its own short symbol, P21/n, and then to that of its group, P21/c."""
    names = defaultdict(list)
    for setting, entry in _table():
        own = [entry.international_full, entry.international.rpartition("=")[2]]
        if 3 <= setting.number <= 15:
            own.append(entry.international_full.replace(" 1", ""))
        if 200 <= setting.number <= 206 or setting.number >= 221:
            own += [name.replace("-3", "3") for name in own]  # as written before 1983
        for name in set(map(_plain, own)):
            names[name].append(setting)
    for setting, entry in _table():
        if setting not in (listed := names[_plain(entry.international_short)]):
            listed.append(setting)
    return dict(names)


def _quietly(function: Any, *arguments: Any) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # spglib is moving from returning None to raising
        try:
            return function(*arguments)
        except getattr(spglib, "SpglibError", ()):
            return None


METRIC_TOLERANCE = 1e-3  # relative


def fits_cell(operations: Array, lattice: Array) -> bool:
    rotations, metric = operations[:, :3, :3], lattice @ lattice.T
    lengths = np.linalg.norm(lattice, axis=1)
    return bool(
        (abs(rotations.mT @ metric @ rotations - metric) <= METRIC_TOLERANCE * np.outer(lengths, lengths)).all()
    )


def in_primitive_cell(operations: Array, vectors: Array) -> Array:
    """The operations on the coordinates of a cell whose `vectors` are given in those of the conventional one."""
    change = np.eye(4)
    change[:3, :3] = vectors.T
    return np.linalg.inv(change) @ operations @ change


def expand(lattice: Array, symbols: Sequence[str], sites: Array, operations: Array) -> Crystal:
    """Each site as given, followed by its other images; if the sites are all the atoms already, in their order."""
    if not fits_cell(operations, lattice):
        raise InputError("its cell does not have the symmetry of its space group")
    rotations, translations = operations[:, :3, :3], operations[:, :3, 3]

    def distances(offsets: Array) -> Array:
        return np.linalg.norm((offsets - np.rint(offsets)) @ lattice, axis=-1)

    positions: list[Array] = []
    owners: list[int] = []
    for index, site in enumerate(sites):
        if positions and (gaps := distances(np.array(positions) - site)).min() < SAME_PLACE:
            other = owners[gaps.argmin()]
            if symbols[other] == symbols[index] and not (sites[:index] == site).all(axis=1).any():
                continue  # an image that the file lists too
            raise OverlappingAtoms(
                f"it has duplicate atoms: site {index + 1} ({symbols[index]}) overlaps site {other + 1} "
                f"({symbols[other]}) or one of its images"
            )
        offsets = rotations @ site + translations - site
        own = offsets[distances(offsets) < SAME_PLACE]
        # Symmetrization mends, and reports, ordinary rounding; 0.333 is past its tolerance, but can only mean 1/3.
        if distances(own).max() > LEAST_TOLERANCE / 2:
            site = site + (own - np.rint(own)).mean(axis=0)
        images = np.vstack([site, (rotations @ site + translations) % 1])
        while len(images):
            positions.append(images[0])
            owners.append(index)
            images = images[distances(images - images[0]) >= SAME_PLACE]
        atom_count(len(positions))
    atoms, offsets = nearest_atoms(sites, np.array(positions), lattice)
    if len(set(atoms)) == len(sites) == len(positions):
        return Crystal(lattice, tuple(symbols), sites - offsets)
    return Crystal(lattice, tuple(symbols[owner] for owner in owners), np.array(positions))
