"""ABINIT's symmetry builder: the cell and the atoms that `spgroup`, `natrd` and `brvltt` make."""

import numpy as np

from ...engine.arrays import Array
from ...engine.errors import InputError
from ...engine.system.crystal import Crystal
from .abinit import Dataset
from .preparation import nearest_atoms, space_group_number
from .space_groups import Setting, expand, fits_cell, in_primitive_cell, settings_numbered

# ABINIT 9.6 builds these from other operations than those of the International Tables.
_UNLIKE_THE_TABLES = (80, 151, 153, 178, 179, 180, 181, 190, 203, 222)
_PRIMITIVE_VECTORS = {
    "P": np.eye(3),
    "A": np.array([[2, 0, 0], [0, 1, 1], [0, -1, 1]]) / 2,
    "C": np.array([[1, 1, 0], [-1, 1, 0], [0, 0, 2]]) / 2,
    "F": (1 - np.eye(3)) / 2,
    "I": (1 - 2 * np.eye(3)) / 2,
    "R": np.array([[2, 1, 1], [-1, 1, 1], [-1, -2, 1]]) / 3,
}


def build(dataset: Dataset, sites: Crystal, count: int) -> Crystal:
    """The crystal of `count` atoms. With brvltt −1 the sites refer to the conventional cell, and it is primitive."""
    if not (number := dataset.integer("spgroup")):
        return _filled(dataset, sites, _listed(dataset), count)
    to_primitive = dataset.integer("brvltt") == -1
    if len(sites) == count and not to_primitive and space_group_number(sites) == number:
        return sites
    setting = _setting(dataset, number)
    if not fits_cell(setting.operations, sites.lattice):
        raise InputError(f"its cell is not the conventional one of spgroup {number} ({setting.name})")
    centring = setting.name[0] if to_primitive and setting.choice != "R" else "P"
    if centring not in _PRIMITIVE_VECTORS:
        raise InputError(f"brvltt -1 cannot be read for {setting.name}: list all atoms, or give a CIF")
    vectors = _PRIMITIVE_VECTORS[centring]
    sites = Crystal(vectors @ sites.lattice, sites.symbols, sites.reduced_positions @ np.linalg.inv(vectors))
    if len(sites) == count and space_group_number(sites) == number:
        return sites
    if number in _UNLIKE_THE_TABLES and len(sites) < count:
        raise InputError(
            f"ABINIT 9 and the International Tables build different atoms for spgroup {number}: "
            "list all atoms, or give a CIF"
        )
    return _filled(dataset, sites, in_primitive_cell(setting.operations, vectors), count)


def _setting(dataset: Dataset, number: int) -> Setting:
    if not (settings := settings_numbered(number)):
        raise InputError(f"spgroup {number} is unknown")
    axes, origin = dataset.integer("spgaxor") or 1, dataset.integer("spgorig") or 1
    if settings[0].choice == "b":
        choices = ["b", "a", "c"]
    elif settings[0].choice == "b1":
        choices = ["b1", "a1", "a2", "a3", "b2", "b3", "c1", "c2", "c3"]
    elif settings[0].choice == "H":
        choices = ["H", "R"]
    else:
        prefix, listed = str(origin) if settings[0].origin else "", [setting.choice for setting in settings]
        # Where two orders of the axes give one setting, the Tables list only the first.
        orders = [[""], ["cab", ""], ["bca", ""], [], ["ba-c", ""], ["-cba", "cab", "ba-c", ""]]
        orders = orders[: 3 if number in (17, 19, 20, 24) or origin != 1 else 6]
        choices = [next((prefix + order for order in alike if prefix + order in listed), "?") for alike in orders]
    for setting in settings:
        if 1 <= axes <= len(choices) and setting.choice == choices[axes - 1]:
            return setting
    raise InputError(
        f"spgroup {number} with spgaxor {axes} and spgorig {origin} cannot be read: list all atoms, or give a CIF"
    )


def _listed(dataset: Dataset) -> Array:
    if (count := dataset.integer("nsym")) < 1 or "symrel" not in dataset:
        raise InputError("natrd is less than natom, but it has neither spgroup nor nsym and symrel")
    rotations = dataset.integers("symrel", 9 * count).reshape(count, 3, 3).mT
    operations = np.tile(np.eye(4), (count, 1, 1))
    operations[:, :3, :3] = rotations
    operations[:, :3, 3] = dataset.values("tnons", 3 * count, [0] * 3 * count).reshape(count, 3)
    return operations


def _filled(dataset: Dataset, sites: Crystal, operations: Array, count: int) -> Crystal:
    """The sites first, as in ABINIT, and then their images."""
    crystal = expand(sites.lattice, sites.symbols, sites.reduced_positions, operations)
    if len(crystal) != count:
        raise InputError(
            f"its symmetry (spgroup, brvltt) makes {len(crystal)} atoms of its sites, but natom is {count}"
        )
    if count > len(sites) + 1:
        dataset.source.note("The atoms built by symmetry follow the listed ones, but ABINIT may order them otherwise.")
    listed = nearest_atoms(sites.reduced_positions, crystal.reduced_positions, crystal.lattice)[0].tolist()
    order = list(dict.fromkeys([*listed, *range(count)]))
    return Crystal(crystal.lattice, tuple(crystal.symbols[atom] for atom in order), crystal.reduced_positions[order])
