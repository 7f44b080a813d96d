"""The structures of ABINIT and pw.x inputs.

The expected cells and atoms are those that ABINIT 9.6.2 and pw.x 6.7 print. That ABINIT refuses three of the inputs:
those with xangst, with Ang, and with spgroup as a remark.
"""

import json
from collections import Counter

import numpy as np
import pytest
from click.testing import CliRunner

from aiida_longwave.cli import main
from aiida_longwave.engine.errors import InputError
from aiida_longwave.io.result_file import result_crystal
from aiida_longwave.io.structures.notation import ANGSTROM
from aiida_longwave.io.structures.preparation import space_group_number

TYPES = "ntypat 2 znucl 31 33 typat 1 2\n"
FCC, QUARTER = "rprim 0 .5 .5  .5 0 .5  .5 .5 0\n", "xred 3*0 3*1/4"
GAAS = f"{TYPES}natom 2 {FCC}"
EDGE = 5.65 * ANGSTROM
ABINIT = {
    "unit after xred": f"{GAAS}acell 3*5.65 Angstrom {QUARTER} Angstrom",
    "unit after xangst": f"{GAAS}acell 3*5.65 angstr xangst 3*0 3*1.4125 Angstrom",
    "unit after rprim": f"{TYPES}natom 2 acell 3*5.65 Angstroms {FCC}Angstrom {QUARTER}",
    "unit after a surplus value": f"{GAAS}acell 3*{EDGE} 1 Angstrom {QUARTER}",
    "Ang": f"{GAAS}acell 3*5.65 Ang {QUARTER}",
    "surplus": f"{GAAS.replace('1 2', '1 2 2').replace('33', '33 8')}acell 4*.565 nm {QUARTER} .5 .5 .5",
    "neutral defaults": f"{GAAS}acell *{EDGE} {QUARTER} supercell_latt 1 1 1 natrd 2 spgroup 0 nobj 0 spinat 6*1",
    "one dataset": f"{GAAS}ndtset 1 jdtset 3 acell 3*9 acell2 3*8 acell3 3*{EDGE} {QUARTER}",
    "series": f"{GAAS}ndtset 1 jdtset 3 acell: 3*5.45 Angstrom acell+ 3*.1 Angstrom {QUARTER}",
    "two loops": f"{GAAS}ndtset 2 udtset 1 2 acell1? 3*{EDGE} ecut?1 4 ecut?2 5 {QUARTER}",
    "brvltt": f"{TYPES}natom 2 spgroup 216 brvltt -1 acell 3*{EDGE} {QUARTER}",
    "spgroup as a remark": f"{GAAS}spgroup 216 acell 3*{EDGE} {QUARTER}",
}


@pytest.mark.parametrize("name", ABINIT)
def test_abinits_ways_to_one_crystal(read_file, name):
    crystal = read_file(ABINIT[name]).crystal
    assert crystal.symbols == ("Ga", "As")
    assert crystal.lattice == pytest.approx(EDGE * (1 - np.eye(3)) / 2)
    assert crystal.reduced_positions == pytest.approx(np.array([[0] * 3, [0.25] * 3]))


@pytest.mark.parametrize(
    ("text", "atoms", "group"),
    [
        (f"natom 8 spgroup 216 acell 3*10 {QUARTER}", 8, 216),
        ("natom 4 spgroup 186 acell 6 6 10 angdeg 90 90 120 xred 1/3 2/3 0 1/3 2/3 .38", 4, 186),
        ("natom 6 spgroup 227 spgorig 2 brvltt -1 acell 3*14 xred 3*1/8 3*0", 6, 227),
        ("natom 3 spgroup 166 brvltt -1 acell 8 8 30 angdeg 90 90 120 xred 3*0 0 0 .26", 3, 166),
        ("natom 3 spgroup 166 spgaxor 2 acell 3*11 angdeg 3*42 xred 3*0 3*.26", 3, 166),
        ("natom 8 spgroup 62 spgaxor 2 acell 8 20 7 xred .11 .12 1/4 .5 .85 1/4", 8, 62),
        ("natom 3 nsym 2 symrel 1 3*0 1 3*0 1 -1 3*0 -1 3*0 -1 acell 8 9 10 xred 3*0 .1 .2 .3", 3, 2),
    ],
)
def test_abinits_symmetry_builder(read_file, text, atoms, group):
    crystal = read_file(f"{TYPES}natrd 2 {text}").crystal
    assert (crystal.symbols[:2], len(crystal), space_group_number(crystal)) == (("Ga", "As"), atoms, group)


def pw(system, species="Zn 65.4 Zn.upf\nS 32.1 S.upf", positions="alat\nZn 0 0 0\nS .25 .25 .25"):
    return f"&system nat=2, ntyp=2, {system} /\nATOMIC_SPECIES\n{species}\nATOMIC_POSITIONS {positions}\n"


def with_group(system, first, second):
    return pw(system, positions=f"crystal_sg\nZn {first}\nS {second}")


@pytest.mark.parametrize(
    ("text", "group", "last_atom"),
    [
        (with_group("space_group=216, A=5.4", "4a", "4c"), 216, [0.75, 0.75, 0.75]),
        (with_group("space_group=186, ibrav=4, A=3.8, C=6.2", "2b 0", "1/3 2/3 .375"), 186, [2 / 3, 1 / 3, 0.875]),
        (with_group("space_group=136, A=4.6, C=3", "2a 0 0 0", "4f .3"), 136, [0.3, 0.3, 0]),
        (with_group("space_group=141, origin_choice=2, A=3.8, C=9.5", "4a", "8e .17"), 141, [0.25, 0.17, 0.42]),
        (with_group("space_group=160, rhombohedral=F, A=4, cosAB=.5", "3a 0", "3a .24"), 160, [0.76] * 3),
        (with_group("space_group=12, uniqueb=T, A=9, B=4, C=6, cosAC=-.3", "2a", "4i .2 .3"), 12, [0.8, 0.2, 0.7]),
        (with_group("space_group=38, A=4, B=5.6, C=5.7", "2a 0", "2b .45"), 38, [0.5, 0.45, 0.55]),
    ],
)
def test_pw_builds_its_atoms_from_a_space_group(read_file, text, group, last_atom):
    crystal = read_file(text).crystal
    assert space_group_number(crystal) == group
    assert crystal.reduced_positions[-1] % 1 == pytest.approx(last_atom)


