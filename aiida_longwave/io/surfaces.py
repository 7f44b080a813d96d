"""The flexovoltage of a whole plate: which slab to relax next, and what the relaxed ones say.

    φ = φ_bulk − ∂(vacuum level − mean electrostatic potential in the middle of a slab)/∂η

Each thickness is relaxed once stretched and once compressed. That potential falls by φ_L, the clamped-ion longitudinal
flexovoltage of about −10 V, times the filling of the middle with atoms, which in a thin slab is not yet the bulk's. So
the sum of the level and that product is differentiated, and the bulk's own change of filling is put back.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..convergence.kmesh import choose_kmesh
from ..engine.arrays import Array
from ..engine.errors import InputError
from ..engine.system.crystal import Crystal
from ..engine.system.symmetry import SpaceGroup
from ..engine.system.vacuum import Vacuum
from ..properties.slabs import Termination, level_and_filling, terminations
from ..properties.units import BOHR_IN_ANGSTROM, HARTREE_IN_EV
from .bending import VACUUM_PERMITTIVITY, Orientation, coefficients, indices_text
from .result_file import Result, result_crystal, result_values
from .structures import prepare_structure

STRAIN = 0.015  # the largest principal strain of a slab
_SCF_TOLERANCE = 2e-6
_FORCE_NOISE = 3e-6  # Ha/bohr
_USUAL_SENSITIVITY = 30.0  # V by which the level of an oxide moves for each Ha/bohr of force that relaxes
_ANHARMONICITY = 30.0  # bohr/Ha; a force F is linear in the displacements up to this times F²

Slab = Mapping[str, Any]  # what `Surface.measure` says of one relaxed slab


def sort_terminations(
    crystal: Crystal, orientation: Orientation, wanted: Sequence[str] | None = None
) -> tuple[dict[str, Termination], dict[str, str]]:
    """Those of the `wanted` that can be computed, and why each other is refused. Raises InputError if none is left."""
    plane = f"({indices_text(orientation.plane)})"
    if Vacuum.of(crystal).dimensions < 3:
        raise InputError("the cell holds vacuum already, and slabs are cut from a bulk crystal")
    try:
        found = {t.name: t for t in terminations(prepare_structure(crystal, True).computed, orientation.normal)}
    except InputError as error:
        raise InputError(f"the plane {plane} is refused, since {error}") from None
    if unknown := [name for name in wanted or () if name not in found]:
        raise InputError(f"the plane {plane} has no termination {unknown[0]!r}: choose from {', '.join(found)}")
    found = {name: termination for name, termination in found.items() if name in (wanted or found)}
    refused = {
        name: f"it is polar: each face has a formal charge of {min(termination.charges, key=abs) / 2:+g} e a cell, "
        "which only carriers, defects or a reconstruction can offset"
        for name, termination in found.items()
        if termination.is_polar
    }
    if len(refused) == len(found):
        raise InputError(none_left(orientation.plane, refused))
    return {name: termination for name, termination in found.items() if name not in refused}, refused


def none_left(plane: Sequence[int], refused: Mapping[str, str]) -> str:
    causes = "; ".join(f"{name}: {cause}" for name, cause in refused.items())
    return f"no termination of ({indices_text(plane)}) is left. {causes}"


@dataclass(frozen=True, eq=False)
class Surface:
    """One termination of a `bulk` result. `slabs` are those relaxed so far, two for each thickness."""

    bulk: Result
    orientation: Orientation
    termination: Termination
    slabs: Sequence[Slab]

    @classmethod
    def of(
        cls, bulk: Result, plane: Sequence[int], along: Sequence[int], name: str, slabs: Sequence[Slab]
    ) -> "Surface":
        orientation = Orientation.of(crystal := result_crystal(bulk), plane, along)
        return cls(bulk, orientation, sort_terminations(crystal, orientation, [name])[0][name], slabs)

    def next_slab(self) -> Crystal:
        """It starts from the moves of the thinner slab, and of its twin under the opposite strain."""
        count, moves = len(self.slabs), [np.array(slab["moves"]) for slab in self.slabs]

        def inherited(index: int) -> Array | float:
            return self.termination.carried_over(moves[index - 2], self._periods(index - 2)) if index >= 2 else 0.0

        start = inherited(count) + (moves[-1] - inherited(count - 1) if count % 2 else 0.0)
        return self.termination.slab(self._periods(count), self._deformation(count), start)

    def settings(self, spacing: float, ecut: float | None = None) -> dict[str, Any]:
        """The bulk's, with a mesh in the plane of this `spacing` in 1/Å, or as coarse as the bulk's own."""
        settings = {key: value for key, value in self.bulk["settings"].items() if key != "pseudopotentials"}
        sampled = result_crystal(self.bulk).volume * np.prod(settings["kmesh"]) * len(settings["kshifts"])
        spacing = max(spacing, 2.001 * np.pi / (sampled ** (1 / 3) * BOHR_IN_ANGSTROM))
        kmesh, kshifts = choose_kmesh(self.termination.slab(self._periods(0)), spacing)
        changes = {"ecut": ecut or settings["ecut"], "kmesh": kmesh, "kshifts": kshifts, "fft_grid": None}
        return settings | changes | {"scf_tolerance": min(settings["scf_tolerance"], _SCF_TOLERANCE)}

    def force_tolerance(self, tolerance: float) -> float:
        """What the next slab may keep, so that the relaxation takes well under half of a `tolerance` in V."""
        deformation, n = self._deformation(0), self.orientation.normal
        strain = np.trace(deformation) - n @ deformation @ n
        return max(float(tolerance * strain / (4 * max(self._sensitivity, _USUAL_SENSITIVITY))), 2 * _FORCE_NOISE)

    def measure(self, steps: Sequence[tuple[Crystal, Mapping[str, Array]]]) -> dict[str, Any]:
        """Of the next slab, from the structure and the tensors of each step of its relaxation."""
        index, normal, (last, _) = len(self.slabs), self.orientation.normal, steps[-1]
        period = self.termination.period * (1 + normal @ self._deformation(index) @ normal)
        used, cell = self.bulk["settings"]["pseudopotentials"], self.termination.cell
        full = sum(used[symbol]["valence"] for symbol in cell.symbols) / cell.volume
        levels = []
        for crystal, tensors in steps:
            sheet = Vacuum.of(crystal).sheet
            assert sheet is not None
            level, charge = level_and_filling(sheet, tensors["planar_density"], tensors["valence_charges"], period)
            levels.append(level * HARTREE_IN_EV + self._longitudinal * charge / full)
        unmoved = self.termination.slab(self._periods(index), self._deformation(index))
        moves = last.reduced_positions - unmoved.reduced_positions
        return _at_zero_force(np.array(levels), np.array([tensors["forces"].ravel() for _, tensors in steps])) | {
            "moves": ((moves - np.rint(moves)) @ last.lattice).tolist(),
            "steps": len(steps),
        }

    def history(self) -> list[dict[str, Any]]:
        """For each thickness in Å the voltage, and what the forces that remain may add to it."""
        bulk, n, history = coefficients(self.bulk)["phi"][0], self.orientation.normal, []
        for index in range(0, len(self.slabs) - 1, 2):
            stretched, compressed = self.slabs[index : index + 2]
            deformation, slab = self._deformation(index), self.termination.slab(self._periods(index))
            strain = np.trace(deformation) - n @ deformation @ n
            shift = (stretched["level"] - compressed["level"]) / 2 + self._longitudinal * np.trace(deformation)
            left = stretched["force_left"] + compressed["force_left"]
            history.append(
                {
                    "atoms": len(slab),
                    "thickness": float(np.ptp(slab.positions @ n) * BOHR_IN_ANGSTROM),
                    "phi": float(bulk.plate(n, self.orientation.bent) - shift / strain),
                    "relaxation_error": float(self._sensitivity * left / (2 * strain)),
                    "steps": stretched["steps"] + compressed["steps"],
                }
            )
        return history

    def slab_error(self) -> float | None:
        """The last change with the thickness, and the relaxation's share. None before there are two thicknesses."""
        *_, thinner, last = [None, None, *self.history()]
        return abs(last["phi"] - thinner["phi"]) + last["relaxation_error"] if thinner and last else None

    def holds(self, tolerance: float) -> bool:
        return (error := self.slab_error()) is not None and error <= tolerance

    def verdict(self, tolerance: float) -> dict[str, Any]:
        """Its entry in "surfaces". The error bar includes the bulk's, where that has one."""
        (bulk, bars), history, n = coefficients(self.bulk)["phi"], self.history(), self.orientation.normal
        entry = {"termination": self.termination.name, "phi": history[-1]["phi"], "converged": self.holds(tolerance)}
        if (error := self.slab_error()) is not None:
            entry["phi_uncertainty"] = error + (float(bulk.plate_error(n, self.orientation.bent, *bars)) if bars else 0)
        return entry | {"history": history}

    @property
    def _sensitivity(self) -> float:
        return max((slab["sensitivity"] for slab in self.slabs), default=0.0)

    @cached_property
    def _longitudinal(self) -> float:
        values, n = result_values(self.bulk), self.orientation.normal
        return float(values["flexoelectric_clamped"] @ n @ n @ n @ n / (n @ values["dielectric"] @ n)) / (
            VACUUM_PERMITTIVITY
        )

    def _periods(self, index: int) -> int:
        return self.termination.thinnest + index // 2 * self.termination.growth

    def _deformation(self, index: int) -> Array:
        """The mean of t t over the slab's symmetry moves the level as t t does, and keeps that symmetry."""
        bent = SpaceGroup.of(self.termination.slab(self._periods(index))).symmetrize(self.orientation.bent, "xx")
        deformation = coefficients(self.bulk)["phi"][0].plate_deformation(self.orientation.normal, bent)
        return (-1) ** index * STRAIN / np.linalg.eigvalsh(bent).max() * deformation


def _at_zero_force(levels: Array, forces: Array) -> dict[str, float]:
    """The level where a linear fit to the steps has the least force; that force; and the level's change per force."""
    changes, rises = forces[:-1] - forces[-1], levels[:-1] - levels[-1]
    sizes = np.linalg.norm(changes, axis=1)
    matrix = np.vstack([changes.T, np.diag(_FORCE_NOISE + _ANHARMONICITY * sizes**2)])
    target = np.concatenate([-forces[-1], np.zeros(len(sizes))])
    weights = np.linalg.lstsq(matrix, target)[0]
    return {
        "level": float(levels[-1] + weights @ rises),
        "force_left": float(np.linalg.norm(matrix @ weights - target)),
        "sensitivity": float((abs(rises) / (sizes + _FORCE_NOISE)).max(initial=0.0)),
    }
