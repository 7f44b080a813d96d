"""What follows from the dynamical matrices of the engine, against direct phonons."""

import copy
from pathlib import Path

import numpy as np
import pytest

from aiida_longwave.engine.errors import InputError
from aiida_longwave.io.phonons import computed_matrices, phonons_of, with_bands
from aiida_longwave.io.result_file import read_result, result_values
from aiida_longwave.properties.phonons import sound
from aiida_longwave.properties.units import (
    AMU_IN_ELECTRON_MASSES,
    ATOMIC_UNIT_IN,
    BOHR_IN_ANGSTROM,
    HARTREE_IN_EV,
    HARTREE_IN_INVERSE_CM,
)
from aiida_longwave.reports.phonon_plot import draw_phonons
from aiida_longwave.reports.phonons import phonon_lines
from aiida_longwave.reports.text import render_report


def with_values(result, **values):
    changed = {name: result["results"][name] | {"value": value.tolist()} for name, value in values.items()}
    return result | {"results": result["results"] | changed}


@pytest.mark.parametrize("long_range", ["none", "dipole", "quadrupole"])
def test_the_bands_pass_through_a_point_that_only_symmetry_gave(phonons_run, direct, long_range):
    qpoint, phonons = [-0.5, 1.5, -1 / 3], phonons_of(phonons_run("screw axis"), long_range)
    sum_rule = phonons_run("screw axis")["diagnostics"]["residuals"]["acoustic"]
    expected = direct("screw axis", qpoint)["dynamical_matrix"]
    assert phonons.dynamical_matrices(np.array([qpoint]))[0] == pytest.approx(expected, abs=sum_rule + 1e-6)


def test_the_path_splits_lo_from_to_as_lyddane_sachs_and_teller_say(phonons_run):
    result = phonons_run("cubic")
    bands, values = result["phonon_bands"], result_values(result)
    at_gamma = np.array([bands["frequencies"][index] for index, label in bands["labels"] if label == "GAMMA"])
    transverse = values["phonon_frequencies"][-1]
    longitudinal = transverse * np.sqrt(values["dielectric_static"][0, 0] / values["dielectric"][0, 0])
    assert at_gamma == pytest.approx(np.tile([0, 0, 0, transverse, transverse, longitudinal], (3, 1)), abs=1e-2)
    assert phonons_of(result).frequencies([1, 0, 0])[0] == pytest.approx(values["phonon_frequencies"], abs=1e-2)


def test_the_density_of_states_counts_every_mode(phonons_run):
    result = phonons_run("left-handed triclinic")
    spectrum, masses = result["phonon_density_of_states"], phonons_of(result).masses
    frequencies, states = np.array(spectrum["frequencies"]), np.array(spectrum["states"])
    assert np.trapezoid(states, frequencies) == pytest.approx(6, rel=1e-4)
    # The mean of ω² over the zone is the trace of the on-site force constants, which the coarse mesh nearly gives.
    phonons = phonons_of(result)
    trace = np.einsum("qkaka,k", phonons.dynamical_matrices(phonons.mesh.points).real, 1 / masses).mean()
    moment = np.trapezoid(states * frequencies * abs(frequencies), frequencies)
    assert moment == pytest.approx(trace * HARTREE_IN_INVERSE_CM**2, rel=0.02)


