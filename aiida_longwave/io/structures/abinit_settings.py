"""The cutoff, k-points, functional, masses and pseudopotentials in an ABINIT input file."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ...engine.errors import InputError
from ...engine.pseudo.elements import symbol_of
from ...engine.pseudo.functionals import functional_of_ixc
from ...engine.system.crystal import Crystal
from .abinit import ENERGIES, Dataset, read_datasets
from .kpoint_lists import mesh_of_lattice, mesh_of_list
from .notation import StructureText
from .program_settings import ProgramSettings

_LACKING = {
    "usepawu": "a Hubbard U",
    "usedmft": "dynamical mean-field theory",
    "useexexch": "local exact exchange",
    "vdw_xc": "a dispersion correction",
    "efield": "an electric field",
    "dfield": "an electric field",
    "red_efield": "an electric field",
    "red_efieldbar": "an electric field",
    "red_dfield": "an electric field",
    "zeemanfield": "a magnetic field",
    "nucdipmom": "nuclear magnetic moments",
    "vprtrb": "an external potential",
    "jellslab": "a jellium slab",
    "positron": "a positron",
    "icoulomb": "a truncated Coulomb interaction",
    "usewvl": "a wavelet basis",
    "nzchempot": "a chemical potential",
    "constraint_kind": "a constrained density",
    "magconon": "a constrained magnetization",
    "nqfd": "excited carriers",
}
_NOT_GROUND_STATE = ("optdriver", "rfphon", "rfelfd", "rfstrs", "rfddk", "rfmagn", "rfuser", "rf2_dkdk", "rf2_dkde")
_HYBRIDS = {40, 41, 42, *range(-499, -400)}

Reader = Callable[[Dataset], dict[str, Any]]


def read(source: StructureText, crystal: Crystal) -> ProgramSettings:
    """From the datasets that compute a ground state, which must agree."""
    every = read_datasets(source)
    datasets = [dataset for dataset in every if _is_ground_state(dataset)] or every[:1]
    first = datasets[0]
    found = ProgramSettings(pseudo_folder=first.string("pp_dirpath"))
    found.lacking = list(dict.fromkeys(what for dataset in datasets for what in _lacking(dataset)))
    found.ignored = list(dict.fromkeys(what for dataset in datasets for what in _ignored(dataset)))
    found.spin_orbit = any(map(_has_spin_orbit, datasets))
    readers: dict[str, Reader] = {"ecut": _cutoff, "xc": _functional, "fft_grid": _grid}
    readers["kmesh"] = partial(_kpoints, crystal=crystal)
    for name, reader in readers.items():
        found.take(name, partial(_common, name, reader, datasets))

    symbols = [symbol_of(number) for number in first.values("znucl", first.integer("ntypat", 1))]
    if "amu" in first:
        masses = zip(symbols, first.values("amu", len(symbols)).tolist(), strict=True)
        found.masses = [(symbol, mass) for symbol, mass in masses if symbol in crystal.species]
    if names := [name.strip() for name in re.split(r"[,\n]", first.string("pseudos")) if name.strip()]:
        if len(names) < len(symbols):
            raise InputError(f"pseudos names {len(names)} files for {len(symbols)} types of atom")
        found.pseudos = [pair for pair in zip(symbols, names, strict=False) if pair[0] in crystal.species]
    return found


def _is_ground_state(dataset: Dataset) -> bool:
    return dataset.integer("iscf") >= 0 and not any(map(dataset.integer, _NOT_GROUND_STATE))


def _common(name: str, reader: Reader, datasets: list[Dataset]) -> dict[str, Any]:
    first = reader(datasets[0])
    if any(reader(dataset) != first for dataset in datasets[1:]):
        raise InputError(f"its datasets differ in their {name.replace('_', ' ')}")
    return first


def _lacking(dataset: Dataset) -> list[str]:
    lacking = [f"{what} ({name})" for name, what in _LACKING.items() if any(dataset.listed(name))]
    if dataset.integer("occopt", 1) in (0, 2) and not set(dataset.listed("occ")) <= {
        0,
        2 / dataset.integer("nspinor", 1),
    }:
        lacking.append("chosen occupations (occ)")
    if "pawecutdg" in dataset and "pseudos" not in dataset:  # else the files themselves tell
        lacking.append("PAW datasets (pawecutdg)")
    if dataset.listed("effmass_free") not in ([], [1]):
        lacking.append("another mass of the electron (effmass_free)")
    return lacking


def _ignored(dataset: Dataset) -> list[str]:
    ignored = {
        "ecutsm, since the cutoff is always sharp": any(dataset.listed("ecutsm")),
        "the smearing, since only insulators are computed": dataset.integer("occopt", 1) > 2,
        "the relaxation, for which there is --relax": dataset.integer("ionmov") or dataset.integer("optcell"),
    }
    return [what for what, is_given in ignored.items() if is_given]


def _has_spin_orbit(dataset: Dataset) -> bool:
    return dataset.integer("nspinor", 1) == 2 and any(dataset.listed("so_psp") or [1])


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
    if option == 0:
        count = dataset.integer("nkpt", 1)
        points = dataset.values("kpt", 3 * count, [0] * 3 if count == 1 else None).reshape(count, 3)
        scale = dataset.values("kptnrm", 1, [1])[0] or 1
        return mesh_of_list(points / scale, dataset.values("wtk", count, [1] * count), crystal)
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
