"""phonopy's `BORN`."""

import warnings
from contextlib import suppress

import numpy as np
import spglib

from ...engine.errors import InputError
from ...engine.system.crystal import Crystal
from ...properties.units import BOHR_IN_ANGSTROM
from ..result_file import result_crystal
from .source import Source, row

_PHONOPY_TOLERANCE = 1e-5 / BOHR_IN_ANGSTROM


def born(source: Source) -> bytes:
    """phonopy wants exactly the atoms that it finds distinct, and puts the field before the displacement.

    With no number on the first line it takes the unit factor of whichever calculator it is run for.
    """
    dielectric, charges = source.tensors("dielectric", "born_charges")
    symmetric, atom_map = source.input
    atoms = _distinct_for_phonopy(_as_the_user_has_it(source))
    if len(atoms) > len(_distinct_for_phonopy(symmetric)):
        source.notes.append(
            f"At its default tolerance phonopy finds less symmetry in the rounded input, so the file lists "
            f"{len(atoms)} atoms. It fits that input as it is, and no larger --tolerance."
        )
    heading = f"# epsilon and Z* of atoms {' '.join(str(atom + 1) for atom in atoms)}"
    return "\n".join([heading, row(dielectric), *(row(charges[atom_map[atom]].T) for atom in atoms), ""]).encode()


def _as_the_user_has_it(source: Source) -> Crystal:
    """The input before it was made symmetric, unless a relaxation has since moved away from it."""
    symmetric, result = source.input[0], source.result
    shift = result.get("diagnostics", {}).get("largest_shift", 0.0)
    if "given_structure" not in result:
        if shift > _PHONOPY_TOLERANCE / 2:
            source.notes.append(
                "Warning: the file fits the input after it was made symmetric. For the rounded input, run phonopy "
                f"with --tolerance {5 * shift * BOHR_IN_ANGSTROM:.0e}."
            )
        return symmetric
    with suppress(KeyError, TypeError, ValueError):
        given = result_crystal(result, "given_structure")
        moves = (given.reduced_positions - symmetric.reduced_positions) @ symmetric.lattice
        farthest = np.linalg.norm([*moves, *given.lattice - symmetric.lattice], axis=1).max()
        return given if farthest <= 1.01 * shift else symmetric
    raise InputError("the result is damaged: its given_structure does not have the atoms of the input")


def _distinct_for_phonopy(crystal: Crystal) -> list[int]:
    kinds = [crystal.species.index(symbol) for symbol in crystal.symbols]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        found = spglib.get_symmetry_dataset(
            (crystal.lattice.tolist(), crystal.reduced_positions.tolist(), kinds), symprec=_PHONOPY_TOLERANCE
        )
    return list(range(len(crystal))) if found is None else sorted(set(found.equivalent_atoms.tolist()))
