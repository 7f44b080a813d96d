"""The coefficients of a bent plate and beam, and their means."""

from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from aiida_longwave.engine.errors import InputError
from aiida_longwave.engine.system.crystal import Crystal
from aiida_longwave.io.bending import Orientation, coefficients, with_bending, with_plate_means
from aiida_longwave.io.choices import Choices
from aiida_longwave.io.result_file import read_result, result_crystal, result_values
from aiida_longwave.io.turning import turned
from aiida_longwave.launch.compute import compute_in_process
from aiida_longwave.properties.bending import PLATE, PLATE_VALENCE, Bending
from aiida_longwave.properties.components import in_axes
from aiida_longwave.properties.relaxed_ion import RelaxedIons
from aiida_longwave.properties.units import ATOMIC_UNIT_IN

ATLAS = Path(__file__).parents[2] / "atlas" / "results"
MEANS = ("flexoelectric_plate", "flexovoltage_plate_valence", "flexovoltage_plate_conduction")
TURN = Rotation.random(random_state=3).as_matrix()
DELTA = np.eye(3)
DILATION, SHEAR = np.einsum("ab,cd", DELTA, DELTA), np.einsum("ac,bd", DELTA, DELTA) + np.einsum("ad,bc", DELTA, DELTA)


def stored(number):
    result = read_result(ATLAS / f"mp-{number}.json.gz")
    return result | {"results": {name: entry for name, entry in result["results"].items() if name not in MEANS}}


def any_tensor(seed):
    tensor = np.random.default_rng(seed).standard_normal((3, 3, 3, 3))
    return tensor + tensor.swapaxes(2, 3)


def layered(across, sliding):
    """An elastic tensor whose layers are 1000 GPa stiff, and `across` and `sliding` between them."""
    plane, axis = np.diag([1.0, 1, 0]), np.diag([0.0, 0, 1])

    def shear(a, b):
        return np.einsum("ac,bd", a, b) + np.einsum("ad,bc", a, b)

    within = 200 * np.einsum("ab,cd", plane, plane) + 400 * shear(plane, plane)
    return within + across / 2 * shear(axis, axis) + sliding * (shear(plane, axis) + shear(axis, plane))


@pytest.mark.parametrize(
    ("number", "plate", "beam", "valence"),
    [
        (149, -0.482, -0.345, 2.229),
        (1265, -0.772, -0.591, 0.139),
        (2472, -1.240, -0.981, 1.089),
        (1565, -4.333, -3.631, 1.385),
        (19717, -18.92, -18.28, 3.781),
    ],
)
def test_cubic_crystals_of_the_atlas(number, plate, beam, valence):
    """Si, MgO, SrO, ZrO2 and PbTe; (001) bent along [100], by the closed formulas of the cubic class."""
    bending = with_bending(stored(number))["bending"]
    assert (bending["plane"], bending["along"]) == ([0, 0, 1], [1, 0, 0])
    doubts = [reason.partition(",")[0] for reason in bending["no_meaning"]]
    assert doubts == (["a phonon is unstable"] if number == 1565 else [])  # that of ZrO2 at X
    found = [bending["plate"]["mu"], bending["beam"]["mu"], bending["plate"]["phi_valence"]]
    assert found == pytest.approx([plate, beam, valence], abs=6e-4, rel=3e-4)


def test_an_isotropic_solid_has_its_closed_forms():
    lame, rigidity, longitudinal, transverse = 70.0, 50.0, -3.0, -1.0
    bending = Bending(
        transverse * DILATION + (longitudinal - transverse) / 2 * SHEAR, lame * DILATION + rigidity * SHEAR
    )
    normal, bent, poisson = TURN[0], np.outer(TURN[1], TURN[1]), lame / (2 * (lame + rigidity))
    plate = transverse - poisson / (1 - poisson) * longitudinal
    assert [bending.plate(normal, bent), bending.plate_mean()] == pytest.approx([plate, plate], abs=1e-12)
    assert bending.beam(normal, bent) == pytest.approx(transverse - poisson * (longitudinal + transverse), abs=1e-12)


def test_the_voltage_is_the_charge_over_the_permittivity_along_the_normal():
    mu, shift, dielectric = any_tensor(1), np.diag([1.0, 2, 4]), np.diag([3.0, 9, 40])
    voltage = np.tensordot(np.linalg.inv(dielectric), mu, 1) - np.multiply.outer(DELTA, shift)
    normal, bent, elastic = TURN[0], np.outer(TURN[1], TURN[1]), layered(40, 5)
    charge, level = Bending(mu, elastic), Bending(np.multiply.outer(DELTA, shift), elastic)
    expected = charge.plate(normal, bent) / (normal @ dielectric @ normal) - level.plate(normal, bent)
    assert Bending(voltage, elastic, dielectric).plate(normal, bent) == pytest.approx(expected, abs=1e-12)


def test_the_masses_drop_out():
    """In SrO they move φ_L by 4 V. What is left is the residual of the elastic sum rule."""
    crystal = result_crystal(result := stored(2472))
    tensors = {
        name: value / ATOMIC_UNIT_IN[result["results"][name]["unit"]] for name, value in result_values(result).items()
    }
    tensors["displacement_potential_valence"] = np.zeros((2, 3))  # by inversion
    volts, found = ATOMIC_UNIT_IN["V"], []
    for masses in (result["masses"], {"Sr": 16.0, "O": 16.0}):
        ions = RelaxedIons(tensors, crystal.volume, np.array([masses[symbol] for symbol in crystal.symbols]))
        bending = Bending(volts * ions.flexovoltage("valence"), ions.elastic_relaxed(), ions.dielectric_static())
        bent = [shape(TURN[0], np.outer(TURN[1], TURN[1])) for shape in (bending.plate, bending.beam)]
        means = [record.formula(ions) * ATOMIC_UNIT_IN[record.unit] for record in (PLATE, PLATE_VALENCE)]
        found.append([bending.tensor[0, 0, 0, 0], *bent, *means])
    longitudinal, *others = abs(np.subtract(*found))
    assert longitudinal > 4 and max(others) < 0.01
    added = with_plate_means(result)["results"]
    assert found[0][3:] == pytest.approx([added[name]["value"] for name in MEANS[:2]], abs=1e-4)


