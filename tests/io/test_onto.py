"""A result exported onto another cell of its crystal is what a run on that cell gives."""

import csv
from pathlib import Path

import numpy as np
import pytest
from ase.build import make_supercell
from scipy.spatial.transform import Rotation

from aiida_longwave import InputError, compute, load
from aiida_longwave.engine.system.crystal import Crystal
from aiida_longwave.io.exports.placed import PlacedResult
from aiida_longwave.io.result_file import result_crystal, result_values
from aiida_longwave.io.structures import to_atoms
from aiida_longwave.io.turning import turned

ATLAS = Path(__file__).parents[2] / "atlas" / "results"
HEXAGONAL = np.array([[1, 0, 0], [-0.5, 0.75**0.5, 0], [0, 0, 1]])
POLAR = Crystal(5.15 * (1 - np.eye(3)), ("Al", "P"), [[0, 0, 0], [0.26] * 3])
CHIRAL = Crystal(HEXAGONAL * [8.25, 8.25, 9.36], ("Se",) * 3, [[0.22, 0, 1 / 3], [0, 0.22, 2 / 3], [0.78, 0.78, 0]])
SHEARED = [[1, 1, 0], [0, 1, 0], [0, 0, 1]]


def run(crystal, kmesh=(2, 2, 2), ecut=3.0, **choices):
    settings = {"scf_tolerance": 1e-5, "response_tolerance": 1e-4}
    return compute(crystal, provenance=False, threads=1, ecut=ecut, kmesh=kmesh, settings=settings, **choices)


def users_cell(crystal, seed, multiples=SHEARED, invert=False):
    """Another cell of the crystal, turned, from another origin, and with its atoms shuffled."""
    rng, atoms = np.random.default_rng(seed), to_atoms(crystal)
    atoms = make_supercell(atoms, multiples)
    atoms = atoms[rng.permutation(len(atoms))]
    lattice = multiples @ crystal.lattice @ Rotation.random(rng=rng).as_matrix() * (-1 if invert else 1)
    return Crystal(lattice, atoms.get_chemical_symbols(), (atoms.get_scaled_positions() + rng.random(3)) % 1)


def placed_on(result, crystal):
    return PlacedResult(result, crystal, "input_structure", "", neutral=False)


def assert_same(found, expected, names, tolerance):
    for name in names:
        assert abs(expected[name]).max() > 1e-5, name
        assert found[name] == pytest.approx(expected[name], abs=tolerance * abs(expected[name]).max()), name


@pytest.fixture(scope="module")
def polar():
    return run(POLAR, fft_grid=(18, 18, 18))


def test_the_opposite_domain_of_a_polar_crystal(polar):
    theirs = users_cell(POLAR, 1, np.eye(3, dtype=int)[[1, 0, 2]], invert=True)
    placed, direct = placed_on(polar, theirs), result_values(run(theirs, fft_grid=(18, 18, 18)))
    assert placed.values.keys() == direct.keys()
    assert_same(placed.values, direct, [name for name in direct if abs(direct[name]).max() > 1e-5], 5e-3)
    assert len(placed.notes) == 1 and "inverted" not in placed.notes[0]  # a mirror of the crystal makes it a rotation


def test_a_supercell_from_the_command_line(polar, cli, tmp_path):
    theirs = users_cell(POLAR, 2, np.diag([2, 1, 1]))
    to_atoms(theirs).write(tmp_path / "POSCAR")
    polar.save(tmp_path / "result.json.gz")
    done = cli(*["export", "result.json.gz", "--format", "epw", "--output", "mapped", "--onto", "POSCAR"], cwd=tmp_path)
    assert done.returncode == 0 and "turned by" in done.stderr and "Warning: its" not in done.stderr, done.stderr
    run(theirs, (1, 2, 2), fft_grid=(36, 18, 18), properties=["quadrupoles"]).export("epw", tmp_path / "direct")
    mapped, direct = (np.loadtxt(tmp_path / name, skiprows=1) for name in ("mapped", "direct"))
    assert mapped == pytest.approx(direct, abs=2e-3 * abs(direct).max())