def test_the_potential_of_a_mode_is_that_of_the_charge_which_it_induces(phonons_run, direct):
    """Without the macroscopic field the charge at G = 0 is ρ(q) itself. Its even part in q is the quadrupoles'."""
    result, qpoint = phonons_run("cubic"), np.array([0.004, 0.007, 0.009])
    phonons, found = phonons_of(result), direct("cubic", qpoint.tolist(), macroscopic_field=False, fixed_basis=True)
    q, volume = qpoint @ phonons.crystal.reciprocal, phonons.crystal.volume
    charge = -volume * found["density"][:, ~found["miller"].any(axis=1)].reshape(2, 3) - 1j * np.outer([3, 5], q)
    charge = charge.real + 1j * (charge.imag - charge.imag.mean(axis=0))
    frequencies, vectors = phonons.modes(qpoint)
    masses = np.array([result["masses"]["Al"], result["masses"]["P"]]) * AMU_IN_ELECTRON_MASSES
    moves = vectors / np.sqrt(2 * np.outer(abs(frequencies) / HARTREE_IN_INVERSE_CM, masses))[:, :, None]
    coulomb = -4 * np.pi * HARTREE_IN_EV / (volume * q @ result_values(result)["dielectric"] @ q)
    potentials = phonons.electron_phonon(qpoint)
    for ours, part in ((potentials.dipole, 1j * charge.imag), (potentials.quadrupole, charge.real)):
        assert ours == pytest.approx(coulomb * np.tensordot(moves, part), abs=0.01 * abs(ours).max())
    with pytest.raises(InputError, match="no limit at Γ"):
        phonons.electron_phonon([0, 0, 0])


def test_an_instability_at_the_zone_boundary_is_marked_until_it_is_gone(phonons_run):
    stable = phonons_run("cubic")
    assert "unstable" not in stable["diagnostics"]["quality"]
    soft = copy.deepcopy(stable)
    matrices = np.array(soft["results"]["dynamical_matrices"]["value"])
    matrices[-1, ..., 0] -= 0.05 * np.eye(6).reshape(2, 3, 2, 3)
    soft["results"]["dynamical_matrices"]["value"] = matrices.tolist()
    soft = with_bands(soft, qpoints=[[0, 0, 0]])
    assert "unstable" in soft["diagnostics"]["quality"] and any("unstable" in text for text in soft["warnings"])
    assert soft["phonons"]["instability"]["frequency"] < -100
    again = with_bands(soft | {"results": stable["results"]})
    assert (again["diagnostics"], again["warnings"]) == (stable["diagnostics"], stable["warnings"])


@pytest.mark.parametrize("case", ["cubic", "screw axis", "sheet"])
def test_the_speeds_of_sound_are_those_of_the_elastic_tensor_only_with_the_constraints(phonons_run, case):
    """That tensor holds for atoms that feel no force, and on a k-mesh that keeps Martin's rule."""
    result = with_values(phonons_run(case), forces=0 * result_values(phonons_run(case))["forces"])
    for constrained in (True, False):
        phonons = phonons_of(result, sound_constraints=constrained)
        directions = sound.distinct_directions(phonons.mesh)
        expected = sound.speeds_from_elasticity(phonons.long_waves, directions)
        assert np.allclose(sound.speeds_from_phonons(phonons, directions), expected, 5e-3, 10) == constrained


def test_the_constraints_remove_the_false_dip_of_a_crystal_of_low_symmetry(phonons_run):
    result = phonons_run("left-handed triclinic")
    qpoints = 1e-4 * np.random.default_rng(0).normal(size=(20, 3))
    assert phonons_of(result, sound_constraints=False).frequencies(qpoints).min() < -0.1
    assert phonons_of(result).frequencies(qpoints).min() > 0


