"""The result of a phonons run: what it adds to the result file, and phonons at further q from that file."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..engine.arrays import Array
from ..engine.errors import InputError
from ..properties.marks import UNSTABLE_FREQUENCY
from ..properties.phonons.band_path import standard_path
from ..properties.phonons.interpolation import Phonons
from ..properties.phonons.long_range import ORDERS, Multipoles
from ..properties.phonons.qmesh import QMesh
from ..properties.phonons.sound import distinct_directions, speeds_from_elasticity, speeds_from_phonons
from ..properties.phonons.zone import can_be_trusted, dense_mesh, density_of_states
from ..properties.relaxed_ion import neutral_charges
from ..properties.sum_rules import relative_difference
from ..reports.phonons import phonon_marks, phonon_warnings
from .result_file import Result, result_crystal, result_values

NEEDS = ("born_charges", "quadrupoles", "dielectric_static", "elastic_relaxed", "piezoelectric_relaxed")
_MATRICES = {
    "unit": "Ha/bohr^2",
    "indices": "q-point, atom, displacement, atom, displacement, real and imaginary part; phases of the atoms",
}


def phonons_of(result: Result, long_range: str | None = None) -> Phonons:
    """The interpolation of a phonons run. `long_range` is none, dipole or quadrupole; by default the run's."""
    qpoints, matrices = computed_matrices(result)
    crystal, values = result_crystal(result), result_values(result)
    try:
        order = long_range or result["phonons"]["long_range"]
        if order not in ORDERS:
            raise InputError(f"unknown long range {order!r}: choose from {', '.join(ORDERS)}")
        multipoles = Multipoles(values["dielectric"], neutral_charges(values["born_charges"]), values["quadrupoles"])
        masses = np.array([result["masses"][symbol] for symbol in crystal.symbols])
        return Phonons(QMesh(crystal, result["phonons"]["qmesh"]), qpoints, matrices, multipoles.up_to(order), masses)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"the result is damaged: its phonons cannot be interpolated ({error!r})") from None


def computed_matrices(result: Result) -> tuple[Array, Array]:
    """The irreducible q-points, Γ first, and the dynamical matrix at each."""
    if "phonons" not in result:
        raise InputError("this result has no phonons beyond Γ: compute them with `aiida-longwave phonons STRUCTURE`")
    atoms = len(result_crystal(result))
    try:
        qpoints = np.array(result["phonons"]["computed_qpoints"], dtype=float).reshape(-1, 3)
        parts = np.array(result["results"]["dynamical_matrices"]["value"], dtype=float)
        return qpoints, parts.reshape(len(qpoints), atoms, 3, atoms, 3, 2) @ np.array([1, 1j])
    except (KeyError, TypeError, ValueError):
        raise InputError("the result is damaged: it lacks a dynamical matrix for each of its q-points") from None


def with_matrices(result: Result, qmesh: Sequence[int], qpoints: Sequence[Any], matrices: Sequence[Array]) -> Result:
    """The result of a run, with the dynamical matrices at the irreducible points of the mesh other than Γ."""
    every = np.array([result_values(result)["force_constants"], *matrices], dtype=complex)
    entry = _MATRICES | {"value": np.stack([every.real, every.imag], axis=-1).tolist()}
    computed = {"qmesh": list(qmesh), "computed_qpoints": [[0.0, 0.0, 0.0], *map(list, qpoints)]}
    return result | {"results": result["results"] | {"dynamical_matrices": entry}, "phonons": computed}


def with_bands(
    result: Result, long_range: str | None = None, qpoints: Sequence[Any] | None = None, tolerance: float | None = None
) -> Result:
    """All that follows from the stored matrices, anew. None takes the result's choice, or the standard path."""
    phonons, old = phonons_of(result, long_range), result["phonons"]
    long_range = long_range or old["long_range"]
    path = standard_path(phonons.crystal)
    on_path = phonons.frequencies(path.qpoints, path.directions)
    other = "dipole" if long_range == "quadrupole" else "quadrupole"
    bands: dict[str, Any] = {"unit": "cm^-1"}
    if qpoints is None:
        points, directions, frequencies = path.qpoints, path.directions, on_path
        bands |= {"distances": path.distances.tolist(), "labels": [list(label) for label in path.labels]}
    else:
        points, directions, frequencies = np.array(qpoints, dtype=float), None, phonons.frequencies(np.array(qpoints))
    bands |= {"qpoints": points.tolist(), "frequencies": _rounded(frequencies)}
    compared = phonons_of(result, other).frequencies(points, directions)
    bands["compared"] = {"long_range": other, "frequencies": _rounded(compared)}

    dense, weights = dense_mesh(phonons.mesh).irreducible()
    on_mesh = phonons.frequencies(dense)
    grid, states, width = density_of_states(on_mesh, weights)
    found = old | {
        "long_range": long_range,
        "symmetric_qmesh": phonons.mesh.is_symmetric,
        "sound": _sound(phonons, result, tolerance or old["sound"]["tolerance"]),
        **_softest(phonons, np.vstack([dense, path.qpoints]), np.vstack([on_mesh, on_path])),
    }
    states_entry = {"unit": "cm^-1", "broadening": width, "frequencies": _rounded(grid), "states": states.tolist()}
    return _with_caveats(result, found) | {"phonon_bands": bands, "phonon_density_of_states": states_entry}


def _rounded(frequencies: Array) -> list[Any]:
    return (frequencies.round(4) + 0.0).tolist()


def _sound(phonons: Phonons, result: Result, tolerance: float) -> dict[str, Any]:
    directions = distinct_directions(phonons)
    slopes = speeds_from_phonons(phonons, directions)
    elastic = speeds_from_elasticity(phonons, result_values(result), directions)
    difference = relative_difference(slopes, elastic)
    return {
        "unit": "m/s",
        "directions": directions.tolist(),
        "from_bands": slopes.tolist(),
        "from_elasticity": elastic.tolist(),
        "difference": difference,
        "tolerance": tolerance,
        "passed": difference <= tolerance,
    }


def _softest(phonons: Phonons, qpoints: Array, frequencies: Array) -> dict[str, Any]:
    """The deepest instability, and the deepest dip that the interpolation may have made; None where there is none."""
    lowest, trusted = frequencies[:, 0], can_be_trusted(phonons, qpoints)
    found: dict[str, Any] = {}
    for name, where in (("instability", trusted), ("dip_near_gamma", ~trusted)):
        index = np.where(where, lowest, np.inf).argmin()
        entry = {"qpoint": qpoints[index].tolist(), "frequency": float(lowest[index])}
        found[name] = entry if where[index] and lowest[index] < UNSTABLE_FREQUENCY else None
    return found


def _with_caveats(result: Result, found: dict[str, Any]) -> Result:
    """The marks and warnings of an earlier evaluation give way to those of this one."""
    diagnostics, before = result["diagnostics"], result["phonons"].get("added", {"quality": [], "warnings": []})
    quality = [mark for mark in diagnostics["quality"] if mark not in before["quality"]]
    warnings = [text for text in result["warnings"] if text not in before["warnings"]]
    added = {
        "quality": [mark for mark in phonon_marks(found) if mark not in quality],
        "warnings": phonon_warnings(found),
    }
    return result | {
        "phonons": found | {"added": added},
        "diagnostics": diagnostics | {"quality": quality + added["quality"]},
        "warnings": warnings + added["warnings"],
    }
