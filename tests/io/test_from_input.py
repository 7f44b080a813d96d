"""`--from-input` and `--dry-run`."""

import json

import ase.build
import numpy as np
import pytest

from aiida_longwave import compute
from aiida_longwave.engine.errors import InputError
from aiida_longwave.engine.execution.pipeline import run_stages
from aiida_longwave.engine.model import Model
from aiida_longwave.engine.pseudo import builtin_content
from aiida_longwave.engine.settings import Resources
from aiida_longwave.io.choices import Choices
from aiida_longwave.io.from_input import read_settings
from aiida_longwave.io.from_input.kpoints import mesh_of_lattice
from aiida_longwave.io.from_input.settings import verdicts
from aiida_longwave.io.plan import make_plan
from aiida_longwave.properties.relaxation import CellConditions, next_structure

PW = """&control pseudo_dir = './potentials/', outdir = '/nowhere' /
&system
  ibrav = 2, celldm(1) = 10.3, nat = 2, ntyp = 2
  ecutwfc = 8, input_dft = 'PBE', nr1 = 15, nr2 = 15, nr3 = 16
/
ATOMIC_SPECIES
Al 26 aluminium.gth
P 0 phosphorus.gth
ATOMIC_POSITIONS alat
Al 0 0 0
P 0.25 0.25 0.25
K_POINTS automatic
2 2 3 1 1 0
"""
ABINIT = """acell 3*10.3 rprim -.5 0 .5  0 .5 .5  -.5 .5 0
natom 2 ntypat 2 typat 1 2 znucl 13 15 xcart 3*0 3*2.575 amu 26 30.97376
ndtset 2 ngkpt 2 2 3 shiftk .5 .5 0 iscf2 -2 kptopt2 -3
ecut 8 Ry ixc 11 ngfft 15 15 16
pp_dirpath "$POTENTIALS" pseudos "aluminium.gth,
    phosphorus.gth"
"""


@pytest.fixture
def save(tmp_path, monkeypatch):
    (tmp_path / "potentials").mkdir()
    monkeypatch.setenv("POTENTIALS", str(tmp_path / "potentials"))
    for symbol, name in (("Al", "aluminium"), ("P", "phosphorus")):
        (tmp_path / f"potentials/{name}.gth").write_bytes(builtin_content(symbol, "pbe"))

    def write(text):
        (tmp_path / "scf.in").write_text(text)
        return tmp_path / "scf.in"

    return write


def with_system(words):
    return PW.replace("ecutwfc", f"{words}, ecutwfc")


def with_kpoints(card):
    return PW.partition("K_POINTS")[0] + f"K_POINTS {card}\n"


@pytest.mark.parametrize("text", [PW, ABINIT], ids=["pw.x", "ABINIT"])
def test_the_whole_input_is_taken_and_options_override_it(save, text):
    job = make_plan(save(text), Choices(from_input=True))
    settings = job.settings
    assert (settings.ecut, settings.xc, settings.fft_grid) == (4, "pbe", (15, 15, 16))
    assert (settings.kmesh, settings.kshifts) == ((2, 2, 3), ((0.5, 0.5, 0),))
    assert [file.name for file in job.files.values()] == ["aluminium.gth", "phosphorus.gth"]
    assert (job.choices.masses["Al"], job.notes) == (26, [])

    job = make_plan(save(text), Choices(from_input=True, ecut=9, kmesh=(4, 4, 4), xc="pbesol", masses={"Al": 27}))
    assert (job.settings.ecut, job.settings.fft_grid, job.settings.kmesh) == (9, None, (4, 4, 4))
    assert (job.settings.xc, job.choices.masses["Al"]) == ("pbesol", 27)

    job = make_plan(save(text), Choices(ecut=5, kmesh=(2, 2, 2)))
    assert (job.settings.xc, job.choices.masses) == ("lda-teter", {})
    assert sum("add --from-input" in note for note in job.notes) == 1


def test_both_inputs_give_the_numbers_of_the_same_options(save, tmp_path):
    how = {"provenance": False, "properties": ["total_energy"], "threads": 1}
    given = {"ecut": 4, "xc": "pbe", "kmesh": (2, 2, 3), "kshifts": [(0.5, 0.5, 0)], "fft_grid": (15, 15, 16)}
    runs = compute(save(PW), **how, **given), compute(save(ABINIT), **how, from_input=True)
    assert runs[1]["results"]["total_energy"]["value"] == pytest.approx(runs[0]["results"]["total_energy"]["value"])
    assert runs[1]["masses"]["Al"] == 26


