"""Formulas and standard axes do not depend on how a file happens to describe its crystal."""

from pathlib import Path

import numpy as np
import pytest
from ase.spacegroup import crystal as from_space_group
from scipy.spatial.transform import Rotation

from aiida_longwave.engine.system.crystal import Crystal
from aiida_longwave.io.result_file import read_result, result_crystal, result_values
from aiida_longwave.io.turning import in_standard_axes, turned
from aiida_longwave.properties.formulas import formula, usual_formula
from aiida_longwave.properties.orientation import standard_axes, standard_lattice

ATLAS = Path(__file__).parents[2] / "atlas" / "results"
FORMULAS = (
    "PbTe SrTiO3 NH3 SiC GaAs LiH NaOH Mg(OH)2 H2O PbTiO3 BiFeO3 LiNbO3 CsPbI3 KH2PO4 CaCO3 Al2O3 MoS2 CsAu Mg2Si "
    "LiMgAs NaHS CuGaS2 ZnGeP2 LiBH4 NH4Cl XeF2 BN Si"
)


@pytest.mark.parametrize("text", FORMULAS.split())
def test_formulas_are_the_chemists(text):
    from ase.formula import Formula

    symbols = list(Formula(text)) * 2
    assert formula(sorted(symbols)) == formula(sorted(symbols, reverse=True)) == text
    assert usual_formula(text) == usual_formula(Formula.from_list(symbols).format("hill")) == text


@pytest.mark.parametrize("text", ["", "pbte", "Xx2", "Pb Te", "Pb0Te", "Mg(OH", "Si" + "9" * 5000])
def test_what_is_no_formula(text):
    assert usual_formula(text) is None


def described_anew(crystal, rng, invert):
    """Turned, in another basis, from another origin and in another order."""
    rotation = Rotation.random(rng=rng).as_matrix() * (-1 if invert else 1)
    basis = (np.eye(3) + np.triu(rng.integers(-1, 2, (3, 3)), 1))[rng.permutation(3)]
    lattice, order = basis @ crystal.lattice @ rotation.T, rng.permutation(len(crystal))
    positions = crystal.positions[order] @ rotation.T @ np.linalg.inv(lattice) + rng.random(3)
    return Crystal(lattice, [crystal.symbols[atom] for atom in order], positions)


def fingerprint(crystal):
    """Moments of the bonds in the standard axes, which change with any choice that matters."""
    short, axes = crystal.with_short_lattice(), standard_axes(crystal)
    cells, symbols = np.indices((7, 7, 7)).reshape(3, -1).T - 3, np.array(short.symbols)
    offsets = (short.reduced_positions - short.reduced_positions[:, None])[symbols[:, None] < symbols]
    bonds = ((offsets - np.rint(offsets))[:, None] + cells).reshape(-1, 3) @ short.lattice @ axes.T
    bonds = np.column_stack([bonds, np.ones(len(bonds))])[(bonds**2).sum(axis=1) < 150]
    pairs = (bonds[:, :, None] * bonds[:, None]).reshape(-1, 16)
    return pairs.T * np.exp(-(bonds[:, :3] ** 2).sum(axis=1) / 5) @ pairs


@pytest.mark.parametrize("number", [1, 2, 5, 9, 14, 19, 43, 80, 82, 148, 152, 161, 174])
def test_the_standard_axes_belong_to_the_crystal(number):
    rng = np.random.default_rng(number)
    shapes = {2: (8, 9, 11, 81, 98, 104), 15: (8, 9, 11, 90, 103, 90), 74: (8, 9, 11, 90, 90, 90)}
    shapes |= {142: (9, 9, 11, 90, 90, 90), 194: (9, 9, 11, 90, 90, 120)}
    shape = next(shape for last, shape in shapes.items() if number <= last)
    atoms = from_space_group("MgSiO", rng.random((3, 3)), spacegroup=number, cellpar=shape, primitive_cell=True)
    crystal = Crystal(atoms.cell.array, atoms.get_chemical_symbols(), atoms.get_scaled_positions())
    chiral = number in (1, 5, 19, 80, 152)
    expected = fingerprint(crystal)
    for invert in (False, False, not chiral):
        other = described_anew(crystal, rng, invert)
        assert np.linalg.det(standard_axes(other)) == pytest.approx(1)
        assert fingerprint(other) == pytest.approx(expected, abs=1e-4)


def test_a_sheet_has_its_normal_along_z_whatever_its_vacuum():
    rng, prints = np.random.default_rng(0), []
    for height in (20, 20, 31):
        positions = np.array([[0, 0, 0], [3, 3.5, 0.4], [0, 4.4, 0], [3, -0.1, 2.4]])
        lattice = np.diag([6, 8, height])
        sheet = Crystal(lattice, ["Ge", "Ge", "S", "S"], positions @ np.linalg.inv(lattice))
        other = described_anew(sheet, rng, invert=height > 20)
        assert np.linalg.norm(standard_lattice(other), axis=1) == pytest.approx([6, 8, height])
        prints.append(fingerprint(other))
    assert prints[1] == pytest.approx(prints[0], abs=1e-5)
    assert prints[2] == pytest.approx(prints[0], abs=1e-5)


@pytest.mark.parametrize("inversion", [1, -1])
def test_zincblende_and_wurtzite_have_their_customary_signs(inversion):
    """Gallium at 0 and phosphorus at (¼, ¼, ¼); and the bond from aluminium to nitrogen along +z."""
    rotation = inversion * Rotation.random(rng=1).as_matrix()
    phosphide, nitride = (
        in_standard_axes(turned(read_result(ATLAS / f"{name}.json.gz"), rotation, order, (1, 2, 3)))
        for name, order in (("mp-2490", [1, 0]), ("mp-661", [2, 0, 3, 1]))
    )
    gallium = phosphide["structure"]["symbols"].index("Ga")
    assert result_values(phosphide)["quadrupoles"][gallium, 0, 1, 2] == pytest.approx(13.48, abs=0.01)
    assert result_values(nitride)["piezoelectric_relaxed"][2, 2, 2] == pytest.approx(1.66, abs=0.01)
    assert abs(result_crystal(nitride).lattice[2]) == pytest.approx([0, 0, 9.4166], abs=1e-4)