@pytest.mark.parametrize(
    ("row", "symbol"),
    [("Ca 12.011 C.upf", "C"), ("Ca 12.011 pseudo.upf", "C"), ("Ca 1 ca_pbe.upf", "Ca"), ("Sx 1 any.upf", "S")]
    + [("X1 1 14-Si.upf", "Si"), ("O 14.007 N.upf", "N"), ("Cd 112.4 header.upf", "Ge")],
)
def test_a_species_is_the_element_of_its_pseudopotential(read_file, tmp_path, row, symbol):
    (tmp_path / "header.upf").write_text('<UPF version="2.0.1">\n<PP_HEADER element="Ge" pseudo_type="US"/>\n</UPF>')
    system = "ibrav=2, A=5.4, nspin=1, starting_magnetization(1)=0.5"
    text = pw(system, f"Zn 65.4 Zn.upf\n{row}", f"alat\nZn 0 0 0\n{row.split()[0]} .25 .25 .25")
    assert read_file(text).crystal.symbols == ("Zn", symbol)


def test_a_namelist_follows_fortran(read_file):
    lattice = read_file(pw("ibrav=6, celldm=10., , 1.5, 3*0, title='a/b ! c'")).crystal.lattice
    assert lattice == pytest.approx(np.diag([10, 10, 15]))


REFUSED = [
    ("'angstroem' after acell is no unit", f"{GAAS}acell 3*5.65 Angstroem {QUARTER}"),
    ("'å' after acell is no unit", f"{GAAS}{QUARTER} acell 3*5.65 Å"),
    ("acell cannot be in 'ry'", f"{GAAS}acell 3*5.65 Ry {QUARTER}"),
    ("acell holds 1 numbers", f"{GAAS}acell 5.65 Angstrom 5.65 5.65 {QUARTER}"),
    ("decimals with a point", f"{GAAS}acell 3*5,65 {QUARTER}"),
    ("is it rprim", f"{GAAS.replace('rprim', 'rprin')}acell 3*10 {QUARTER}"),
    ("no datasets", f"{GAAS}acell1 3*10 {QUARTER}"),
    ("supercell_latt", f"{GAAS}acell 3*10 {QUARTER} supercell_latt 2 1 1"),
    ("makes 8 atoms", f"{TYPES}natom 2 spgroup 216 acell 3*10 {QUARTER}"),
    ("not the conventional one", f"{GAAS}spgroup 225 acell 3*10 {QUARTER}"),
    ("build different atoms", f"{TYPES}natom 9 natrd 2 spgroup 180 acell 3*9 angdeg 90 90 120 {QUARTER}"),
    ("may be Ca or", pw("ibrav=2, A=5.4", "Zn 65.4 Zn.upf\nCa 40.08 C.upf").replace("\nS ", "\nCa ")),
    ("not among", pw("ibrav=2, A=5.4").replace("\nS .25", "\nSe .25")),
    ("a slash ends", pw("ibrav=6, celldm(3)=3/2, celldm(1)=9")),
    ("where one value belongs", pw("ibrav=2, A=2.7 * 2")),
    ("go together", pw("space_group=216, A=5.4")),
    ("has 4 atoms", with_group("space_group=216, A=5.4", "4a", "8c")),
    ("must have 1 coordinates", with_group("space_group=136, A=4.6, C=3", "2a", "4f .3 .3 0")),
    ("Tables differ on 4h", with_group("space_group=51, A=5, B=6, C=7", "2a", "4h .2")),
    ("not the hexagonal a and c", with_group("space_group=160, rhombohedral=F, A=4, C=10", "3a 0", "3a .24")),
]


@pytest.mark.parametrize(("cause", "text"), REFUSED, ids=[cause for cause, _ in REFUSED])
def test_what_stays_unclear_is_refused(read_file, cause, text):
    with pytest.raises(InputError, match=cause):
        read_file(text)


def test_a_poscar_wraps_its_names_after_twenty(read_file):
    names, counts = "Li F " * 10 + "\nLi F\n", "1 " * 20 + "\n1 1\n"
    rows = "".join(f"{n / 22} {n % 2 / 2} {n % 2 / 2}\n" for n in range(22))
    crystal = read_file(f"chain\n2.5\n11 0 0\n0 1 0\n0 0 1\n{names}{counts}Direct\n{rows}").crystal
    assert crystal.symbols == ("Li", "F") * 11


def test_the_dry_run_of_each_shared_input(shared, tmp_path):
    for name, expected in json.loads((shared / "inputs/expected.json").read_text()).items():
        words = ["run", str(shared / "inputs" / name), "--dry-run", "--ecut", "10", "--json", str(tmp_path / name)]
        run = CliRunner().invoke(main, words)
        if run.exit_code == 2 and expected["may_refuse"]:
            assert "names the space group" in run.output
            continue
        crystal = result_crystal(json.loads((tmp_path / name).read_text()), "input_structure")
        assert (Counter(crystal.symbols), space_group_number(crystal)) == (expected["atoms"], expected["space_group"])
        assert crystal.volume / ANGSTROM**3 == pytest.approx(expected["volume"], abs=0.006)
