"""Each format, as people write and save it."""

import subprocess
import sys
from pathlib import Path

import ase.io
import numpy as np
import pytest

from aiida_longwave.engine.errors import InputError, OverlappingAtoms
from aiida_longwave.io.structures import from_atoms, prepare_structure, read_structure, to_atoms
from aiida_longwave.io.structures.labels import element_of
from aiida_longwave.io.structures.notation import ANGSTROM
from aiida_longwave.io.structures.preparation import space_group_number
from aiida_longwave.io.structures.reading import LARGEST_FILE

STRUCTURES = Path(__file__).parents[2] / "structures"

# One crystal in every format, with its elements interleaved.
LATTICE = np.diag([4.0, 5.0, 8.0]) * ANGSTROM
SYMBOLS = ("Al", "P", "Al")
POSITIONS = [[0, 0, 0], [0.25, 0.2, 0.125], [0.5, 0.6, 1.25]]
VECTORS = "4.0 0 0\n0 5.0 0\n0 0 8.0\n"
REDUCED = "0 0 0\n0.25 0.2 0.125\n0.5 0.6 1.25\n"
CARTESIAN = "0 0 0\n1.0 1.0 1.0\n2.0 3.0 10.0\n"


def labelled(rows, labels=SYMBOLS, end=""):
    return "".join(f"{label} {row}{end}\n" for label, row in zip(labels, rows.splitlines(), strict=True))


def cif(cell="4.00(1) 5.0 8.0 90 90 90", symmetry="", sites=None):
    tags = ("length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma")
    text = "# Café\ndata_x\n" + "".join(f"_cell_{tag} {value}\n" for tag, value in zip(tags, cell.split(), strict=True))
    columns = "".join(f"_atom_site_{tag}\n" for tag in ("label", "fract_x", "fract_y", "fract_z", "occupancy"))
    sites = sites or labelled(REDUCED.replace("0.6", "0.600(2)"), ("Al3+", "P3-", "AL2"), " 1.0")
    return f"{text}{symmetry}\nloop_\n{columns}{sites}"


def cubic(name, sites):
    return cif("5.431 5.431 5.431 90 90 90", f"_symmetry_space_group_name_H-M '{name}'", sites)


def pw(system, cards):
    return f"&control outdir='./tmp/' /\n&SYSTEM ! Café\n nat = 3, ntyp=2\n {system}\n/\n{cards}K_POINTS gamma\n"


POSCAR = f"Café\n1.0\n{VECTORS}Al P Al\n1 1 1\nDirect\n{REDUCED}"
XYZ = f'3\nLattice="4.0 0 0 0 5.0 0 0 0 8.0" Properties=species:S:1:pos:R:3 name=Café\n{labelled(CARTESIAN)}'
CRYSTAL_CARD = f"ATOMIC_POSITIONS {{crystal}}\n{labelled(REDUCED)}"
PW = pw("ibrav=0", f"CELL_PARAMETERS angstrom\n{VECTORS}{CRYSTAL_CARD}")
ABINIT = f"# Café\nacell 4.0 5.0 8.0 Angstrom\nnatom 3 ntypat 2 znucl 13 15\ntypat 1 2 1\nxred {REDUCED}"
ROUNDED_WURTZITE = "Al .333 .667 0 1\nN .3333 .6667 .38 1\n"
CLEAN = {"poscar": POSCAR, "cif": cif(), "xyz": XYZ, "pw": PW, "abinit": ABINIT}


def with_column(name, value):
    return XYZ.replace("pos:R:3", f"pos:R:3:{name}:R:1").replace(labelled(CARTESIAN), labelled(CARTESIAN, end=value))