def test_the_flexural_branch_is_quadratic_unless_the_sheet_is_under_stress(phonons_run):
    result, qpoints = phonons_run("sheet"), np.outer([3e-3, 6e-3], [1, -0.5, 0])  # at 1e-3, rounding is 1% of q⁴
    matrices = result_values(result)["dynamical_matrices"]
    # At so low a cutoff the sheet is unstable, so it gets springs that resist bending and nothing else.
    springs = 1 - np.cos(2 * np.pi * computed_matrices(result)[0][:, :2] @ [[1, 0, 1], [0, 1, 1]]).mean(axis=1)
    matrices[..., 2, :, 2, 0] += 0.03 * np.multiply.outer(springs**2, np.eye(2))
    result = with_values(result, dynamical_matrices=matrices)
    relaxed = result | {"diagnostics": result["diagnostics"] | {"quality": []}}
    phonons, found = phonons_of(relaxed), with_bands(relaxed)
    near, far = phonons.frequencies(qpoints)[:, 0] / HARTREE_IN_INVERSE_CM
    assert near > 0 and far == pytest.approx(4 * near, rel=1e-2)
    q, area = np.linalg.norm(qpoints[0] @ phonons.crystal.reciprocal), phonons.crystal.volume / 15
    stiffness = phonons.masses.sum() / area * near**2 / q**4 * HARTREE_IN_EV
    assert found["phonons"]["sound"]["bending_stiffness_ev"] == pytest.approx([stiffness] * 3, rel=5e-3)
    assert found["phonons"]["instability"] is None and "Bending stiffness (eV)" in "".join(phonon_lines(found))
    stretched = result | {"diagnostics": result["diagnostics"] | {"quality": ["residual_stress"]}}
    slow = phonons_of(with_values(stretched, stress=1e-4 * np.eye(3))).frequencies(qpoints)[0, 0]
    speed = np.sqrt(1e-4 * phonons.crystal.volume / phonons.masses.sum())
    assert slow / HARTREE_IN_INVERSE_CM == pytest.approx(speed * q, rel=5e-3)


def test_the_infrared_strengths_add_up_to_the_lattice_permittivity(phonons_run):
    result = phonons_run("left-handed triclinic")
    modes, values = result["phonons"]["gamma_modes"], result_values(result)
    in_atomic_units = 4.8032047**-2 / AMU_IN_ELECTRON_MASSES * HARTREE_IN_INVERSE_CM**2
    total = sum(mode["infrared_strength"] / mode["frequency"] ** 2 for mode in modes) * in_atomic_units
    lattice = np.trace(values["dielectric_static"] - values["dielectric"])
    assert 4 * np.pi * total / phonons_of(result).crystal.volume == pytest.approx(lattice, rel=1e-4)


def test_phonopy_finds_our_thermodynamics_in_the_same_force_constants(phonons_run):
    from phonopy import Phonopy
    from phonopy.structure.atoms import PhonopyAtoms

    result = with_bands(phonons_run("cubic"), "none", [[0, 0, 0]], sound_constraints=False)
    phonons, ours = phonons_of(result), result["phonon_thermodynamics"]
    crystal, points, masses = phonons.crystal, phonons.mesh.points, list(result["masses"].values())
    cell = PhonopyAtoms(crystal.symbols, cell=crystal.lattice * BOHR_IN_ANGSTROM, masses=masses,
                        scaled_positions=crystal.reduced_positions)  # fmt: skip
    theirs = Phonopy(cell, 3 * np.eye(3, dtype=int), primitive_matrix=np.eye(3))
    kinds, waves = np.repeat([0, 1], 27), np.exp(6j * np.pi * points @ theirs.supercell.scaled_positions.T)
    matrices = phonons.dynamical_matrices(points)[:, kinds][:, :, :, kinds]
    constants = np.einsum("qi,qiajb,qj->ijab", waves, matrices, waves.conj()).real / 27
    theirs.force_constants = constants * HARTREE_IN_EV / BOHR_IN_ANGSTROM**2
    theirs.run_mesh(ours["qmesh"], is_gamma_center=True)
    theirs.run_thermal_properties(temperatures=ours["temperatures"], cutoff_frequency=1e-3)
    for name in ("free_energy", "entropy", "heat_capacity"):
        assert ours[name] == pytest.approx(getattr(theirs.thermal_properties, name), abs=5e-4)


