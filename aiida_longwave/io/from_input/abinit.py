"""The cutoff, k-points, functional, masses, pseudopotentials and relaxation in an ABINIT input file."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ...engine.errors import InputError
from ...engine.pseudo.elements import symbol_of
from ...engine.pseudo.functionals import functional_of_ixc
from ...engine.system.crystal import Crystal
from ...engine.system.vacuum import Vacuum
from ...properties.units import ATOMIC_UNIT_IN
from ..structures.abinit import ENERGIES, Dataset, read_datasets
from ..structures.notation import StructureText
from ..structures.preparation import reduced_rotations
from .kpoints import NO_ROTATION, mesh_of_lattice, mesh_of_list
from .relaxation import ANY_STRAIN, Relaxation, keeping_size, strains_moving
from .settings import SMEARING, TRUNCATION_OF_A_SHEET, ProgramSettings, verdicts

_NOT_GROUND_STATE = ("optdriver", "rfphon", "rfelfd", "rfstrs", "rfddk", "rfmagn", "rfuser", "rf2_dkdk", "rf2_dkde")
_OUR_DRIVERS = (0, 1, 10)  # ground state, response and long wave
_HYBRIDS = {40, 41, 42, *range(-499, -400)}

Reader = Callable[[Dataset], dict[str, Any]]


def read(source: StructureText, crystal: Crystal) -> ProgramSettings:
    """From the datasets that compute a ground state, which must agree. Those of a response are judged too."""
    every = read_datasets(source)
    datasets = [dataset for dataset in every if _is_ground_state(dataset)] or every[:1]
    first, moving = datasets[0], list(filter(_moves_atoms, datasets))
    found = ProgramSettings(pseudo_folder=first.string("pp_dirpath"), moves_atoms=bool(moving))
    found.relaxation = partial(_relaxation, (moving or datasets)[-1], crystal)
    names = dict.fromkeys(name for name, _ in first.entries)
    found.unknown = [name[:40] for name in names if name not in verdicts("abinit")]
    names = dict.fromkeys(name for name in names if name in verdicts("abinit") and verdicts("abinit")[name].reason)
    for dataset in [dataset for dataset in every if dataset.integer("optdriver") in _OUR_DRIVERS] or datasets:
        found.judge("abinit", ((name, dataset.words(name)) for name in names))
    for dataset in datasets:
        _judge_choices(dataset, crystal, found)
    if 0 < first.integer("nsym") < len(reduced_rotations(crystal)) or not first.integer("symmorphi", 1):
        found.mesh_rotations, found.symmetry_switch = NO_ROTATION, "nsym" if first.integer("nsym") else "symmorphi"
    readers: dict[str, Reader] = {"ecut": _cutoff, "xc": _functional, "fft_grid": _grid, "spin_orbit": _spin_orbit}
    readers["kmesh"] = partial(_kpoints, crystal=crystal)
    for name, reader in readers.items():
        found.take(name, partial(_common, name, reader, datasets))

    symbols = [symbol_of(number) for number in first.values("znucl", first.integer("ntypat", 1))]
    if "amu" in first:
        masses = zip(symbols, first.values("amu", len(symbols)).tolist(), strict=True)
        found.masses = [(symbol, mass) for symbol, mass in masses if symbol in crystal.species]
    if files := [name.strip() for name in re.split(r"[,\n]", first.string("pseudos")) if name.strip()]:
        if len(files) < len(symbols):
            raise InputError(f"pseudos names {len(files)} files for {len(symbols)} types of atom")
        found.pseudos = [pair for pair in zip(symbols, files, strict=False) if pair[0] in crystal.species]
    return found


def _is_ground_state(dataset: Dataset) -> bool:
    return dataset.integer("iscf") >= 0 and not any(map(dataset.integer, _NOT_GROUND_STATE))


def _common(name: str, reader: Reader, datasets: list[Dataset]) -> dict[str, Any]:
    first = reader(datasets[0])
    if any(reader(dataset) != first for dataset in datasets[1:]):
        raise InputError(f"its datasets differ in their {name.replace('_', ' ')}")
    return first


def _judge_choices(dataset: Dataset, crystal: Crystal, found: ProgramSettings) -> None:
    """The variables whose verdict depends on their value."""
    option, occupations = dataset.integer("occopt", 1), dataset.listed("occ")
    is_partial = not set(occupations) <= {0, 2 / (dataset.integer("nspinor") or 1)}
    if (option in (0, 2) and is_partial) or (option == 0 and occupations != sorted(occupations, reverse=True)):
        found.lacking.append("chosen occupations (occ)")
    if option > 2:
        found.ignored.append(SMEARING)
    if "pawecutdg" in dataset and "pseudos" not in dataset:  # else the files themselves tell
        found.lacking.append("PAW datasets (pawecutdg)")
    if (truncation := dataset.integer("icutcoul", 3)) == 2 and Vacuum.of(crystal).sheet:
        found.ignored.append(TRUNCATION_OF_A_SHEET)
    elif truncation in (0, 1, 2, 4, 5):  # the others act on exchange alone
        found.lacking.append("a truncated Coulomb interaction (icutcoul)")


def _moves_atoms(dataset: Dataset) -> bool:
    named = {word.strip('"').lower() for name in ("geoopt", "moldyn") for word in dataset.words(name)}
    return bool(dataset.integer("ionmov") or dataset.integer("optcell") or named - {"none"})


def _relaxation(dataset: Dataset, crystal: Crystal) -> Relaxation:
    if dataset.integer("nconeq"):
        raise InputError("it constrains its atoms (nconeq), which --relax cannot")
    option = dataset.integer("optcell", 0 if _moves_atoms(dataset) else 2)
    strains = [ANY_STRAIN[:0], np.eye(3)[None], ANY_STRAIN, keeping_size(ANY_STRAIN, np.eye(3))]
    strains += [strains_moving(crystal.lattice, vectors[:, None]) for vectors in (*np.eye(3), *(1 - np.eye(3)))]
    if not 0 <= option < len(strains):
        raise InputError(f"optcell {option} is unknown")
    stress = dataset.values("strtarget", 6, [0] * 6)[[[0, 5, 4], [5, 1, 3], [4, 3, 2]]] * ATOMIC_UNIT_IN["GPa"]
    held = []
    for axes, directions in {"": np.eye(3), **dict(zip("xyz", crystal.reciprocal[:, None], strict=True))}.items():
        if count := dataset.integer(f"natfix{axes}"):
            atoms = dataset.integers(f"iatfix{axes}", count) - 1
            if not set(atoms) <= set(range(len(crystal))):
                raise InputError(f"iatfix{axes} names an atom that it does not have")
            held += [(atom, direction) for atom in atoms for direction in directions]
    return Relaxation(strains[option], f"optcell {option}", stress, "strtarget", held, "iatfix")


def _spin_orbit(dataset: Dataset) -> dict[str, Any]:
    if dataset.integer("nspinor", 1) != 2:
        return {"spin_orbit": False}
    count = dataset.integer("ntypat", 1)
    kinds = set(dataset.integers("so_psp", count, [1] * count).tolist())
    if not (kinds == {0} or kinds <= {1, 2}):
        raise InputError("its spin-orbit coupling acts on some atoms only, or in another form (so_psp)")
    return {"spin_orbit": kinds != {0}}


def _cutoff(dataset: Dataset) -> dict[str, Any]:
    return {"ecut": float(dataset.values("ecut", 1, units=ENERGIES)[0])} if "ecut" in dataset else {}


def _grid(dataset: Dataset) -> dict[str, Any]:
    grid = tuple(dataset.integers("ngfft", 3, [0] * 3).tolist())
    return {"fft_grid": grid} if all(grid) else {}


def _functional(dataset: Dataset) -> dict[str, Any]:
    if "ixc" not in dataset:
        return {}
    if xc := functional_of_ixc(code := dataset.integer("ixc")):
        return {"xc": xc}
    raise InputError(f"this engine lacks its {'hybrid ' * (code in _HYBRIDS)}functional (ixc {code})")


def _kpoints(dataset: Dataset, crystal: Crystal) -> dict[str, Any]:
    if (option := dataset.integer("kptopt", 1)) < 0:
        raise InputError(f"its k-points are no mesh (kptopt {option})")
    if dataset.integer("nqpt") and (any(dataset.listed("qpt")) or dataset.integer("iqpt")):
        raise InputError("its k-points are moved by a wavevector (nqpt)")
    if option == 0:
        count = dataset.integer("nkpt", 1)
        points = dataset.values("kpt", 3 * count, [0] * 3 if count == 1 else None).reshape(count, 3)
        scale = dataset.values("kptnrm", 1, [1])[0] or 1
        return mesh_of_list(points / scale, dataset.values("wtk", count, [1] * count), reduced_rotations(crystal))
    given = [name for name in ("ngkpt", "kptrlatt") if any(dataset.listed(name))]
    if len(given) > 1:
        raise InputError("it gives its k-points twice: by ngkpt and by kptrlatt")
    if not given:
        if "kptrlen" in dataset:
            raise InputError("it leaves its k-points to ABINIT's own search (kptrlen)")
        return {}
    count = dataset.integer("nshiftk", 1)
    shifts = dataset.values("shiftk", 3 * count, [0.5] * 3 if count == 1 else None).reshape(count, 3)
    if given == ["ngkpt"]:
        return mesh_of_lattice(np.diag(dataset.integers("ngkpt", 3)), shifts)
    return mesh_of_lattice(dataset.integers("kptrlatt", 9).reshape(3, 3), shifts)
