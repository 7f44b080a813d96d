"""The atoms that symmetry operations, as 4×4 matrices on reduced coordinates, make of a file's sites."""

from collections.abc import Sequence

import numpy as np

from ...engine.arrays import Array
from ...engine.errors import InputError, OverlappingAtoms
from ...engine.system.crystal import Crystal
from .refusals import SAME_PLACE, atom_count
from .symmetrization import LEAST_TOLERANCE, nearest_atoms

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