REFUSED = [
    ("Hubbard U", with_system("lda_plus_u = .true.")),
    ("Hubbard U", PW + "HUBBARD {atomic}\nU P-3p 1.0\n"),
    ("Hubbard U", ABINIT + "usepawu1 1"),
    ("hybrid functional", PW.replace("'PBE'", "'hse'")),
    ("hybrid functional", ABINIT.replace("ixc 11", "ixc -428")),
    ("dispersion correction", with_system("vdw_corr = 'grimme-d3'")),
    ("electric field", PW.replace("outdir", "lelfield = .true., outdir")),
    ("truncated Coulomb.*no sheet", with_system("assume_isolated = '2D'")),
    ("truncated Coulomb", ABINIT + "icutcoul 0"),
    ("so_psp", ABINIT + "nspinor 2 so_psp 1 0"),
    ("spnorbscl", ABINIT + "nspinor 2 spnorbscl 0.5"),
    ("hspinfield", ABINIT + "hspinfield 0 0 1d-3 Tesla"),
    ("dfpt_sciss", ABINIT + "rfelfd2 3 dfpt_sciss2 0.5 eV"),
    ("chosen occupations", ABINIT + "occopt 0 nband 5 occ 3*2 0 2"),
    ("chosen occupations", ABINIT + "occopt 2 nsppol 2 occ 5*1 3*1 2*0"),
    ("use_gbt", ABINIT + "use_gbt 1"),
    ("nqpt", ABINIT + "nqpt 1 qpt 1/4 0 0"),
    ("sci_cb", with_system("sci_cb = 0.1")),
    ("ATOMIC_FORCES", PW + "ATOMIC_FORCES\nAl 0 0 0.01\nP 0 0 -0.01\n"),
    ("used as it is .nosym", with_system("nosym = .true.")),
    ("used as it is .nsym", ABINIT + "nsym 1"),
    ("cannot be in 'rydberg'", ABINIT.replace("Ry", "Rydberg")),
    ("datasets differ in their ecut", ABINIT.replace("iscf2 -2 kptopt2 -3", "ecut2 5")),
    ("no mesh", with_kpoints("crystal_b\n2\n0 0 0 10\n.5 0 0 1")),
    ("no regular mesh; give --kmesh", with_kpoints("tpiba\n3\n0 0 0 1\n.1 0 0 1\n.2 0 0 1")),
    ("neither at .*absent.upf", PW.replace("aluminium.gth", "absent.upf")),
    ("two masses", PW.replace("ntyp = 2", "ntyp = 3").replace("P 0 ph", "Al2 27 aluminium.gth\nP 0 ph")),
    ("ultrasoft", PW.replace("aluminium.gth", "../soft.upf")),
    ("needs a pw.x or ABINIT input", "Ar\n5\n1 0 0\n0 1 0\n0 0 1\nAr\n1\nDirect\n0 0 0\n"),
]


@pytest.mark.parametrize(("cause", "text"), REFUSED, ids=[cause for cause, _ in REFUSED])
def test_what_cannot_be_taken_is_refused_by_name(save, tmp_path, cause, text):
    header = '<PP_HEADER element="Al" pseudo_type="US" is_ultrasoft="T"/>'
    (tmp_path / "soft.upf").write_text(f'<UPF version="2.0.1">\n{header}\n</UPF>\n')
    with pytest.raises(InputError, match=cause):
        make_plan(save(text), Choices(from_input=True))
    assert make_plan(save(text), Choices(ecut=4, kmesh=(1, 1, 1))).settings.ecut == 4


def notes_of(path, **choices):
    return " ".join(make_plan(path, Choices(from_input=True, **choices)).notes)


@pytest.mark.parametrize("program", ["espresso", "abinit"])
def test_each_refused_variable_is_refused_by_name_unless_it_is_neutral(read_file, program):
    def lacking(name, value):
        if name.isupper():
            return read_settings(read_file(f"{PW}{name}\nAl {value}\n")).lacking
        text = with_system(f"{name} = {value}") if program == "espresso" else f"{ABINIT}{name} {value}"
        return read_settings(read_file(text)).lacking

    for name, verdict in verdicts(program).items():
        if verdict.kind == "refused":
            if name not in ("structure", "mixalch"):  # these leave no structure to read
                assert lacking(name, verdict.neutral_values[0]) == []
            try:
                assert f"{verdict.reason} ({name})" in lacking(name, 2)
            except InputError as error:
                assert name in str(error)