FORMS = {
    **CLEAN,
    "volume": POSCAR.replace(f"1.0\n{VECTORS}", "-160\n2 0 0\n0 2.5 0\n0 0 4\n"),
    "three scales": POSCAR.replace(f"1.0\n{VECTORS}", "4 5 8\n1 0 0\n0 1 0\n0 0 1\n"),
    "scaled cartesian": "\n-160\n8 0 0\n0 10 0\n0 0 16\nAl P Al\n1 1 1\ncart\n0 0 0\n2 2 2\n4 6 20\n",
    "selective": POSCAR.replace("Direct\n" + REDUCED, "Selective dynamics\nD\n" + REDUCED.replace("\n", " T F T\n")),
    "potcar names": POSCAR.replace("Al P Al", "Al_sv_GW P/a1b2c3 PAW_PBE Al 04Jan2001"),
    "names in title": POSCAR.replace("Al P Al\n", "").replace("Café", "Al P Al"),
    "names after positions": f"x\n1\n{VECTORS}1 1 1\nDirect\n0 0 0 Al\n.25 .2 .125 P\n.5 .6 1.25 Al\n",
    "contcar": POSCAR + "\n" + "0.0E+00 0.0E+00 0.0E+00\n" * 3,
    "cif 2 tags": cif().replace("_cell_", "_CELL.").replace("data_x", "data_global\n_journal_year 1990\ndata_x"),
    "zero moments": with_column("initial_magmoms", " 0.0"),
    "xyz numbers": XYZ.replace("species:S", "Z:I").replace("\nAl", "\n13").replace("\nP", "\n15"),
    "pw A": pw("ibrav=8, A=4, B=5, C=8d0", f"ATOMIC_POSITIONS (angstrom)\n{labelled(CARTESIAN, end=' 0 0 1')}"),
    "pw celldm": pw(
        f"ibrav=8 celldm(1)={4 * ANGSTROM}, celldm( 2 )=1.25, CELLDM(3)=2, occupations='fixed'",
        "atomic_positions\nAl1 0 0 0\nP 1/4 1/4 2^-2\nAl_b 0.5 1-1/4 2.5\n",
    ),
    "pw alat": pw("ibrav=0, A=2", f"{CRYSTAL_CARD}CELL_PARAMETERS\n2 0 0\n0 2.5 0\n0 0 4\n"),
    "abinit cartesian": ABINIT.replace(f"xred {REDUCED}", "XCART = 3*0 3*1.0 2 3 10 angstr ecut 5 eV"),
    "abinit rprim": ABINIT.replace("4.0 5.0 8.0 Angstrom", "*0.1 nm scalecart 2 1 1 rprim sqrt(4) 3*0 10/2 3*0 8"),
}


@pytest.fixture
def read(tmp_path):
    def save_and_read(content):
        path = tmp_path / "My Crystal.TXT"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_structure(path)

    return save_and_read


def assert_is_the_crystal(crystal):
    assert crystal.symbols == SYMBOLS
    assert crystal.lattice == pytest.approx(LATTICE, abs=1e-12)
    assert crystal.reduced_positions == pytest.approx(np.array(POSITIONS), abs=1e-12)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_crystal(read, form):
    assert_is_the_crystal(read(FORMS[form]))


@pytest.mark.parametrize("form", CLEAN)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "latin-1"])
def test_however_it_was_saved(read, form, encoding):
    for line_end in ("\r\n", "\r", " \n\n"):
        assert_is_the_crystal(read(("\n" + CLEAN[form]).replace("\n", line_end).encode(encoding)))


@pytest.mark.parametrize("form", ["poscar", "xyz", "pw", "abinit"])
def test_a_truncated_file_is_refused(read, form):
    text = CLEAN[form].removesuffix("K_POINTS gamma\n")
    for length in range(text.rindex(" ")):
        with pytest.raises(InputError, match="My Crystal.TXT"):
            read(text[:length])


@pytest.mark.parametrize("form", ["cif", "vasp", "extxyz", "espresso-in", "abinit-in"])
def test_what_ase_writes(tmp_path, form):
    atoms = ase.Atoms(SYMBOLS, scaled_positions=np.array(POSITIONS) % 1, cell=[4, 5, 8, 80, 95, 110], pbc=True)
    options = {"pseudopotentials": {"Al": "Al.upf", "P": "P.upf"}} if form == "espresso-in" else {}
    ase.io.write(tmp_path / "file", atoms, format=form, **options)
    crystal, expected = read_structure(tmp_path / "file"), from_atoms(atoms, "atoms")
    assert crystal.symbols == SYMBOLS
    assert crystal.lattice == pytest.approx(expected.lattice, abs=1e-6)
    assert crystal.positions == pytest.approx(expected.positions, abs=1e-6)
    assert to_atoms(expected).positions == pytest.approx(atoms.positions)


@pytest.mark.parametrize(
    ("name", "atoms", "group"), [("Si", 8, 227), ("AlP", 8, 216), ("MgO", 8, 225), ("AlN", 4, 186)]
)
def test_the_example_structures(name, atoms, group):
    crystal = read_structure(STRUCTURES / f"{name}.cif")
    assert (len(crystal), space_group_number(crystal)) == (atoms, group)


