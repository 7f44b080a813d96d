"""ABINIT's derivative database, as text: the energy's derivatives for the computed cell, in Hartree atomic units.

An element is indexed by a direction and a perturbation, once for each order. Displacements go along the lattice
vectors, the electric field and the gradient along the reciprocal ones (with their 2π), and strains are Cartesian. The
layout and the factors are those of the files that ABINIT 9.6.2 writes.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ...engine.arrays import Array
from ...engine.errors import InputError
from ...engine.system.crystal import Crystal
from ...engine.terms.series import VOIGT
from ...properties.catalogue import PROPERTIES
from ...properties.phonons.qmesh import with_cell_phases
from ...properties.units import ATOMIC_UNIT_IN
from ..phonons import computed_matrices
from .ddb_header import header_lines, real, valences
from .source import Source

_EYE, _GAMMA = np.eye(3), np.zeros(3)


def ddb(source: Source) -> bytes:
    cell = source.computed
    sign = np.sign(np.linalg.det(cell.lattice))  # ABINIT takes only right-handed cells
    crystal = Crystal(sign * cell.lattice, cell.symbols, sign * cell.reduced_positions)
    try:
        header, derivatives = [*header_lines(crystal, source.result)], _Derivatives(crystal, source)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"the result is damaged: its settings or masses cannot be read ({error!r})") from None
    blocks = [derivatives.energy(), derivatives.first(), derivatives.second()]
    if "phonons" in source.result:
        qpoints, matrices = computed_matrices(source.result)
        blocks += map(derivatives.phonon, sign * qpoints[1:], with_cell_phases(cell, qpoints, matrices)[1:])
    blocks = [block for block in (*blocks, derivatives.long_wave()) if block]
    if len(source.input[0]) > len(cell):
        source.notes.append(
            f"The DDB is for the primitive cell of {len(cell)} atoms that was computed, and holds that cell."
        )
    if source.sheet_normal is not None:
        source.notes.append("Warning: this is a sheet, and the DDB holds the tensors of its repeated cell.")
    lines = [*header, " ", " **** Database of total energy derivatives ****", f" Number of data blocks={len(blocks):5}"]
    for block in blocks:
        lines += ["  ", *block]
    return "\n".join([*lines, ""]).encode()


class _Derivatives:
    """Each method gives the lines of one block, with what the result holds; none if it holds nothing of it."""

    def __init__(self, crystal: Crystal, source: Source) -> None:
        self._source, self._volume = source, crystal.volume
        self._valences = np.array([valences(source.result)[symbol] for symbol in crystal.symbols])
        atoms = len(crystal)
        # For each kind: ABINIT's numbers of its perturbations, and the matrix from Cartesian to its directions.
        self._kinds = {
            "move": (range(1, atoms + 1), np.kron(np.eye(atoms), crystal.lattice)),
            "field": ([atoms + 2], crystal.reciprocal),
            "strain": ([atoms + 3, atoms + 4], np.eye(9).reshape(3, 3, 9)[VOIGT]),
            "gradient": ([atoms + 8], crystal.reciprocal),
        }

    def energy(self) -> list[str]:
        return [_title("Total energy", 1), real(self._tensor("total_energy")) + real(0)]

    def first(self) -> list[str]:
        parts = [(-self._tensor("forces"), "move"), (self._tensor("stress"), "strain")]
        return self._block("1st derivatives", [], parts)

    def second(self) -> list[str]:
        has, volume, parts = self._source.values.keys(), self._volume, []
        if "force_constants" in has:
            parts.append((self._tensor("force_constants"), "move move"))
        if "dielectric" in has:
            parts.append((-volume / (4 * np.pi) * (self._tensor("dielectric") - _EYE), "field field"))
        if "born_charges" in has:
            electronic = self._tensor("born_charges") - np.multiply.outer(self._valences, _EYE)
            parts += [(electronic, "move field"), (electronic.transpose(2, 0, 1), "field move")]
        if "piezoelectric_clamped" in has:
            parts.append((volume * self._tensor("piezoelectric_clamped"), "field strain"))
        # ABINIT strains a cell that is already strained, in reduced coordinates: hence the force and the stress.
        if "internal_strain" in has:
            carried = _symmetric(np.einsum("ab,kd->kabd", _EYE, self._tensor("forces")))
            parts.append((-self._tensor("internal_strain") - carried, "move strain"))
        if "elastic_clamped" in has:
            carried = _symmetric(np.einsum("ab,gd->agbd", _EYE, self._tensor("stress")))
            parts.append(
                (volume * (self._tensor("elastic_clamped") + carried + carried.swapaxes(0, 1)), "strain strain")
            )
        return self._block("2nd derivatives (non-stat.)", [_GAMMA], parts)

    def phonon(self, qpoint: Array, matrix: Array) -> list[str]:
        return self._block("2nd derivatives (non-stat.)", [qpoint], [(matrix, "move move")])

    def long_wave(self) -> list[str]:
        layouts = {
            "force_constant_moment": (-0.5j, "kalbg->kalbg", "move move gradient"),
            "polarization_moment": (-0.5j, "lbag->albg", "field move gradient"),
            "flexoelectric_force_response": (-0.5, "kagbd->kabdg", "move strain gradient"),
            "flexoelectric_clamped": (-0.5j * self._volume, "agbd->abdg", "field strain gradient"),
        }
        parts = [
            (factor * np.einsum(order, self._tensor(name)), kinds)
            for name, (factor, order, kinds) in layouts.items()
            if name in self._source.values
        ]
        return self._block("3rd derivatives (long wave)", [_GAMMA] * 3, parts)

    def _tensor(self, name: str) -> Array:
        return self._source.tensors(name)[0] / ATOMIC_UNIT_IN[PROPERTIES[name].unit]

    def _block(self, title: str, qpoints: Sequence[Array], parts: Sequence[tuple[Array, str]]) -> list[str]:
        elements = [element for tensor, kinds in parts for element in self._elements(tensor, kinds.split())]
        if not elements:
            return []
        lines = [_title(title, len(elements))]
        for index, qpoint in enumerate(qpoints):
            lines.append(f"{'' if index else ' qpt':4}{''.join(f'{x + 0.0:16.8E}' for x in qpoint)}   1.0")
        for indices, value in sorted(elements, key=lambda element: element[0][::-1]):
            lines.append("".join(f"{index:4}" for index in indices) + real(value.real) + real(value.imag))
        return lines

    def _elements(self, tensor: Array, kinds: Sequence[str]) -> Iterator[tuple[tuple[int, ...], complex]]:
        """The axes of `tensor` are those of its kinds, in their order."""
        labels = []
        for kind in kinds:  # each step acts on the first axes and moves them last
            numbers, matrix = self._kinds[kind]
            tensor = (matrix @ tensor.reshape(matrix.shape[1], -1)).T
            labels.append([(direction, number) for number in numbers for direction in (1, 2, 3)])
        for place, value in np.ndenumerate(tensor.reshape([len(axis) for axis in labels])):
            yield sum((axis[index] for axis, index in zip(labels, place, strict=True)), ()), complex(value)


def _title(name: str, elements: int) -> str:
    return f" {name:29}- # elements :{elements:8}"


def _symmetric(tensor: Array) -> Array:
    return (tensor + tensor.swapaxes(2, 3)) / 2