def test_a_name_on_no_list_is_told_and_a_harmless_one_is_not(save):
    usual = "&electrons conv_thr = 1d-9, mixing_beta = 0.3 /\n&ions upscale = 10 /\nATOMIC_SPECIES"
    assert (
        notes_of(save(with_system("nbnd = 8, london = .false., vdw_corr = 'none'").replace("ATOMIC_SPECIES", usual)))
        == ""
    )
    assert notes_of(save(ABINIT + 'tolvrs 1d-12 prtwf 0 getden2 1 geoopt "none" spnorbscl 1.0')) == ""
    odd = PW.replace("ATOMIC_SPECIES", "&cell presss = 80 /\n&environ x = 1 /\nATOMIC_SPECIES") + "NEW_CARD {x}\n1\n"
    assert notes_of(save(odd)).endswith("not taken from the input: presss, &environ, NEW_CARD.")
    assert notes_of(save(ABINIT + "newfield2 1")).endswith("of ABINIT, and not taken from the input: newfield.")


def test_a_sheet_may_have_a_truncated_coulomb_interaction(save):
    sheet = with_kpoints("automatic\n3 3 1 0 0 0").replace("nr1 = 15, nr2 = 15, nr3 = 16", "assume_isolated = '2D'")
    sheet = sheet.replace("ibrav = 2, celldm(1) = 10.3", "ibrav = 4, celldm(1) = 7.3, celldm(3) = 4")
    assert "truncated Coulomb interaction, since" in notes_of(save(sheet.replace("0.25 0.25 0.25", "0 0.57735027 0")))


def relaxing(cell, calculation="vc-relax", text=PW):
    text = text.replace("outdir", f"calculation = '{calculation}', outdir")
    return text.replace("ATOMIC_SPECIES", f"&cell {cell} /\nATOMIC_SPECIES")


TETRAGONAL = PW.replace("ibrav = 2", "ibrav = 6, celldm(3) = 0.9").replace("0.25 0.25 0.25", "0.5 0.5 0.4")
SLANTED = TETRAGONAL.replace("0.5 0.5 0.4", "0.45 0.5 0.4")
CUBE = "acell 3*7 natom 2 ntypat 2 typat 1 2 znucl 13 15 xred 3*0 3*.5 ecut 4 ngkpt 2 2 2 "
RELAXATIONS = [
    (PW, (None, None)),
    (relaxing("press = 80"), (8, None)),
    (relaxing("press = 80", "relax"), (None, "cell")),
    (relaxing("cell_dofree = 'volume', press = -10"), (-1, None)),
    (relaxing("cell_dofree = 'shape'"), (None, "cell")),
    (relaxing("cell_dofree = 'epitaxial_ab', press = 5"), (0.5, "plane")),
    (relaxing("cell_dofree = 'z'", text=TETRAGONAL), (None, "plane")),
    (relaxing("cell_dofree = 'xyz'", text=TETRAGONAL), (None, None)),
    (relaxing("cell_dofree = 'ibrav'", text=TETRAGONAL), (None, None)),
    (relaxing("cell_dofree = 'ibrav'", text=SLANTED), "cell_dofree = 'ibrav'"),
    (relaxing("cell_dofree = 'z'", text=SLANTED), "cell_dofree = 'z'"),  # the third vector would tilt
    (relaxing("cell_dofree = 'volume'", text=TETRAGONAL), "cell_dofree = 'volume'"),
    (relaxing("cell_dofree = '2Dxy'", text=TETRAGONAL), "cell_dofree = '2Dxy'"),
    (relaxing("cell_dofree = 'x'", text=TETRAGONAL), "cell_dofree = 'x'"),
    (SLANTED.replace("Al 0 0 0", "Al 0 0 0 0 0 0"), (None, None)),  # only the origin is held
    (TETRAGONAL.replace("Al 0 0 0", "Al 0 0 0 0 0 0").replace("0.5 0.4", "0.5 0.4 0 0 1"), (None, None)),
    (SLANTED.replace("Al 0 0 0", "Al 0 0 0 0 0 0").replace("0.5 0.4", "0.5 0.4 0 0 1"), "holds atoms"),
    (PW + "CONSTRAINTS\n1\n'distance' 1 2\n", "CONSTRAINTS"),
    (CUBE + "ionmov 2", (None, "cell")),
    (CUBE + 'geoopt "bfgs" strtarget 3*-1d-4 3*0', (None, "cell")),
    (CUBE + "ndtset 2 ionmov 2 optcell2 1 strtarget 3*-1d-4 3*0", (2.9421, None)),
    (CUBE + 'geoopt "bfgs" optcell 6 strtarget 0 0 -1d-4 3*0', (2.9421, "plane")),
    (CUBE + "ionmov 2 optcell 2 strtarget 0 0 -1d-4 3*0", "strtarget"),
    (CUBE + "ionmov 2 optcell 4", "optcell 4"),
    (CUBE.replace("3*.5", ".5 .5 .4") + "ionmov 2 natfix 1 iatfix 1 natfixz 1 iatfixz 2", "iatfix"),
]


