"""The structure in an ABINIT input file."""

from difflib import get_close_matches
from math import sqrt

import numpy as np

from ...engine.arrays import Array
from ...engine.errors import InputError
from ...engine.pseudo.elements import symbol_of
from ...engine.system.crystal import Crystal
from .abinit_text import LENGTHS, Dataset, read_datasets
from .notation import ANGSTROM, from_cartesian, lattice_from_cosines
from .refusals import atom_count, no_cell, refuse_charge, refuse_moments
from .source import Source

_CELL_AND_ATOMS = (
    "acell",
    "rprim",
    "angdeg",
    "scalecart",
    "natom",
    "ntypat",
    "typat",
    "znucl",
    "xred",
    "xcart",
    "xangst",
)
_GEOMETRY = (*_CELL_AND_ATOMS, "natrd", "spgroup", "spgaxor", "spgorig", "brvltt")
_SIMILAR_VARIABLES = ("fcart", "ntypalch", "spgroupma", "rprimd", "ntyppure")
_UNREADABLE = {
    "structure": "it uses the variable `structure`: give the file that it names, or use acell and xred",
    "include": "it includes another file: paste that file in",
    "mixalch": "it has partial occupancies (mixalch); give an ordered structure",
    "rprimd": "rprimd is not an input variable: give acell and rprim",
}


def read(source: Source) -> Crystal:
    datasets = read_datasets(source)
    _check_names(datasets[0])
    for dataset in datasets:
        _refuse_other_kinds(dataset)
    distinct = {str([dataset.parts(name) for name in _GEOMETRY]): dataset for dataset in datasets}
    crystals = map(_crystal, distinct.values())
    first = next(crystals)
    for other in crystals:
        if other.symbols != first.symbols or not np.allclose(
            [*other.lattice, *other.positions], [*first.lattice, *first.positions], rtol=0, atol=1e-9
        ):
            raise InputError("its datasets have different structures; keep one")
    return first


def _check_names(dataset: Dataset) -> None:
    """A misspelt variable would leave its default in force."""
    for name, suffix in dataset.entries:
        if name in _UNREADABLE:
            raise InputError(_UNREADABLE[name])
        if name in _GEOMETRY:
            if suffix and not dataset.number:
                raise InputError(f"it has {name}{suffix}, but no datasets (ndtset)")
        elif name not in _SIMILAR_VARIABLES and (meant := get_close_matches(name, _GEOMETRY, 1, 0.8)):
            raise InputError(f"{name} is not an input variable; is it {meant[0]}?")


def _refuse_other_kinds(dataset: Dataset) -> None:
    for name in ("charge", "cellcharge"):
        refuse_charge(dataset.listed(name), name)
    spins = dataset.integer("nsppol", 1)
    if (
        spins > 1 or dataset.integer("nspden", dataset.integer("nspinor", 1)) > 1
    ):  # else moments only lower the symmetry
        for name in ("spinat", "spgroupma", "genafm"):
            refuse_moments(dataset.listed(name), name)
        refuse_moments([value for value in dataset.listed("spinmagntarget") if value != -99.99], "spinmagntarget")
    builders = {name: any(dataset.listed(name)) for name in ("nobj", "vacnum", "random_atpos")}
    builders["nimage"] = dataset.integer("nimage", 1) > 1
    if "supercell_latt" in dataset:  # three numbers, or nine before version 9.4
        is_matrix = 0 in dataset.listed("supercell_latt")
        multiples = dataset.values("supercell_latt", 9 if is_matrix else 3)
        builders["supercell_latt"] = (multiples != (np.eye(3).ravel() if is_matrix else 1)).any()
    for name in filter(builders.get, builders):
        raise InputError(f"it builds its atoms with {name}, which cannot be read: list all atoms, or give a CIF")


def _crystal(dataset: Dataset) -> Crystal:
    count = atom_count(dataset.integer("natom", 1))
    sites = _sites(dataset, atom_count(dataset.integer("natrd", count)))
    if not dataset.integer("spgroup") and len(sites) == count:
        return sites
    from .abinit_groups import build  # gemmi takes a while to import

    return build(dataset, sites, count)


def _sites(dataset: Dataset, count: int) -> Crystal:
    if "acell" not in dataset and "rprim" not in dataset:
        raise no_cell("it has neither acell nor rprim")
    lattice = dataset.values("acell", 3, [1] * 3, LENGTHS)[:, None] * _directions(dataset)
    lattice *= dataset.values("scalecart", 3, [1] * 3, LENGTHS)

    kinds = dataset.values("znucl", dataset.integer("ntypat", 1))
    types = dataset.values("typat", count, [1] if count == 1 else None)
    if not np.isin(types, np.arange(len(kinds)) + 1).all():
        raise InputError(f"typat must hold whole numbers from 1 to ntypat = {len(kinds)}")
    symbols = tuple(symbol_of(kinds[int(kind) - 1]) for kind in types)

    given = [name for name in ("xred", "xcart", "xangst") if name in dataset] or ["xred"]
    if len(given) > 1:
        raise InputError(f"it gives its positions twice: by {' and by '.join(given)}")
    units = LENGTHS if given == ["xcart"] else None
    positions = dataset.values(given[0], 3 * count, [0] * 3 if count == 1 else None, units).reshape(count, 3)
    if given == ["xred"]:
        return Crystal(lattice, symbols, positions)
    return from_cartesian(lattice, symbols, positions * (ANGSTROM if given == ["xangst"] else 1))


def _directions(dataset: Dataset) -> Array:
    if "rprim" in dataset or "angdeg" not in dataset:
        return dataset.values("rprim", 9, [1, 0, 0, 0, 1, 0, 0, 0, 1]).reshape(3, 3)
    angles = dataset.values("angdeg", 3)
    cosines = np.cos(np.radians(angles))
    directions = lattice_from_cosines([1, 1, 1], cosines)
    if np.ptp(angles) > 1e-12 or angles[0] == 90:
        return directions
    # Three equal angles put the threefold axis along z, and the first vector in the xz plane.
    radius = sqrt(2 / 3 * (1 - cosines[0]))
    turns = 2 * np.pi / 3 * np.arange(3)
    return np.column_stack([radius * np.cos(turns), radius * np.sin(turns), np.full(3, sqrt(1 - radius**2))])