@pytest.mark.parametrize("number", [1565, 1143])
def test_neither_the_axes_nor_the_cell_matter(number):
    """ZrO2 and corundum, turned, and in a cell twice as large with its atoms in another order."""
    result = stored(number)
    other = turned(result, TURN)
    crystal = result_crystal(other)
    lattice = np.array([[2, 0, 0], [1, 1, 0], [0, -1, -1]]) @ crystal.lattice
    positions = np.vstack([crystal.positions, crystal.positions + crystal.lattice[0]])[::-1] + 0.3
    other["structure"] = Crystal(lattice, (2 * crystal.symbols)[::-1], positions @ np.linalg.inv(lattice)).to_dict()
    for plane, along in [(None, None), ((1, 0, 2), (2, 1, -1))]:
        first, second = (with_bending(entry, plane, along) for entry in (result, other))
        for shape in ("plate", "beam"):
            assert second["bending"][shape] == pytest.approx(first["bending"][shape], abs=1e-6)
    for name in MEANS:
        assert second["results"][name]["value"] == pytest.approx(first["results"][name]["value"], abs=1e-9)
        assert second["results"][name]["uncertainty"] == pytest.approx(first["results"][name]["uncertainty"], rel=1e-3)


@pytest.mark.parametrize(
    ("elastic", "permittivities"),
    [
        (layered(30, 2), [5, 5, 1000]),
        (layered(30, -3), [5, 5, 9]),
        (layered(300, 99), [5, 5, -80]),
        (0 * SHEAR, [1] * 3),
    ],
    ids=["soft", "sliding", "ferroelectric", "no stiffness"],
)
def test_the_mean_is_finite_and_independent_of_the_axes(elastic, permittivities):
    tensors = [any_tensor(2), elastic, np.diag(np.array(permittivities, float))]
    means = [
        Bending(*(in_axes(tensor, axes, tensor.ndim) for tensor in tensors)).plate_mean() for axes in (DELTA, TURN)
    ]
    assert means[0] == pytest.approx(means[1], abs=1e-8)


def test_the_mean_is_that_of_random_plates():
    bending = Bending(any_tensor(4), layered(400, 150), np.diag([4.0, 7, 12]))
    normals, along, _ = Rotation.random(40_000, random_state=5).as_matrix().swapaxes(0, 1)
    values = bending.plate(normals, along[:, :, None] * along[:, None])
    assert bending.plate_mean() == pytest.approx(values.mean(), abs=4 * values.std() / len(values) ** 0.5)


@pytest.mark.parametrize("shape", ["plate", "beam"])
def test_the_error_bars_bound_what_the_tensors_errors_do(shape):
    bending, _ = coefficients(stored(1265))["phi_conduction"]
    normal, bent = DELTA[2], np.diag([1.0, 0, 0])
    for of_tensor, of_elastic in [(1e-3, 0), (0, 1e-2)]:
        changes = []
        for signs in np.sign([any_tensor(seed) for seed in range(100)]):
            stiffer = np.sign(signs + signs.swapaxes(0, 1) + (signs + signs.swapaxes(0, 1)).transpose(2, 3, 0, 1))
            other = Bending(
                bending.tensor + of_tensor * signs, bending.elastic + of_elastic * stiffer, bending.dielectric
            )
            changes.append(abs(getattr(other, shape)(normal, bent) - getattr(bending, shape)(normal, bent)))
        assert 0.5 < max(changes) / getattr(bending, f"{shape}_error")(normal, bent, of_tensor, of_elastic) < 1.001


def test_a_gas_of_separate_atoms_gives_zero():
    """Though the mean potential, and with it μ, follows the density of the atoms."""
    xenon, loose = (
        Crystal(10.5 * (1 - DELTA), ("Xe",), [[0, 0, 0]]),
        {"scf_tolerance": 1e-5, "response_tolerance": 3e-4},
    )
    choices = Choices(ecut=14, kmesh=(2, 2, 2), kshifts=[(0.5, 0.5, 0.5)], threads=1, settings=loose)
    result = with_bending(compute_in_process(xenon, choices))
    plate, beam, mean = result["bending"]["plate"], result["bending"]["beam"], result["results"][MEANS[1]]["value"]
    assert [plate["phi_valence"], beam["phi_valence"], mean] == pytest.approx([0, 0, 0], abs=0.01)
    assert plate["phi"] < -0.5


def test_indices_refer_to_the_conventional_cell(silicon):
    orientation = Orientation.of(silicon, (2, 2, 0))
    assert (orientation.plane, orientation.along) == ([1, 1, 0], [0, 0, 1])
    assert sorted(abs(orientation.normal)) == pytest.approx([0, 0.5**0.5, 0.5**0.5])
    assert Orientation.of(silicon, (1, 1, 1)).along == [1, 0, -1]
    for plane, along, cause in [((0, 0, 0), None, "not all zero"), ((0, 0, 1), (1, 0, 1), "does not lie in the plane")]:
        with pytest.raises(InputError, match=cause):
            Orientation.of(silicon, plane, along)