@pytest.mark.parametrize(("text", "expected"), RELAXATIONS, ids=range(len(RELAXATIONS)))
def test_a_relaxation_is_taken_or_refused_by_name(save, text, expected):
    def taken(**choices):
        found = make_plan(save(text), Choices(from_input=True, fft_grid=(24, 24, 24), **choices)).choices
        return found.pressure, found.fix

    assert taken() == (None, None)
    if isinstance(expected, str):
        with pytest.raises(InputError, match=expected):
            taken(relax=True)
    else:
        assert taken(relax=True) == pytest.approx(expected, abs=1e-4)


def test_options_override_the_inputs_relaxation(save):
    def taken(text, **choices):
        found = make_plan(save(text), Choices(from_input=True, relax=True, **choices)).choices
        return found.pressure, found.fix

    assert taken(relaxing("press = 80"), pressure=0) == (0, None)
    assert taken(relaxing("press = 80"), fix="cell") == (None, "cell")
    assert taken(relaxing("", "relax"), pressure=3) == (3, None)
    assert taken(relaxing("cell_dofree = 'x'"), fix="plane") == (None, "plane")


# What pw.x 7.5 prints for this crystal, of symmetry R3m in an fcc lattice: each weight in the whole zone, and how many
# points have it. The crystal's own point group would give 8 points for the first.
@pytest.mark.parametrize(
    ("card", "switch", "weights"),
    [
        ("automatic\n2 2 2 1 1 1", "noinv = .true.", {1 / 32: 32}),
        ("automatic\n3 3 2 1 0 0", "nosym_evc = .true.", {1 / 216: 96, 2 / 216: 36, 3 / 216: 12, 4 / 216: 3}),
        ("automatic\n2 2 2 1 1 1", "nosym = .true.", {1 / 8: 8}),
        ("tpiba\n1\n.25 .25 .25 1", "nosym = .false.", {1 / 8: 8}),
    ],
)
def test_a_mesh_means_the_points_of_pw_x(save, card, switch, weights):
    text = with_kpoints(card).replace("0.25 0.25 0.25", "-0.26 0.26 0.26").replace("ecutwfc", f"{switch}, ecutwfc")
    plan = make_plan(save(text), Choices(from_input=True))
    found = Model(plan.structure.computed, plan.pseudos, plan.settings).whole_mesh().weights
    assert np.sort(found) == pytest.approx(np.repeat(list(weights), list(weights.values())))
    assert ["pw.x completes it" in note for note in plan.notes] == [True] * ("nosym = .true." not in switch)


def test_spin_orbit_coupling_is_reported(read_file):
    asking = [with_system("noncolin = T, lspinorb = T"), ABINIT + "nspinor 2"]
    scalar = [PW, with_system("noncolin = T"), ABINIT, ABINIT + "nspinor 2 so_psp 0 0"]
    assert [read_settings(read_file(text)).values["spin_orbit"] for text in asking + scalar] == [True] * 2 + [False] * 4


def test_what_is_left_out_or_odd_is_told(save):
    notes = make_plan(save(with_system("ecutrho = 64").replace("Al 26", "Al 1")), Choices(from_input=True)).notes
    assert ["mass of Al, 1, is far" in notes[0], "ecutrho" in notes[1]] == [True, True]


