"""The result of a phonons run: what it adds to the result file, and phonons at further q from that file."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..convergence.qmesh import Computed, NextQpoints, PhononChoices, PhononVerdict, error_bar, next_step
from ..engine.arrays import Array
from ..engine.errors import InputError
from ..engine.system.crystal import Crystal
from ..engine.system.vacuum import Vacuum
from ..engine.terms.multipoles import ORDERS
from ..properties.marks import UNSTABLE_FREQUENCY
from ..properties.phonons import sound, zone
from ..properties.phonons.band_path import standard_path
from ..properties.phonons.gamma_modes import gamma_modes
from ..properties.phonons.interpolation import Phonons
from ..properties.phonons.long_waves import LongWaves
from ..properties.phonons.qmesh import QMesh
from .result_file import Result, result_crystal, result_values

_NEEDS = ("born_charges", "quadrupoles", "dielectric_static", "elastic_relaxed", "piezoelectric_relaxed")
_SHEET_NEEDS = ("born_charges_2d", "quadrupoles_2d", "polarizability_2d", "elastic_2d_relaxed")
_MATRICES = {
    "unit": "Ha/bohr^2",
    "indices": "q-point, atom, displacement, atom, displacement, real and imaginary part; phases of the atoms",
}
_TEMPERATURES = np.arange(0.0, 1001, 10)
_UNSTABLE_SPEED = -10.0  # m/s; less than that is rounding in a flat branch


def properties_for(cell: Crystal, asked: Sequence[str] | None, stability_only: bool = False) -> list[str] | None:
    """What the run at Γ must compute. A check of stability leaves a run's default, which is all."""
    if asked is None and stability_only:
        return None
    return list(dict.fromkeys([*(_SHEET_NEEDS if Vacuum.of(cell).sheet else _NEEDS), *(asked or ())]))


def step_after(result: Result, choices: PhononChoices, computed: Computed) -> NextQpoints | PhononVerdict:
    """`result` is that of the run at Γ. The cutoff is checked unless the user has fixed every setting."""
    measured = choices.qmesh is None or any("uncertainty" in entry for entry in result["results"].values())
    return next_step(choices, _long_waves(result), result["settings"]["ecut"], computed, measured)


def with_phonons(result: Result, choices: PhononChoices, computed: Computed) -> Result:
    """The result of the run at Γ, with all that follows from the phonons of a finished search."""
    verdict, ecut = step_after(result, choices, computed), result["settings"]["ecut"]
    assert isinstance(verdict, PhononVerdict)
    qpoints, counts = verdict.qpoints[1:], verdict.mesh.counts.tolist()
    result = with_matrices(result, counts, qpoints, [computed[ecut, q] for q in qpoints])
    direct = [{"qpoint": list(q), "frequencies": _rounded(found)} for q, found in verdict.direct.items()]
    result["phonons"] |= {"direct": direct, "cutoff": verdict.cutoff}
    wanted = verdict.qpoints if choices.stability_only else choices.qpoints
    options = choices.long_range, wanted, choices.tolerance, choices.sound_constraints
    return with_bands(result, *options, stability_only=choices.stability_only)


