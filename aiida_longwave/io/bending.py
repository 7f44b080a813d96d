"""The coefficients of a bent plate or beam, from the public tensors of a result of any release."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from ..engine.arrays import Array
from ..engine.errors import InputError
from ..engine.system.crystal import Crystal
from ..engine.system.vacuum import Vacuum
from ..properties.bending import Bending
from ..properties.orientation import standard_lattice
from ..properties.units import ATOMIC_UNIT_IN
from .assembly import with_new_marks
from .result_file import Result, result_crystal, result_values

VACUUM_PERMITTIVITY = ATOMIC_UNIT_IN["nC/m"] / (4 * np.pi * ATOMIC_UNIT_IN["V"])  # nC/(V m)
DEFAULT_PLANE = (0, 0, 1)
LARGEST_INDEX = 20

# The tensor behind each coefficient, and the name of its mean over all plates.
SOURCES = {
    "mu": ("flexoelectric_total", "flexoelectric_plate"),
    "phi": ("flexovoltage", None),
    "phi_valence": ("flexovoltage_valence", "flexovoltage_plate_valence"),
    "phi_conduction": ("flexovoltage_conduction", "flexovoltage_plate_conduction"),
}
NEEDS = ("elastic_relaxed", "dielectric_static", *(tensor for tensor, _ in SOURCES.values()))

_NO_MEANING = {
    "piezoelectric": "it is piezoelectric, so its charge depends on where the strain is zero",
    "unstable": "a phonon is unstable, so its ions have no equilibrium to move from",
    "elastic_unstable": "it is unstable against a strain",
    "residual_stress": "it is under stress, where the tensors are not defined (use --relax, at no pressure)",
    "residual_force": "its atoms are not at rest, where the tensors are not defined (use --relax)",
    "cell_dependent": "its cell holds vacuum",
}


@dataclass(frozen=True, eq=False)
class Orientation:
    """Indices in the standard conventional cell, and unit vectors in the crystal's own Cartesian axes."""

    plane: list[int]
    along: list[int]
    normal: Array
    direction: Array

    @classmethod
    def of(
        cls, crystal: Crystal, plane: Sequence[int] | None = None, along: Sequence[int] | None = None
    ) -> "Orientation":
        if Vacuum.of(crystal).sheet:
            raise InputError(
                "a sheet has no bulk to cut a plate from: its voltage on bending is flexovoltage_2d_total, "
                "which `aiida-longwave run` gives"
            )
        lattice, plane = standard_lattice(crystal), _indices("plane", DEFAULT_PLANE if plane is None else plane)
        along = _shortest_in(plane, lattice) if along is None else _indices("direction", along)
        if np.dot(plane, along):
            raise InputError(
                f"the direction [{indices_text(along)}] does not lie in the plane ({indices_text(plane)}), "
                f"as [{indices_text(_shortest_in(plane, lattice))}] does"
            )
        normal, direction = np.linalg.solve(lattice, plane), np.array(along) @ lattice
        return cls(plane, along, normal / np.linalg.norm(normal), direction / np.linalg.norm(direction))

    @property
    def bent(self) -> Array:
        return np.outer(self.direction, self.direction)


def indices_text(indices: Sequence[int]) -> str:
    return " ".join(map(str, indices))


def _indices(what: str, given: Sequence[int]) -> list[int]:
    whole = all(isinstance(x, int | np.integer) and abs(x) <= LARGEST_INDEX for x in given)
    if len(given) != 3 or not whole or not any(given):
        raise InputError(
            f"a {what} is three whole numbers up to {LARGEST_INDEX} in size, not all zero, not {indices_text(given)}"
        )
    return [int(x) // math.gcd(*given) for x in given]


def _shortest_in(plane: list[int], lattice: Array) -> list[int]:
    reach = 2 * max(map(abs, plane))
    steps = np.array(list(product(range(reach, -reach - 1, -1), repeat=3)))
    steps = steps[(steps @ plane == 0) & steps.any(axis=1)]
    return steps[np.linalg.norm(steps @ lattice, axis=1).round(4).argmin()].tolist()


def coefficients(result: Result) -> dict[str, tuple[Bending, tuple[float, float] | None]]:
    """Each that the result allows, with the error bars of its tensor and of the elastic one if it has them."""
    entries, values = result["results"], result_values(result)
    found = {}
    for key, (name, _) in SOURCES.items():
        if {name, "elastic_relaxed", "dielectric_static"} <= entries.keys():
            bars = entries[name].get("uncertainty"), entries["elastic_relaxed"].get("uncertainty")
            dielectric = None if key == "mu" else values["dielectric_static"]
            found[key] = Bending(values[name], values["elastic_relaxed"], dielectric), None if None in bars else bars
    return found


def with_plate_means(result: Result) -> Result:
    """The result with the means over all plates that its tensors allow. A sheet, or one that has them, is unchanged."""
    entries = dict(result["results"])
    for key, (bending, bars) in ({} if "sheet" in result["diagnostics"] else coefficients(result)).items():
        source, name = SOURCES[key]
        if name and name not in entries:
            entries[name] = {"unit": entries[source]["unit"], "indices": "", "value": bending.plate_mean()}
            entries[name] |= {"uncertainty": bending.plate_mean_error(*bars)} if bars else {}
    return result | {"results": entries}


def with_bending(
    result: Result,
    plane: Sequence[int] | None = None,
    along: Sequence[int] | None = None,
    permittivity: float | None = None,
) -> Result:
    """Adds "bending". What is None is taken from an earlier one, whose surfaces stay if they are still the same."""
    result, earlier = with_new_marks(result), result.get("bending", {})
    if plane is None:
        plane, along = earlier.get("plane"), earlier.get("along") if along is None else along
    orientation, found = Orientation.of(result_crystal(result), plane, along), coefficients(result)
    if not found:
        raise InputError("this result has no total flexoelectric tensor: compute it with `bend STRUCTURE`")
    n, bent, values = orientation.normal, orientation.bent, result_values(result)
    bending: dict[str, Any] = {"plane": orientation.plane, "along": orientation.along}
    if bending.items() <= earlier.items():
        bending |= {key: earlier[key] for key in ("surfaces", "refused", "permittivity") if key in earlier}
    bending["dielectric_static"] = float(n @ values["dielectric_static"] @ n)
    bending["no_meaning"] = [text for mark, text in _NO_MEANING.items() if mark in result["diagnostics"]["quality"]]
    for shape in ("plate", "beam"):
        bending[shape] = {}
        for key, (coefficient, bars) in found.items():
            bending[shape][key] = float(getattr(coefficient, shape)(n, bent))
            if bars:
                bending[shape][f"{key}_uncertainty"] = float(getattr(coefficient, f"{shape}_error")(n, bent, *bars))
    if permittivity := permittivity or bending.get("permittivity"):
        bending |= {shape: _with_charges(bending[shape], permittivity) for shape in ("plate", "beam")}
        bending["permittivity"] = permittivity
        if "surfaces" in bending:
            bending["surfaces"] = [_with_charges(surface, permittivity) for surface in bending["surfaces"]]
    return with_plate_means(result) | {"bending": bending}


def _with_charges(entry: dict[str, Any], permittivity: float) -> dict[str, Any]:
    """Each voltage phi… also as the coefficient mu_lab… of a crystal with this permittivity."""
    voltages = {key.removeprefix("phi"): value for key, value in entry.items() if key.startswith("phi")}
    return entry | {f"mu_lab{key}": VACUUM_PERMITTIVITY * permittivity * value for key, value in voltages.items()}