def test_a_list_of_kpoints_becomes_its_mesh(read_file):
    def mesh(card):
        values = read_settings(read_file(with_kpoints(card))).values
        return values["kmesh"], sorted(values["kshifts"])

    whole = "".join(f"\n{i / 3:.8f} {j / 3:.8f} {k / 2:.8f} 5.555556e-02" for i, j, k in np.ndindex(3, 3, 2))
    assert mesh(f"crystal\n18{whole}") == ((3, 3, 2), [(0, 0, 0)])
    # The two special points of Chadi and Cohen.
    fcc_shifts = [(0, 0, 0.5), (0, 0.5, 0), (0.5, 0, 0), (0.5, 0.5, 0.5)]
    assert mesh("\n2\n.25 .25 .25 1\n.25 .25 .75 3") == ((2, 2, 2), fcc_shifts)


def test_a_lattice_of_kpoints_becomes_a_mesh_with_shifts():
    multiples, shift = np.array([[4, 0, 2], [-2, 2, 0], [0, 4, 6]]), np.array([[0.5, 0, 0.25]])
    found = mesh_of_lattice(multiples, shift)
    points = ((np.array(list(np.ndindex(found["kmesh"])))[:, None] + found["kshifts"]) / found["kmesh"]).reshape(-1, 3)
    assert len(np.unique(points.round(9), axis=0)) == round(np.linalg.det(multiples))
    assert np.exp(2j * np.pi * (points @ multiples.T - shift)) == pytest.approx(1)


def test_atoms_keep_their_masses_and_a_sheet_gets_vacuum():
    atoms = ase.build.bulk("Si")
    atoms.set_masses([29.97, 29.97])
    assert make_plan(atoms, Choices(ecut=4)).choices.masses == {"Si": 29.97}
    atoms.set_masses([28, 30])
    with pytest.raises(InputError, match="two masses"):
        make_plan(atoms, Choices(ecut=4))
    assert make_plan(ase.build.mx2(), Choices(ecut=4)).crystal.lattice[2, 2] > 20


def test_a_dry_run_tells_the_plan_and_stores_nothing(cli, save, tmp_path):
    home, path = tmp_path / "aiida", tmp_path / "plan.json"
    run = cli("run", save(PW), "--from-input", "--dry-run", "--json", path, env={"AIIDA_PATH": str(home)})
    assert (run.returncode, home.exists()) == (0, False), run.stderr
    for word in ("F-43m", "aluminium.gth", "4 Ha", "2×2×3", "Time", "Memory", "Disk"):
        assert word in run.stdout
    plan = json.loads(path.read_text())
    assert plan["structure"]["symbols"] == plan["input_structure"]["symbols"] == ["Al", "P"]
    assert (plan["settings"]["ecut"], plan["warnings"]) == (4, [])


def test_no_published_variable_is_taken_for_a_misspelling(read_file):
    names = [name for name, verdict in verdicts("abinit").items() if verdict.kind == "harmless" and name != "rprimd"]
    assert read_settings(read_file(ABINIT + " ".join(f"{name}1 0" for name in names))).unknown == []


def test_a_shifted_mesh_gives_the_dielectric_tensor_of_ph_x(shared):
    how = {"provenance": False, "properties": ["dielectric"], "threads": 1}
    result = compute(shared / "inputs/settings/shifted_mesh.in", from_input=True, **how)
    assert result["results"]["dielectric"]["value"][0] == pytest.approx([9.1652, 0.1368, 0.1368], abs=2e-4)


# pw.x ends the second at c = 11.013 with the plane waves of its first cell. With new ones it finds 2.25 kbar left,
# which a slope of 130 kbar a bohr takes to 11.030.
@pytest.mark.parametrize(("name", "lengths"), [("pressure", [9.968 / 2**0.5] * 3), ("epitaxy", [7.25, 7.25, 11.030])])
def test_an_input_relaxes_to_the_cell_of_pw_x(shared, name, lengths):
    plan = make_plan(shared / f"inputs/settings/{name}.in", Choices(from_input=True, relax=True))
    start = crystal = plan.structure.computed
    conditions, history = CellConditions.of(start, plan.choices.pressure, plan.choices.fix), []
    for _ in range(3):
        stages = run_stages(crystal, plan.pseudos, plan.settings, {"ground_state": {}}, Resources(threads=1))
        history.append((stages["ground_state"].tensors["forces"], stages["ground_state"].tensors["stress"]))
        crystal = next_structure(start, history, conditions=conditions)
    assert np.linalg.norm(crystal.lattice, axis=1) == pytest.approx(lengths, rel=2.5e-4)