def phonons_of(result: Result, long_range: str | None = None, sound_constraints: bool | None = None) -> Phonons:
    """The interpolation of a phonons run. `long_range` is none, dipole or quadrupole. None takes the run's choice."""
    qpoints, matrices = computed_matrices(result)
    try:
        found = result["phonons"]
        order = long_range or found["long_range"]
        if order not in ORDERS:
            raise InputError(f"unknown long range {order!r}: choose from {', '.join(ORDERS)}")
        constrained = found.get("sound_constraints", False) if sound_constraints is None else sound_constraints
        long_waves = _long_waves(result)
        return Phonons(QMesh(long_waves.cell, found["qmesh"]), qpoints, matrices, long_waves, order, constrained)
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
    result: Result,
    long_range: str | None = None,
    qpoints: Sequence[Any] | None = None,
    tolerance: float | None = None,
    sound_constraints: bool | None = None,
    stability_only: bool = False,
) -> Result:
    """All that follows from the stored matrices, anew. None takes the result's choice, or the standard path."""
    if sound_constraints is None:
        sound_constraints = result.get("phonons", {}).get("sound_constraints", True)
    phonons, old = phonons_of(result, long_range, sound_constraints), result["phonons"]
    mesh, long_range = phonons.mesh, long_range or old["long_range"]
    path = standard_path(mesh)
    on_path = phonons.frequencies(path.qpoints, path.directions)
    other = "dipole" if long_range == "quadrupole" else "quadrupole"
    bands: dict[str, Any] = {"unit": "cm^-1"}
    if qpoints is None:
        points, directions, frequencies = path.qpoints, path.directions, on_path
        bands |= {"distances": path.distances.tolist(), "labels": [list(label) for label in path.labels]}
    else:
        points, directions, frequencies = np.array(qpoints, dtype=float), None, phonons.frequencies(np.array(qpoints))
    bands |= {"qpoints": points.tolist(), "frequencies": _rounded(frequencies)}
    compared = phonons_of(result, other, sound_constraints).frequencies(points, directions)
    bands["compared"] = {"long_range": other, "frequencies": _rounded(compared)}

    dense = zone.dense_mesh(mesh)
    points, weights = dense.irreducible()
    on_mesh, shares = phonons.shares(points := dense.to_cell(points))
    heat = {name: x.tolist() for name, x in zone.thermodynamics(on_mesh, weights, _TEMPERATURES).items()}
    found = old | {
        "long_range": long_range,
        "sound_constraints": sound_constraints,
        "stability_only": stability_only,
        "symmetric_qmesh": mesh.is_symmetric,
        "primitive": mesh.is_primitive,
        "accuracy": _accuracy(phonons, old, tolerance),
        "sound": _sound(phonons),
        **_at_gamma(phonons),
        **_softest(phonons, np.vstack([points, path.qpoints]), np.vstack([on_mesh, on_path]), stability_only),
    }
    return _with_caveats(result, found) | {
        "phonon_bands": bands,
        "phonon_density_of_states": _density_of_states(mesh.cell, on_mesh, shares * weights[:, None, None]),
        "phonon_thermodynamics": {"qmesh": dense.counts.tolist(), "temperatures": _TEMPERATURES.tolist(), **heat},
    }


def _long_waves(result: Result) -> LongWaves:
    crystal, relaxed = result_crystal(result), "residual_stress" not in result["diagnostics"]["quality"]
    return LongWaves(crystal, result_values(result), np.array([result["masses"][s] for s in crystal.symbols]), relaxed)


def _rounded(frequencies: Array) -> list[Any]:
    return (frequencies.round(4) + 0.0).tolist()


def _density_of_states(crystal: Crystal, frequencies: Array, weights: Array) -> dict[str, Any]:
    grid, states, width = zone.density_of_states(frequencies, weights.sum(axis=2))
    parts = {symbol: weights @ (np.array(crystal.symbols) == symbol) for symbol in crystal.species}
    by_element = {symbol: zone.density_of_states(frequencies, part)[1].tolist() for symbol, part in parts.items()}
    total = {"unit": "cm^-1", "broadening": width, "frequencies": _rounded(grid), "states": states.tolist()}
    return total | {"by_element": by_element}


def _accuracy(phonons: Phonons, found: Mapping[str, Any], tolerance: float | None) -> dict[str, Any] | None:
    """None where no direct phonon lies off the mesh."""
    if not found.get("direct"):
        return None
    qpoints, direct = (np.array([entry[key] for entry in found["direct"]]) for key in ("qpoint", "frequencies"))
    error, highest = error_bar(phonons, qpoints, direct)
    tolerance = tolerance or found["accuracy"]["tolerance"]
    return {"error": error, "highest": highest, "tolerance": tolerance, "passed": error <= tolerance * highest}


def _sound(phonons: Phonons) -> dict[str, Any]:
    directions = sound.distinct_directions(phonons.mesh)
    slopes = sound.speeds_from_phonons(phonons, directions)
    elastic = sound.speeds_from_elasticity(phonons.long_waves, directions)
    found = {"unit": "m/s", "directions": directions.tolist(), "from_bands": slopes.tolist()}
    # Programs written for 0.2.0 read the last three. With the constraints they say nothing, and are not reported.
    difference = float(abs(slopes - elastic).max() / max(abs(elastic).max(), 1.0))
    found |= {
        "from_elasticity": elastic.tolist(),
        "difference": difference,
        "tolerance": 0.05,
        "passed": difference <= 0.05,
    }
    if phonons.mesh.sheet:
        found |= {"bending_stiffness_ev": sound.bending_stiffness(phonons, directions).tolist()}
    return found


