"""Files for programs that interpolate phonons: phonopy's `BORN` and its parameters, and what `matdyn.x` reads."""

import warnings
from contextlib import suppress

import numpy as np
import spglib

from ...engine.arrays import Array
from ...engine.errors import InputError
from ...engine.system.crystal import Crystal
from ...properties.orientation import nearest_atoms
from ...properties.relaxed_ion import neutral_charges
from ...properties.units import AMU_IN_ELECTRON_MASSES, BOHR_IN_ANGSTROM, HARTREE_IN_EV
from ..phonons import phonons_of
from ..result_file import result_crystal
from .placed import PlacedResult, row

_PHONOPY_TOLERANCE = 1e-5 / BOHR_IN_ANGSTROM
_MOST_PAIRS = 500_000  # of atoms
_MATDYN_REACH = 14.0  # its sum over G ends where the Gaussian is exp(−14)


def born(placed: PlacedResult) -> bytes:
    """phonopy wants exactly the atoms that it finds distinct, and puts the field before the displacement.

    With no number on the first line it takes the unit factor of whichever calculator it is run for.
    """
    dielectric, charges = placed.tensors("dielectric", "born_charges")
    atoms = _distinct_for_phonopy(_as_the_user_has_it(placed))
    if len(atoms) > len(_distinct_for_phonopy(placed.crystal)):
        placed.notes.append(
            f"At its default tolerance phonopy finds less symmetry in the rounded input, so the file lists "
            f"{len(atoms)} atoms. It fits that input as it is, and no larger --tolerance."
        )
    heading = f"# epsilon and Z* of atoms {' '.join(str(atom + 1) for atom in atoms)}"
    return "\n".join([heading, row(dielectric), *(row(charges[atom].T) for atom in atoms), ""]).encode()


