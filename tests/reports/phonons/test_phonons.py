"""What follows from the dynamical matrices of the engine, against direct phonons."""

import copy

import numpy as np
import pytest

from aiida_longwave.engine.errors import InputError
from aiida_longwave.io.phonons import computed_matrices, phonons_of, with_bands
from aiida_longwave.io.result_file import result_values
from aiida_longwave.properties.phonons.sound import speeds_from_elasticity
from aiida_longwave.properties.units import AMU_IN_ELECTRON_MASSES, ATOMIC_UNIT_IN, HARTREE_IN_EV, HARTREE_IN_INVERSE_CM
from aiida_longwave.reports.phonons import phonon_lines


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


@pytest.mark.parametrize("tolerance", [1e-3, 10.0])
def test_the_speeds_of_sound_are_judged(phonons_run, tolerance):
    result = with_bands(phonons_run("cubic"), qpoints=[[0.1, 0, 0]], tolerance=tolerance)
    assert ("sound_mismatch" in result["diagnostics"]["quality"]) == (tolerance < 1)
    assert ("DISAGREE" in "".join(phonon_lines(result))) == (tolerance < 1)


def test_a_piezoelectric_stiffens_one_shear_wave_along_110(phonons_run):
    result = phonons_run("cubic")
    phonons, values = phonons_of(result), result_values(result) | {"stress": np.zeros((3, 3))}
    c, e = values["elastic_relaxed"] * 1e9, values["piezoelectric_relaxed"][0, 1, 2]
    stiffened = c[0, 1, 0, 1] + e**2 / (8.8541878e-12 * values["dielectric_static"][0, 0])
    moduli = [(c[0, 0, 0, 0] - c[0, 0, 1, 1]) / 2, stiffened, (c[0, 0, 0, 0] + c[0, 0, 1, 1]) / 2 + c[0, 1, 0, 1]]
    density = sum(result["masses"].values()) * 1.66053907e-27 / (phonons.crystal.volume * 0.52917721e-10**3)
    speeds = speeds_from_elasticity(phonons, values, np.array([[1, 1, 0]]))[0]
    assert speeds == pytest.approx(np.sqrt(np.sort(moduli) / density), rel=1e-6)
    assert stiffened > (1 + 1e-4) * c[0, 1, 0, 1]


def test_the_speeds_from_the_bands_are_their_slopes(phonons_run):
    result = phonons_run("cubic")
    phonons, sound = phonons_of(result), result["phonons"]["sound"]
    q = 1e-3 * np.array(sound["directions"]) / np.linalg.norm(sound["directions"], axis=1, keepdims=True)
    slopes = phonons.frequencies(q @ np.linalg.inv(phonons.crystal.reciprocal))[:, :3] / HARTREE_IN_INVERSE_CM / 1e-3
    assert slopes * ATOMIC_UNIT_IN["m/s"] == pytest.approx(np.array(sound["from_bands"]), rel=1e-3)


def test_a_damaged_result_is_refused(phonons_run):
    result = phonons_run("cubic")
    with pytest.raises(InputError, match="aiida-longwave phonons"):
        computed_matrices({key: value for key, value in result.items() if key != "phonons"})
    with pytest.raises(InputError, match="do not fill the q-mesh"):
        phonons_of(result | {"phonons": result["phonons"] | {"qmesh": [6, 6, 6]}})
    with pytest.raises(InputError, match="damaged"):
        phonons_of(result | {"masses": {}})