def test_the_other_enantiomorph():
    names = ["quadrupoles", "born_charges", "rotatory_power", "force_constants"]
    ours, theirs = run(CHIRAL, (2, 2, 1), properties=names), users_cell(CHIRAL, 3, invert=True)
    placed, direct = placed_on(ours, theirs), run(theirs, (2, 2, 1), properties=names)
    assert_same(placed.values, result_values(direct), names, 5e-3)
    assert np.trace(direct.rotatory_power) == pytest.approx(-np.trace(ours.rotatory_power), rel=5e-3)
    assert "other enantiomorph" in placed.notes[1]
    assert len(placed_on(ours, users_cell(CHIRAL, 3)).notes) == 1


def test_a_sheet_in_another_vacuum(tmp_path):
    def buckled(height):
        lattice = np.array([[6.2, 0, 0], [-2.8, 5.5, 0], [0, 0, height]])
        return Crystal(
            lattice, ("P", "P"), np.array([[0.15, 1.75, 1.17], [-0.15, -1.75, -1.17]]) @ np.linalg.inv(lattice)
        )

    theirs, choices = users_cell(buckled(26), 4), {"ecut": 12.0, "properties": ["quadrupoles", "born_charges"]}
    ours, direct = run(buckled(20), (2, 2, 1), **choices), run(theirs, (2, 2, 1), **choices)
    names = ["quadrupoles_2d", "born_charges_2d", "quadrupoles", "born_charges", "dielectric"]
    assert np.trace(ours.dielectric) > 1.15 * np.trace(direct.dielectric)
    assert_same(placed_on(ours, theirs).values, result_values(direct), names, 0.02)
    with pytest.raises(InputError, match="depends on the vacuum"):
        ours.export("ddb", tmp_path / "DDB", onto=theirs)


def test_a_turned_result_is_that_of_the_turned_crystal(polar):
    rotation = -Rotation.random(rng=5).as_matrix()
    new = turned(polar, rotation, [1, 0], (1.0, 2.0, 3.0))
    crystal = result_crystal(new)
    assert crystal.positions == pytest.approx(POLAR.positions[::-1] @ rotation.T + [1, 2, 3])
    assert new["atom_map"] == [1, 0] and crystal.symbols == ("P", "Al")
    assert_same(result_values(new), placed_on(polar, crystal).values, ["quadrupoles", "force_constant_moment"], 1e-8)
    edge = new["diagnostics"]["band_edges"]["conduction"]
    assert any(edge["k"]) and edge["k"] == pytest.approx(edge["k_reduced"] @ crystal.reciprocal)


def test_the_usual_zincblende_gets_the_usual_sign(tmp_path):
    from pymatgen.core import Lattice, Structure

    theirs = Structure.from_spacegroup("F-43m", Lattice.cubic(5.55), ["Ga", "P"], [[0, 0, 0], [0.25] * 3])
    inverted = load(turned(load(ATLAS / "mp-2490.json.gz"), -np.eye(3)))
    notes = inverted.export("csv", tmp_path / "GaP.csv", onto=theirs)
    with (tmp_path / "GaP.csv").open() as file:
        rows = {(row["name"], row["indices"]): row for row in csv.DictReader(file)}
    assert [indices for name, indices in rows if name == "quadrupoles"] == ["1 x y z", "5 x y z"]
    assert float(rows["quadrupoles", "1 x y z"]["value"]) == pytest.approx(13.48, abs=0.01)
    assert "differs from the result's by 2.0%" in notes[1]