def _as_the_user_has_it(placed: PlacedResult) -> Crystal:
    """The input before it was made symmetric, unless a relaxation has since moved away from it."""
    if placed.given is not None:
        return placed.given
    symmetric, result = placed.crystal, placed.result
    shift = result.get("diagnostics", {}).get("largest_shift", 0.0)
    if "given_structure" not in result:
        if shift > _PHONOPY_TOLERANCE / 2:
            placed.notes.append(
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


def phonopy_params(placed: PlacedResult) -> bytes:
    """In eV and Å. phonopy takes the dipoles' forces out of the supercell's constants itself."""
    import yaml

    crystal, (counts, constants) = placed.crystal, _supercell_constants(placed)
    dielectric, charges = placed.tensors("dielectric", "born_charges")
    if np.linalg.det(crystal.lattice) < 0:  # phonopy would take its volume as negative, and LO below TO
        crystal = Crystal(-crystal.lattice, crystal.symbols, -crystal.reduced_positions)
        constants = np.roll(np.flip(constants, (0, 1, 2)), 1, (0, 1, 2))
        placed.notes.append("The cell is left-handed, so the file has its three lattice vectors reversed.")
    points = [
        {"symbol": symbol, "coordinates": position.tolist(), "mass": float(placed.result["masses"][symbol])}
        for symbol, position in zip(crystal.symbols, crystal.reduced_positions, strict=True)
    ]
    # Its supercell has all copies of one atom together, and the first lattice vector runs fastest.
    constants = constants.transpose(3, 5, 2, 1, 0, 4, 6) * HARTREE_IN_EV / BOHR_IN_ANGSTROM**2
    content = {
        "physical_unit": {"atomic_mass": "AMU", "length": "angstrom", "force_constants": "eV/angstrom^2"},
        "primitive_matrix": np.eye(3).tolist(),
        "supercell_matrix": np.diag(counts).tolist(),
        "unit_cell": {"lattice": (crystal.lattice * BOHR_IN_ANGSTROM).tolist(), "points": points},
        "nac": {
            "born_effective_charge": neutral_charges(charges).swapaxes(1, 2).tolist(),
            "dielectric_constant": dielectric.tolist(),
            "unit_conversion_factor": HARTREE_IN_EV * BOHR_IN_ANGSTROM,
        },
        "force_constants": {
            "format": "compact" if counts.prod() > 1 else "full",
            "shape": [len(crystal), len(crystal) * int(counts.prod())],
            "elements": constants.reshape(-1, 3, 3).round(12).tolist(),
        },
    }
    if placed.sheet:
        del content["nac"]
    dumper = getattr(yaml, "CSafeDumper", yaml.SafeDumper)
    return yaml.dump(content, Dumper=dumper, sort_keys=False, default_flow_style=None).encode()


def q2r(placed: PlacedResult) -> bytes:
    """In Rydberg atomic units. The constants lack the dipoles' forces, which `matdyn.x` adds."""
    crystal, (counts, constants) = placed.crystal, _supercell_constants(placed)
    dielectric, charges = placed.tensors("dielectric", "born_charges")
    charges, alat, species = neutral_charges(charges), float(np.linalg.norm(crystal.lattice[0])), crystal.species
    lines = [f"{len(species):3} {len(crystal):4}  0 {alat:.12f}{' 0.0' * 5}", *map(_precise, crystal.lattice / alat)]
    for number, symbol in enumerate(species, 1):
        lines.append(f"{number:4}  '{symbol:3}' {placed.result['masses'][symbol] * AMU_IN_ELECTRON_MASSES / 2:.8f}")
    for atom, symbol in enumerate(crystal.symbols):
        lines.append(f"{atom + 1:4} {species.index(symbol) + 1:4}{_precise(crystal.positions[atom] / alat)}")
    if placed.sheet:
        lines.append(" F 1.0")
    else:
        constants = constants - _dipoles_of_matdyn(crystal, counts, dielectric, charges, alat)
        lines += [" T 1.0", *map(_precise, dielectric)]
        for atom, charge in enumerate(charges, 1):
            lines += [f"{atom:4}", *map(_precise, charge.T)]
    lines.append("".join(f"{count:4}" for count in counts))
    cells = np.indices(tuple(counts[::-1])).reshape(3, -1).T[:, ::-1]
    labels = ["".join(f"{n + 1:4}" for n in cell) for cell in cells]
    for alpha, beta, first, second in np.ndindex(3, 3, len(crystal), len(crystal)):
        lines.append("".join(f"{n + 1:4}" for n in (alpha, beta, first, second)))
        values = 2 * constants[(*(-cells % counts).T, first, alpha, second, beta)]  # its cell is that of the first atom
        lines += [f"{label}  {value:18.11E}" for label, value in zip(labels, values, strict=True)]
    placed.notes.append(f"matdyn.x takes q in units of 2π/({alat:.6f} bohr), unless q_in_cryst_coord is true.")
    return "\n".join([*lines, ""]).encode()


def _precise(numbers: Array) -> str:
    return "".join(f" {number + 0.0:18.12f}" for number in numbers)


def _supercell_constants(placed: PlacedResult) -> tuple[Array, Array]:
    """A mesh for the cell, and the constants [l1, l2, l3, κ, α, κ′, β] between κ in cell 0 and κ′ in cell l.

    The mesh holds the points of ours, or for a very large cell is as dense. Γ has no macroscopic field.
    """
    phonons, image, rotation = phonons_of(placed.result), placed.match.image, placed.match.rotation
    ours, atoms = phonons.crystal, len(image)
    period = np.array(placed.result["phonons"]["qmesh"])[:, None] * ours.lattice
    counts, steps = np.ones(3, dtype=int), image.lattice @ np.linalg.inv(period)
    while (short := abs((counts * steps.T + 0.5) % 1 - 0.5).max(axis=0) > 1e-6).any() and counts.max() < 1000:
        counts += short
    if atoms**2 * counts.prod() > _MOST_PAIRS / 10:
        enough = np.linalg.norm(period, axis=1).max() * np.linalg.norm(image.reciprocal, axis=1) / (2 * np.pi)
        counts = np.minimum(counts, np.ceil(enough - 1e-6).astype(int))
    if atoms**2 * counts.prod() > _MOST_PAIRS:
        raise InputError(f"the force constants of {atoms} atoms would make too large a file: take a smaller cell")
    multiples = np.rint(counts[:, None] * image.lattice @ np.linalg.inv(ours.lattice))
    if not np.allclose(multiples @ ours.lattice, counts[:, None] * image.lattice, atol=1e-6):
        raise InputError("the phonons were computed in a cell that is not primitive: export them onto that cell")
    size, qpoints = round(abs(np.linalg.det(multiples))), np.zeros((1, 3), dtype=int)
    for step in np.rint(size * np.linalg.inv(multiples).T).astype(int):  # all q that repeat with the supercell
        order = size // np.gcd.reduce([size, *step])
        qpoints = np.unique((qpoints[:, None] + np.outer(range(order), step)).reshape(-1, 3) % size, axis=0)
    matrices, q = phonons.dynamical_matrices(qpoints / size), qpoints / size @ ours.reciprocal

    cells = np.indices(tuple(counts)).reshape(3, -1).T @ image.lattice
    sites = (cells[:, None] + image.positions).reshape(-1, 3)
    kinds, phases = nearest_atoms(ours.with_short_lattice(), sites)[0], np.exp(1j * q @ sites.T)
    constants = np.zeros((len(sites), atoms, 3, 3))
    for kind in range(len(ours)):
        waves = matrices[:, kinds[:atoms], :, kind].swapaxes(0, 1) * phases[:, :atoms, None, None]
        constants[kinds == kind] = np.tensordot(phases[:, kinds == kind].conj(), waves, (0, 0)).real / size
    constants = (rotation @ constants @ rotation.T).reshape(*counts, atoms, atoms, 3, 3)
    mesh = "×".join(map(str, counts))
    computed = np.allclose(qpoints * placed.result["phonons"]["qmesh"] % size, 0)
    placed.notes.append(
        f"The force constants are those of a {mesh} mesh{'' if computed else ', in part interpolated'}. "
        f"Between its points the file lacks the forces of {'dipoles and ' * bool(placed.sheet)}quadrupoles."
    )
    return counts, constants.transpose(0, 1, 2, 4, 5, 3, 6)


def _dipoles_of_matdyn(crystal: Crystal, counts: Array, dielectric: Array, charges: Array, alat: float) -> Array:
    """The constants of the Gaussian dipoles of Gonze et al., Phys. Rev. B 50, 13035 (1994), which sum to zero.

    `matdyn.x` takes the Gaussian's width from `alat`, and has no G along an axis with one q-point.
    """
    atoms, width = len(crystal), (2 * np.pi / alat) ** 2
    reach = np.sqrt(4 * width * _MATDYN_REACH) / np.linalg.norm(crystal.reciprocal, axis=1)
    limits = (reach.astype(int) + 1) * (counts > 1)
    miller = np.indices(tuple(2 * limits + 1)).reshape(3, -1).T - limits
    matrices = np.zeros((*counts, atoms, 3, atoms, 3), dtype=complex)
    for point in np.ndindex(*counts):
        wavevectors = (miller + (point / counts + 0.5) % 1 - 0.5) @ crystal.reciprocal
        screening = ((wavevectors @ dielectric) * wavevectors).sum(axis=1)
        kept = (screening > 1e-12) & (screening < 4 * width * _MATDYN_REACH)
        wavevectors, weights = wavevectors[kept], np.exp(-screening[kept] / (4 * width)) / screening[kept]
        waves = np.einsum("ng,kbg,nk->nkb", wavevectors, charges, np.exp(-1j * wavevectors @ crystal.positions.T))
        matrices[point] = (
            4 * np.pi / crystal.volume * np.tensordot(waves.conj() * weights[:, None, None], waves, (0, 0))
        )
    constants = np.fft.fftn(matrices, axes=(0, 1, 2), norm="forward").real
    constants[0, 0, 0] -= np.einsum("kl,kab->kalb", np.eye(atoms), constants.sum(axis=(0, 1, 2, 5)))
    return constants