def _at_gamma(phonons: Phonons) -> dict[str, Any]:
    constants, charges = (
        phonons.dynamical_matrices(np.zeros((1, 3)))[0].real,
        phonons.long_waves.multipoles.born_charges,
    )
    point_group, modes = gamma_modes(phonons.mesh.crystal, constants, charges, phonons.masses)
    return {"point_group": point_group, "gamma_modes": [mode._asdict() for mode in modes]}


def _softest(phonons: Phonons, qpoints: Array, frequencies: Array, on_mesh_only: bool) -> dict[str, Any]:
    """The deepest instability, and the deepest dip that the interpolation may have made; None where there is none."""
    mesh, lowest = phonons.mesh, frequencies[:, 0]
    computed = mesh.holds(mesh.from_cell(qpoints))
    near = np.linalg.norm(mesh.shortest(mesh.from_cell(qpoints)), axis=1) <= sound.artefact_radius(phonons)
    between, found = ~computed & (not on_mesh_only), dict[str, Any]()
    for name, where in (("instability", computed | between & ~near), ("dip_near_gamma", between & near)):
        index = np.where(where, lowest, np.inf).argmin()
        entry = {"qpoint": qpoints[index].tolist(), "frequency": float(lowest[index]), "on_mesh": bool(computed[index])}
        found[name] = entry if where[index] and lowest[index] < UNSTABLE_FREQUENCY else None
    return found


def _caveats(found: Mapping[str, Any]) -> list[tuple[str | None, str]]:
    """Each warning, with its mark if it has one."""

    def where(mode: Mapping[str, Any]) -> str:
        return f"{-mode['frequency']:.1f}i cm^-1 at q = ({' '.join(f'{round(x, 4) + 0.0:g}' for x in mode['qpoint'])})"

    caveats: list[tuple[str | None, str]] = []
    if soft := found["instability"]:
        doubt = "" if soft["on_mesh"] else " That point is not on the q-mesh: confirm it with a --qmesh that holds it."
        caveats.append(("unstable", f"A phonon is unstable: {where(soft)}.{doubt}"))
    elif not found["stability_only"] and np.min(found["sound"]["from_elasticity"]) < _UNSTABLE_SPEED:
        caveats.append(("unstable", "A long sound wave is unstable: its speed is imaginary."))
    if dip := found["dip_near_gamma"]:
        cause = "So near Γ that is an error of the interpolation, which --sound-constraints removes."
        caveats.append((None, f"An acoustic branch dips to {where(dip)}. {cause}"))
    if accuracy := found["accuracy"]:
        allowed, cutoff = accuracy["tolerance"] * accuracy["highest"], found["cutoff"]
        beyond = f"cm^-1, where the tolerance is {allowed:.1f}"
        if cutoff and cutoff["change"] > allowed:
            moved = f"at {cutoff['ecut']:g} Ha one moves by {cutoff['change']:.1f} {beyond}"
            caveats.append(("low_cutoff", f"The cutoff is too low for phonons at finite q: {moved}. Raise --ecut."))
        if not accuracy["passed"]:
            error = f"their error bar is {accuracy['error']:.1f} {beyond}"
            advice = "Raise --qmesh; if that does not help, --kmesh and --ecut."
            caveats.append(("coarse_qmesh", f"The phonon bands are not converged: {error}. {advice}"))
    if not found["symmetric_qmesh"]:
        caveats.append((None, "The q-mesh lacks the crystal's symmetry, so the bands between its points lack it too."))
    if not found["primitive"]:
        folded = "its phonon branches are folded, and q-points and labels are those of its own, smaller zone"
        caveats.append((None, f"The cell is not primitive: {folded}. Without --kmesh and --fft-grid it is reduced."))
    return caveats


def _with_caveats(result: Result, found: dict[str, Any]) -> Result:
    """The marks and warnings of an earlier evaluation give way to those of this one."""
    diagnostics, before = result["diagnostics"], result["phonons"].get("added", {"quality": [], "warnings": []})
    quality = [mark for mark in diagnostics["quality"] if mark not in before["quality"]]
    warnings = [text for text in result["warnings"] if text not in before["warnings"]]
    caveats = _caveats(found)
    added = {
        "quality": [mark for mark, _ in caveats if mark and mark not in quality],
        "warnings": [text for _, text in caveats],
    }
    return result | {
        "phonons": found | {"added": added},
        "diagnostics": diagnostics | {"quality": quality + added["quality"]},
        "warnings": warnings + added["warnings"],
    }