@pytest.mark.parametrize(
    ("text", "atoms", "group"),
    [
        (cubic("Fd-3m", "Si 0 0 0 1\n"), 8, 227),
        (cubic("F d -3 m", "Si .125 .125 .125 1\n"), 8, 227),
        (cubic("F d -3 m Z", "Si .125 .125 .125 ?\n"), 8, 227),
        (cubic("227", "Si 0 0 0 1\n").replace("_symmetry_space_group_name_H-M", "_space_group_IT_number"), 8, 227),
        (cubic("F -4 2 3", "Al 0 0 0 1\nP .25 .25 .25 1\n").replace("H-M", "Hall"), 8, 216),
        (cif("3.11(1) 3.11 4.98 90 90 120", "_space_group_name_H-M_alt P6_3mc", ROUNDED_WURTZITE), 4, 186),
        (cif("4 4 10 90 90 120", "_space_group_name_H-M_alt 'R 3 m'", "Ge 0 0 0 1\nTe 0 0 .47 1\n"), 6, 160),
        (cif("4 4 4 58 58 58", "_space_group_name_H-M_alt 'R 3 m'", "Ge 0 0 0 1\nTe .47 .47 .47 1\n"), 2, 160),
        (cif("4 5 6 80 85 95", "loop_\n_symmetry_equiv_pos_as_xyz\n'-X, -y, 1/2-z'\n+x,y,z", "S .1 .2 .4 1\n"), 2, 2),
    ],
)  # fmt: skip
def test_an_asymmetric_unit_is_expanded(read, text, atoms, group):
    crystal = prepare_structure(read(text), reduce=False).computed
    assert (len(crystal), space_group_number(crystal)) == (atoms, group)


@pytest.mark.parametrize(
    ("ibrav", "group", "volume"),
    [(1, 221, 1), (2, 225, 1 / 4), (3, 229, 1 / 2), (-3, 229, 1 / 2), (4, 191, 1.7 * 0.75**0.5), (6, 123, 1.7)]
    + [(ibrav, 166, 0.8 * 1.4**0.5) for ibrav in (5, -5)]
    + [(7, 139, 0.85), (8, 47, 2.21), (9, 65, 1.105), (-9, 65, 1.105), (91, 65, 1.105), (10, 69, 0.5525)]
    + [(11, 71, 1.105), (12, 10, 2.21 * 0.96**0.5), (-12, 10, 2.21 * 0.99**0.5), (13, 12, 1.105 * 0.96**0.5)]
    + [(-13, 12, 1.105 * 0.99**0.5), (14, 2, 2.21 * 0.872**0.5)],
)
def test_every_ibrav(read, ibrav, group, volume):
    def crystal(cell):
        return read(f"&system ibrav={ibrav}, nat=1, {cell} /\nATOMIC_POSITIONS\nAr 0 0 0\n")

    by_celldm = crystal(f"celldm = {5 * ANGSTROM}, 1.3, 1.7, 0.2, 0.1, 0.3")
    cosines = "cosBC=0.2, cosAC=0.1, cosAB=0.3" if ibrav == 14 else "cosAB=0.2, cosAC=0.1"
    assert crystal(f"A=5, B=6.5, C=8.5, {cosines}").lattice == pytest.approx(by_celldm.lattice)
    assert space_group_number(by_celldm) == group
    assert by_celldm.volume == pytest.approx(volume * (5 * ANGSTROM) ** 3)


def test_abinits_angles(read):
    def lattice(angles):
        return read(f"acell 3*6 angdeg {angles} znucl 18").lattice / 6

    assert lattice("90 90 120") == pytest.approx(np.array([[1, 0, 0], [-0.5, 0.75**0.5, 0], [0, 0, 1]]))
    assert lattice("3*60")[:2] == pytest.approx(np.array([[1, 0, 2**0.5], [-0.5, 0.75**0.5, 2**0.5]]) / 3**0.5)


def test_labels():
    labels = {"Al3+": "Al", "O2-": "O", "SI1": "Si", "Oa": "O", "Os1": "Os", "Feup": "Fe", "Sr_sv": "Sr", "n": "N"}
    assert {label: element_of(label) for label in labels} == labels


