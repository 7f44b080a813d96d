import json

import numpy as np
import pytest
from ase.data import atomic_masses as ase_masses
from ase.data import atomic_numbers
from ase.io import read

from aiida_longwave.engine.errors import InputError
from aiida_longwave.engine.plan import TENSORS, plan_stages
from aiida_longwave.engine.system.crystal import Crystal
from aiida_longwave.engine.system.vacuum import Vacuum
from aiida_longwave.properties.catalogue import PROPERTIES, engine_tensors, evaluate_properties
from aiida_longwave.properties.masses import atomic_masses, standard_masses
from aiida_longwave.properties.relaxed_ion import RelaxedIons
from aiida_longwave.properties.units import AMU_IN_ELECTRON_MASSES, ATOMIC_UNIT_IN, BOHR_IN_ANGSTROM

SPRING, CHARGE, VOLUME = 0.1, 2.0, 100.0
MASSES = np.array([24.0, 16.0])


def two_ions(spring=SPRING, masses=MASSES):
    """Opposite charges on one isotropic spring, where everything has a closed form."""
    random, sign = np.random.default_rng(1), np.array([1.0, -1.0])
    coupling = random.normal(size=(3, 3, 3))
    tensors = {
        "dielectric": 3 * np.eye(3),
        "born_charges": CHARGE * np.multiply.outer(sign, np.eye(3)),
        "force_constants": spring * np.einsum("k,l,ab->kalb", sign, sign, np.eye(3)),
        "internal_strain": np.multiply.outer(sign, coupling + coupling.swapaxes(1, 2)),
        "piezoelectric_clamped": np.zeros((3, 3, 3)),
        "elastic_clamped": np.zeros((3, 3, 3, 3)),
        "force_constant_moment": np.zeros((2, 3, 2, 3, 3)),
        "polarization_moment": np.zeros((2, 3, 3, 3)),
        "flexoelectric_force_response": random.normal(size=(2, 3, 3, 3, 3)),
        "flexoelectric_clamped": random.normal(size=(3, 3, 3, 3)),
    }
    return RelaxedIons(tensors, VOLUME, masses)


@pytest.mark.parametrize("case", ["si-small", "si-paper", "mgo", "gap-tm", "alp-pbe", "srtio3"])
def test_assembly_agrees_with_anaddb(shared, case):
    atoms = read(shared / "cases" / case / "POSCAR")
    expected = json.loads((shared / "cases" / case / "expected.json").read_text())
    tensors = {
        name: np.array(entry["value"]) / ATOMIC_UNIT_IN[entry["unit"]]
        for name, entry in expected.items()
        if name in TENSORS
    }
    values = evaluate_properties(tensors, atoms.get_volume() / BOHR_IN_ANGSTROM**3, atoms.get_masses())
    for name in ("flexoelectric_mixed", "flexoelectric_lattice", "flexoelectric_total", "piezoelectric_martin"):
        want = np.array(expected[name]["value"])
        assert PROPERTIES[name].unit == expected[name]["unit"]
        assert abs(values[name] - want).max() < 2e-4 * abs(want).max() + 1e-5, name


def test_phonons_and_static_permittivity_of_two_ions():
    ions = two_ions()
    frequency = np.sqrt(SPRING * (1 / MASSES).sum() / AMU_IN_ELECTRON_MASSES)
    assert ions.phonon_frequencies() == pytest.approx([0] * 3 + [frequency] * 3)
    assert two_ions(-SPRING).phonon_frequencies() == pytest.approx([0] * 3 + [-frequency] * 3)
    assert ions.dielectric_static() == pytest.approx((3 + 4 * np.pi * CHARGE**2 / (SPRING * VOLUME)) * np.eye(3))


def test_a_strain_stretches_the_spring():
    ions = two_ions()
    force = ions.tensors["internal_strain"][0]
    assert ions.piezoelectric_relaxed() == pytest.approx(CHARGE * force / SPRING / VOLUME)
    assert ions.elastic_relaxed() == pytest.approx(-np.einsum("rag,rbd->agbd", force, force) / SPRING / VOLUME)


@pytest.mark.parametrize("masses", [MASSES, np.array([1.0, 200.0])])
def test_the_lattice_term_follows_the_masses(masses):
    ions = two_ions(masses=masses)
    first, second = ions.tensors["flexoelectric_force_response"]
    stretch = (masses[1] * first - masses[0] * second) / masses.sum() / SPRING
    assert ions.flexoelectric_lattice() == pytest.approx(CHARGE * stretch / VOLUME)


def test_flexovoltage_is_the_total_over_the_permittivity():
    ions = two_ions()
    values = evaluate_properties(ions.tensors, VOLUME, MASSES)
    permittivity = 8.8541878128e-12 * values["dielectric_static"][0, 0]
    assert values["flexovoltage"] == pytest.approx(values["flexoelectric_total"] * 1e-9 / permittivity)


def test_broken_sum_rules_do_not_reach_the_lattice_response():
    broken = two_ions()
    broken.tensors["born_charges"] += 0.3 * np.eye(3)
    broken.tensors["force_constants"][0, :, 0] += 0.01 * np.eye(3)
    assert broken.dielectric_static() == pytest.approx(two_ions().dielectric_static())


def test_one_atom_has_no_lattice_response():
    tensors = {"dielectric": np.eye(3), "born_charges": np.ones((1, 3, 3)), "force_constants": np.ones((1, 3, 1, 3))}
    values = evaluate_properties(tensors, VOLUME, np.array([40.0]))
    assert values["dielectric_static"] == pytest.approx(np.eye(3))
    assert values["phonon_frequencies"].tolist() == [0, 0, 0]


def test_each_property_follows_from_the_tensors_that_it_asks_for():
    tensors = two_ions().tensors | {"quadrupoles": np.ones((2, 3, 3, 3)), "optical_activity": np.ones((3, 3, 3))}
    tensors |= {name: np.eye(3) for name in TENSORS if name.startswith("deformation_potential")}
    tensors |= {"field_potential_vacuum": np.ones(3)}
    tensors |= {name: np.ones((2, 3)) for name in TENSORS if name.startswith("displacement_potential")}
    sheet = Vacuum.of(Crystal(np.diag([5, 5, 30]), ("B", "N"), [[0, 0, 0], [0.5, 0.5, 0]])).sheet
    for name, entry in PROPERTIES.items():
        assert set(engine_tensors([name])) <= set(TENSORS)
        if entry.formula:
            given = {need: tensors[need] for need in entry.tensors}
            assert name in evaluate_properties(given, VOLUME, MASSES, sheet if entry.sheet else None)
    assert "strain" not in plan_stages(engine_tensors(["piezoelectric_martin"]))["response"]["perturbations"]
    with pytest.raises(InputError, match="did you mean quadrupoles"):
        engine_tensors(["quadrupole"])


def test_masses():
    listed = {s: ase_masses[z] for s, z in atomic_numbers.items() if z}
    assert listed == pytest.approx(standard_masses(), rel=1e-6)
    assert atomic_masses(["Mg", "O", "O"], {"O": 18, "Si": 29}) == {"Mg": 24.305, "O": 18.0}
    for chosen in ({"O": 0}, {"O": float("nan")}, {"O": "18"}, {"Oxygen": 18}):
        with pytest.raises(InputError):
            atomic_masses(["O"], chosen)