def test_the_plot_draws_the_bands_and_the_states_of_each_element(phonons_run):
    result = phonons_run("cubic")
    panels = {axes.get_label(): axes for axes in draw_phonons(result).axes}
    drawn = np.array([line.get_ydata() for line in panels["b"].lines[:6]]).T
    assert drawn[~np.isnan(drawn[:, 0])].tolist() == result["phonon_bands"]["frequencies"]
    assert [label.get_text() for label in panels["d"].get_xticklabels()] == ["Γ", "X", "U|K", "Γ", "L", "W", "X"]
    curves = {line.get_label(): line.get_data() for line in panels["s"].lines}
    assert {name: np.trapezoid(*curve) for name, curve in curves.items()} == pytest.approx({"Al": 3, "P": 3}, 1e-3)
    highest = curves["Al"][1] > 0.9 * curves["Al"][1].max()
    assert curves["Al"][0][highest].sum() > curves["P"][0][highest].sum()  # the lighter atom moves more


def test_a_result_of_release_0_2_0_shows_what_it_stored_and_is_interpolated_again():
    old = read_result(Path(__file__).with_name("stored_by_0.2.0.json.gz"))
    assert "They DISAGREE: difference 21.9%" in render_report(old) and draw_phonons(old).axes
    qpoints, stored = old["phonon_bands"]["qpoints"], np.array(old["phonon_bands"]["frequencies"])
    assert phonons_of(old).frequencies(qpoints) == pytest.approx(stored, abs=1e-4)
    free, held = (with_bands(old, qpoints=qpoints, sound_constraints=choice) for choice in (False, None))
    assert free["phonon_bands"]["frequencies"] == pytest.approx(stored, abs=1e-4)
    assert held["phonon_bands"]["frequencies"][0][0] > stored[0, 0] + 10
    assert "No error bar" in render_report(held) and "sound_mismatch" not in held["diagnostics"]["quality"]


def test_a_piezoelectric_stiffens_one_shear_wave_along_110(phonons_run):
    result = phonons_run("cubic")
    phonons, values = phonons_of(with_values(result, stress=np.zeros((3, 3)))), result_values(result)
    c, e = values["elastic_relaxed"] * 1e9, values["piezoelectric_relaxed"][0, 1, 2]
    stiffened = c[0, 1, 0, 1] + e**2 / (8.8541878e-12 * values["dielectric_static"][0, 0])
    moduli = [(c[0, 0, 0, 0] - c[0, 0, 1, 1]) / 2, stiffened, (c[0, 0, 0, 0] + c[0, 0, 1, 1]) / 2 + c[0, 1, 0, 1]]
    density = sum(result["masses"].values()) * 1.66053907e-27 / (phonons.crystal.volume * 0.52917721e-10**3)
    speeds = sound.speeds_from_elasticity(phonons.long_waves, np.array([[1, 1, 0]]))[0]
    assert speeds == pytest.approx(np.sqrt(np.sort(moduli) / density), rel=1e-6)
    assert stiffened > (1 + 1e-4) * c[0, 1, 0, 1]


def test_the_speeds_from_the_bands_are_their_slopes(phonons_run):
    result = phonons_run("cubic")
    phonons, found = phonons_of(result), result["phonons"]["sound"]
    q = 1e-3 * np.array(found["directions"]) / np.linalg.norm(found["directions"], axis=1, keepdims=True)
    slopes = phonons.frequencies(q @ np.linalg.inv(phonons.crystal.reciprocal))[:, :3] / HARTREE_IN_INVERSE_CM / 1e-3
    assert slopes * ATOMIC_UNIT_IN["m/s"] == pytest.approx(np.array(found["from_bands"]), rel=1e-3)


def test_a_damaged_result_is_refused(phonons_run):
    result = phonons_run("cubic")
    with pytest.raises(InputError, match="aiida-longwave phonons"):
        computed_matrices({key: value for key, value in result.items() if key != "phonons"})
    with pytest.raises(InputError, match="do not fill the q-mesh"):
        phonons_of(result | {"phonons": result["phonons"] | {"qmesh": [6, 6, 6]}})
    with pytest.raises(InputError, match="damaged"):
        phonons_of(result | {"masses": {}})