REFUSALS = [
    ("partial occupancies", cif().replace("0.125 1.0", "0.125 0.5(1)")),
    ("partial occupancies", with_column("occupancy", " 0.9")),
    ("partial occupancies", XYZ.replace("name=Café", r'occupancy="_JSON {\"0\": {\"Al\": 0.5}}"')),
    ("partial occupancies", ABINIT + "mixalch 0.5 0.5"),
    ("duplicate atoms", POSCAR.replace("0.5 0.6 1.25", "1 0 -1")),
    ("duplicate atoms", cubic("F m -3 m", "Mg 0 0 0 1\nO .5 .5 0 1\n")),
    ("overlap", POSCAR.replace("0.5 0.6 1.25", "0.05 0 0")),
    ("truncated", cif()[:-8]),
    ("truncated", POSCAR.replace(REDUCED, "0 0 0\n0.250000 0.200000 0.125000\n0.500000 0.600000 1.2")),
    ("its formula is Al2 P2", cif(symmetry="_chemical_formula_sum 'Al2 P2'")),
    ("do not form a group", cif(symmetry="loop_\n_symmetry_equiv_pos_as_xyz\nx,y,z\n-x,y,z\nx,-y,z")),
    ("lists only the operation", cubic("Fd-3m", "Si 0 0 0 1\n") + "_symmetry_equiv_pos_as_xyz x,y,z\n"),
    ("two origins", cubic("Fd-3m", "Si 0 0 0 1\nO .125 .125 .125 1\n")),
    ("is unknown", cubic("Q 9", "Si 0 0 0 1\n")),
    ("symmetry of its space group", cif(symmetry="_space_group_IT_number 221")),
    ("no cell", "1\nan atom\nAr 0 0 0\n"),
    ("no cell", XYZ.replace("name=Café", 'pbc="T F F"')),
    ("no cell", cif().replace("_cell_length_b 5.0\n", "")),
    ("no cell", cif("4 5 8 10 20 90")),
    ("no cell", pw("ibrav=0", CRYSTAL_CARD)),
    ("no cell", pw("ibrav=4, A=3", CRYSTAL_CARD)),
    ("no cell", "znucl 18"),
    ("no cell", POSCAR.replace("0 0 8.0", "4 5 0")),
    ("magnetic moments", with_column("initial_magmoms", " 2.0")),
    ("magnetic moments", PW.replace("ibrav", "nspin=2, starting_magnetization(2)=0.5, ibrav")),
    ("magnetic moments", ABINIT + "nsppol 2 spinat 0 0 1 6*0"),
    ("magnetic moments", cif() + "loop_\n_atom_site_moment.label\n_atom_site_moment.crystalaxis_z\nAL2 3.0(1)\n"),
    ("charged", PW.replace("ibrav", "tot_charge=1, ibrav")),
    ("inf or nan", POSCAR.replace("0.125", "nan")),
    ("inf or nan", XYZ.replace("8.0", "inf")),
    ("inf or nan", ABINIT.replace("0.125", "NaN")),
    ("decimals with a point", POSCAR.replace("5.0", "5,0")),
    ("decimals with a point", pw("ibrav=1, A=5,43", CRYSTAL_CARD)),
    ("names no element", cif().replace("AL2", "Xx1")),
    ("does not name its elements", POSCAR.replace("Al P Al\n", "")),
    ("more positions", POSCAR + "0.7 0.7 0.7\n"),
    ("more than the 2", PW.replace("nat = 3", "nat = 2")),
    ("more than one frame", XYZ + XYZ),
    ("2 structures", cif() + cif().replace("0.125", "0.135")),
    ("different structures", ABINIT + "ndtset 2 acell2 3*9"),
    ("spgroup", ABINIT + "spgroup 216"),
    ("space_group", PW.replace("ibrav", "space_group=216, ibrav")),
    ("limit of 1,000", POSCAR.replace("1 1 1", "1 1 1000000000")),
    ("limit of 1000 bohr", POSCAR.replace("8.0", "8e9")),
    ("empty", ""),
    ("not a text file", b"\x89PNG\r\n\0\0\0\rIHDR"),
]  # fmt: skip


@pytest.mark.parametrize(("cause", "text"), REFUSALS, ids=[cause for cause, _ in REFUSALS])
def test_refusals_name_the_file_and_the_cause(read, cause, text):
    with pytest.raises(OverlappingAtoms if cause in ("duplicate atoms", "overlap") else InputError) as refusal:
        read(text)
    assert cause in str(refusal.value).partition("My Crystal.TXT: ")[2]


def test_a_missing_and_a_huge_file_are_refused(read, tmp_path):
    with pytest.raises(InputError, match="absent.cif: it cannot be read"):
        read_structure(tmp_path / "absent.cif")
    with pytest.raises(InputError, match="limit of 16 MiB"):
        read(b" " * (LARGEST_FILE + 1))


@pytest.mark.parametrize(
    ("cause", "options"),
    [
        ("no cell", {"pbc": False}),
        ("magnetic", {"magmoms": [1]}),
        ("partial", {"info": {"occupancy": {"0": {"Ar": 0.5}}}}),
    ],
)
def test_atoms_meet_the_same_refusals(cause, options):
    with pytest.raises(InputError, match=f"node 7: .*{cause}"):
        from_atoms(ase.Atoms("Ar", **{"cell": [5, 5, 5], "pbc": True, **options}), "node 7")


def test_a_poscar_needs_no_slow_import(tmp_path):
    (tmp_path / "POSCAR").write_bytes(POSCAR.encode())
    script = (
        "import sys, aiida_longwave.engine.pseudo, aiida_longwave.io.structures as s;"
        "s.prepare_structure(s.read_structure(sys.argv[1]), True);"
        "print({'scipy', 'gemmi', 'aiida'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script, tmp_path / "POSCAR"], text=True) == "set()\n"