@pytest.mark.parametrize(
    ("ours", "theirs", "message"),
    [
        ("mp-2490", "mp-1550", "the structure is AlP, and the result is of GaP"),
        ("mp-661", "mp-1700", "another form of AlN"),  # wurtzite and zincblende
        ("mp-1330", "mp-1700", "another form of AlN"),  # rock salt, on the same lattice
    ],
)
def test_another_crystal_is_refused(ours, theirs, message):
    with pytest.raises(InputError, match=message):
        placed_on(load(ATLAS / f"{ours}.json.gz"), result_crystal(load(ATLAS / f"{theirs}.json.gz")))


def test_a_small_distortion_is_another_phase_and_noise_is_not():
    result = load(ATLAS / "mp-5020.json.gz")  # rhombohedral BaTiO3
    own = result_crystal(result)
    with pytest.raises(InputError, match="another form"):
        placed_on(result, Crystal(own.lattice, own.symbols, np.rint(2 * own.reduced_positions) / 2))
    theirs = users_cell(own, 6, np.diag([2, 1, 1]))
    noise = np.random.default_rng(0).uniform(-4e-4, 4e-4, (10, 3))
    noisy = placed_on(result, Crystal(theirs.lattice, theirs.symbols, theirs.reduced_positions + noise))
    assert_same(noisy.values, placed_on(result, theirs).values, ["quadrupoles"], 1e-6)
    middle = (own.reduced_positions + np.rint(2 * own.reduced_positions) / 2) / 2
    assert "Warning: its atoms lie up to" in placed_on(result, Crystal(own.lattice, own.symbols, middle)).notes[1]


@pytest.fixture(scope="module")
def inverted_phosphide():
    crystal = Crystal(5.15 * (1 - np.eye(3)), ("P", "Al"), [[0, 0, 0], [0.25] * 3])
    shifts = [(0.5, 0.5, 0.5), (0.5, 0, 0), (0, 0.5, 0), (0, 0, 0.5)]
    return run(crystal, ecut=5.0, kshifts=shifts, xc="lda-pw92", properties=["quadrupoles"])


THEIR_DDB = """
 **** DERIVATIVE DATABASE ****
+DDB, Version number{:10}

     natom         2
     acell  0.10300000000000D+02  0.10300000000000D+02  0.10300000000000D+02
     rprim  0.00000000000000D+00  0.50000000000000D+00  0.50000000000000D+00
            0.50000000000000D+00  0.00000000000000D+00  0.50000000000000D+00
            0.50000000000000D+00  0.50000000000000D+00  0.00000000000000D+00
     typat         1    2
      xred  0.00000000000000D+00  0.00000000000000D+00  0.00000000000000D+00
            0.25000000000000D+00  0.25000000000000D+00  0.25000000000000D+00
     znucl  0.13000000000000D+02  0.15000000000000D+02
 **** Database of total energy derivatives ****
 Number of data blocks=    1

 2nd derivatives (non-stat.)  - # elements :       1
 qpt  0.00000000E+00  0.00000000E+00  0.00000000E+00   1.0
   1   1   1   1  0.54948518828528D+01  0.00000000000000D+00
"""


@pytest.mark.parametrize(("version", "element"), [(100401, 25.91007), (20230401, -51.82014)])
def test_our_block_joins_their_ddb_with_its_factors(inverted_phosphide, tmp_path, version, element):
    """The elements are those that ABINIT 9.6.2 and 10.0.3 write for this crystal at these settings."""
    path, theirs = tmp_path / "DDB", THEIR_DDB.format(version)
    path.write_text(theirs)
    inverted_phosphide.export("ddb", path, onto=path)
    once = path.read_text()
    assert once.startswith(theirs.replace("blocks=    1", "blocks=    2"))
    (line,) = (line for line in once.splitlines() if line.split()[:6] == ["1", "4", "1", "1", "1", "10"])
    assert float(line.split()[7].replace("D", "E")) == pytest.approx(element, rel=1e-3)
    assert "whose place ours takes" in inverted_phosphide.export("ddb", path, onto=path)[1]
    assert path.read_text() == once
    path.write_text(once[:-300])
    with pytest.raises(InputError, match="truncated"):
        inverted_phosphide.export("ddb", path, onto=path)
