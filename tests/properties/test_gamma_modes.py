"""Mulliken's symbols and the selection rules, against the character tables and well-known crystals."""

from collections import Counter

import numpy as np
import pytest
from ase.spacegroup import crystal as from_sites
from scipy.spatial.transform import Rotation

from aiida_longwave.engine.system.crystal import Crystal
from aiida_longwave.engine.system.symmetry import SpaceGroup
from aiida_longwave.properties.phonons.gamma_modes import gamma_modes

# A space group of each class: its symbols, with i where infrared active and r where Raman active.
TABLES = {
    1: "A:ir",
    2: "Ag:r Au:i",
    3: "A:ir B:ir",
    6: "A':ir A'':ir",
    10: "Ag:r Bg:r Au:i Bu:i",
    16: "A:r B1:ir B2:ir B3:ir",
    25: "A1:ir A2:r B1:ir B2:ir",
    47: "Ag:r B1g:r B2g:r B3g:r Au: B1u:i B2u:i B3u:i",
    75: "A:ir B:r E:ir",
    81: "A:r B:ir E:ir",
    83: "Ag:r Bg:r Eg:r Au:i Bu: Eu:i",
    89: "A1:r A2:i B1:r B2:r E:ir",
    99: "A1:ir A2: B1:r B2:r E:ir",
    111: "A1:r A2: B1:r B2:ir E:ir",
    115: "A1:r A2: B1:r B2:ir E:ir",
    123: "A1g:r A2g: B1g:r B2g:r Eg:r A1u: A2u:i B1u: B2u: Eu:i",
    143: "A:ir E:ir",
    147: "Ag:r Eg:r Au:i Eu:i",
    149: "A1:r A2:i E:ir",
    156: "A1:ir A2: E:ir",
    162: "A1g:r A2g: Eg:r A1u: A2u:i Eu:i",
    168: "A:ir B: E1:ir E2:r",
    174: "A':r A'':i E':ir E'':r",
    175: "Ag:r Bg: E1g:r E2g:r Au:i Bu: E1u:i E2u:",
    177: "A1:r A2:i B1: B2: E1:ir E2:r",
    183: "A1:ir A2: B1: B2: E1:ir E2:r",
    187: "A1':r A2': E':ir A1'': A2'':i E'':r",
    191: "A1g:r A2g: B1g: B2g: E1g:r E2g:r A1u: A2u:i B1u: B2u: E1u:i E2u:",
    195: "A:r E:r T:ir",
    200: "Ag:r Eg:r Tg:r Au: Eu: Tu:i",
    207: "A1:r A2: E:r T1:i T2:r",
    215: "A1:r A2: E:r T1: T2:ir",
    221: "A1g:r A2g: Eg:r T1g: T2g:r A1u: A2u: Eu: T1u:i T2u:",
}
SPARSE = (75, 81, 83, 99, 143, 147, 156, 168, 174, 175, 183)  # one orbit of these has a higher symmetry
KNOWN = {
    "wurtzite": (186, {"Al": (1 / 3, 2 / 3, 0), "N": (1 / 3, 2 / 3, 0.38)}, "A1 B1 B1 E1 E2 E2"),
    "rutile": (136, {"Ti": (0, 0, 0), "O": (0.3, 0.3, 0)}, "A1g A2g A2u B1g B1u B1u B2g Eg Eu Eu Eu"),
    "perovskite": (221, {"Sr": (0, 0, 0), "Ti": (0.5, 0.5, 0.5), "O": (0.5, 0.5, 0)}, "T1u T1u T1u T2u"),
    "diamond": (227, {"Si": (0, 0, 0)}, "T2g"),
    "tin sulfide": (62, {"Sn": (0.12, 0.25, 0.1), "S": (0.85, 0.25, 0.48)}, "Ag " * 4 + "B2g " * 4 + "B1u B3u " * 3
                    + "B1g B3g Au " * 2 + "B2u"),
    "sodium nitrite": (44, {"Na": (0, 0, 0.59), "N": (0, 0, 0.12), "O": (0, 0.2, 0)}, "A1 A1 A1 A2 B1 B1 B2 B2 B2"),
    "argon": (225, {"Ar": (0, 0, 0)}, ""),
}  # fmt: skip


def modes_of(number, sites, primitive=True):
    """Of a crystal that is turned and shifted at random, with any force constants that have its symmetry."""
    lengths = (9, 10, 11) if number < 75 else (9, 9, 11) if number < 195 else (9, 9, 9)
    angles = (80, 95, 100) if number < 3 else (90, 100, 90) if number < 16 else (90, 90, 90 + 30 * (142 < number < 195))
    atoms = from_sites(
        list(sites), list(sites.values()), spacegroup=number, cellpar=lengths + angles, primitive_cell=primitive
    )
    lattice = atoms.cell.array @ Rotation.random(rng=number).as_matrix()
    crystal = Crystal(lattice, atoms.get_chemical_symbols(), atoms.get_scaled_positions() + 0.123)
    random, group = np.random.default_rng(number), SpaceGroup.of(crystal)
    assert group.number == number
    constants = group.symmetrize(random.normal(size=(len(atoms), 3) * 2), "axax")
    charges = group.symmetrize(random.normal(size=(len(atoms), 3, 3)), "axx")
    return gamma_modes(crystal, constants + constants.transpose(2, 3, 0, 1), charges, atoms.get_masses())[1], len(atoms)


@pytest.mark.parametrize("number", TABLES)
def test_every_point_group_has_its_symbols_and_selection_rules(number):
    sites = {"Si": (0.07, 0.19, 0.33), "O": (0.41, 0.27, 0.11), "N": (0.2, 0.6, 0.55)}
    modes, atoms = modes_of(number, dict(list(sites.items())[: 3 if number < 47 else 2 if number in SPARSE else 1]))
    assert {f"{m.symbol}:{'i' * m.infrared}{'r' * m.raman}" for m in modes} == set(TABLES[number].split())
    assert sum(mode.degeneracy for mode in modes) == 3 * atoms - 3
    assert all((mode.infrared_strength > 0) == mode.infrared for mode in modes)


@pytest.mark.parametrize(("name", "primitive"), [*((name, True) for name in KNOWN), ("sodium nitrite", False)])
def test_known_crystals_have_their_modes_in_any_cell(name, primitive):
    number, sites, expected = KNOWN[name]
    assert Counter(mode.symbol for mode in modes_of(number, sites, primitive)[0]) == Counter(expected.split())
