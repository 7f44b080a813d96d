"""`--from-input` and `--dry-run`."""

import json

import ase.build
import numpy as np
import pytest

from aiida_longwave import compute
from aiida_longwave.engine.errors import InputError
from aiida_longwave.engine.pseudo import builtin_content
from aiida_longwave.io.choices import Choices
from aiida_longwave.io.from_input import read_settings
from aiida_longwave.io.from_input.kpoints import mesh_of_lattice
from aiida_longwave.io.plan import make_plan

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
    ("truncated Coulomb", with_system("assume_isolated = '2D'")),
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
