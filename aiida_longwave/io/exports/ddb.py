"""ABINIT's derivative database, as text: the energy's derivatives for the computed cell, in Hartree atomic units.

An element is indexed by a direction and a perturbation, once for each order. Displacements go along the lattice
vectors, the electric field and the gradient along the reciprocal ones (with their 2π), and strains are Cartesian. The
layout and the factors are those of the files that ABINIT 9.6.2 writes, unless a block joins one of ABINIT 10.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np

from ... import __version__
from ...engine.arrays import Array
from ...engine.errors import InputError
from ...engine.pseudo.elements import SYMBOLS
from ...engine.system.crystal import Crystal
from ...engine.system.kpoints import Mesh
from ...engine.system.symmetry import LittleGroup, SpaceGroup
from ...engine.terms.series import VOIGT
from ...properties.catalogue import PROPERTIES
from ...properties.phonons.qmesh import with_cell_phases
from ...properties.units import ATOMIC_UNIT_IN
from ..phonons import computed_matrices
from ..result_file import LARGEST_FILE, Result, formula, read_unpacked
from ..turning import turned_tensor
from .placed import PlacedResult

_EYE, _GAMMA = np.eye(3), np.zeros(3)
_IXC = {"lda-teter": 1, "lda-pz": 2, "lda-pw92": 7, "pbe": 11, "pbesol": -116133}
_OF_ABINIT_9, _OF_ABINIT_10 = 100401, 20230401  # versions of the format
_LONG_WAVE = "3rd derivatives (long wave)"
_COUNT = re.compile(r"^ Number of data blocks= *(\d+) *\n", re.MULTILINE)
_TITLE = re.compile(r"^ (\S.{28})- # elements : *(\d+) *$", re.MULTILINE)


def ddb(placed: PlacedResult) -> bytes:
    cell, match = placed.crystal, placed.match
    hand = np.sign(np.linalg.det(cell.lattice))  # ABINIT takes only right-handed cells
    crystal = Crystal(hand * cell.lattice, cell.symbols, hand * cell.reduced_positions)
    header, derivatives = [*_header(crystal, hand, placed.result)], _Derivatives(crystal, placed)
    blocks = [derivatives.energy(), derivatives.first(), derivatives.second()]
    if "phonons" in placed.result and placed.has_our_size:
        qpoints, matrices = computed_matrices(placed.result)
        qpoints = (qpoints @ placed.computed.reciprocal @ match.image.lattice.T / (2 * np.pi)).round(12)
        matrices = turned_tensor("dynamical_matrices", matrices, match.rotation, match.atom_map)
        blocks += map(derivatives.phonon, hand * qpoints[1:], with_cell_phases(match.image, qpoints, matrices)[1:])
    blocks = [block for block in (*blocks, derivatives.long_wave()) if block]
    placed.note_what_is_left_out(["force_constants", "force_constant_moment"])
    if placed.given is None and len(placed.result.get("atom_map", ())) > len(cell):
        placed.notes.append(f"The DDB is for the primitive cell of {len(cell)} atoms that was computed.")
    if placed.sheet:
        placed.notes.append("Warning: this is a sheet, and the DDB holds the tensors of its repeated cell.")
    lines = [*header, " ", " **** Database of total energy derivatives ****", f" Number of data blocks={len(blocks):5}"]
    for block in blocks:
        lines += ["  ", *block]
    return "\n".join([*lines, ""]).encode()


@dataclass(frozen=True)
class TheirDdb:
    """A DDB that ABINIT wrote. Its electron-phonon code accepts no header but its own."""

    crystal: Crystal
    version: int
    header: str
    blocks: list[str]

    @classmethod
    def read(cls, path: str | PathLike) -> "TheirDdb | None":
        """None for any other kind of file."""
        if b"**** DERIVATIVE DATABASE ****" not in read_unpacked(path, 1000):
            return None
        try:
            if len(content := read_unpacked(path)) > LARGEST_FILE:
                raise ValueError
            header, count, data = _COUNT.split(content.decode("latin-1").replace("\r\n", "\n"))
            data = data.partition(" List of bloks")[0]
            starts = [title.start() for title in _TITLE.finditer(data)]
            blocks = [data[start:end].rstrip() for start, end in zip(starts, [*starts[1:], None], strict=True)]
            if len(blocks) != int(count) or blocks[-1].count("\n") < int(_TITLE.findall(blocks[-1])[0][1]):
                raise ValueError

            def numbers(name: str) -> Array:
                (text,) = re.findall(rf"^ +{name} ([-+.\dDE\s]+)$", header, re.MULTILINE)
                return np.array(text.replace("D", "E").split(), dtype=float)

            symbols = [SYMBOLS[round(numbers("znucl")[round(kind) - 1]) - 1] for kind in numbers("typat")]
            lattice = numbers("acell")[:, None] * numbers("rprim").reshape(3, 3)
            (version,) = re.findall(r"Version number +(\d+)", header[:200])
            return cls(Crystal(lattice, tuple(symbols), numbers("xred").reshape(-1, 3)), int(version), header, blocks)
        except (ValueError, IndexError, InputError):
            raise InputError(f"{path}: this DDB is truncated or damaged") from None

    def with_long_wave(self, placed: PlacedResult) -> bytes:
        placed.tensors("polarization_moment")
        if self.version not in (_OF_ABINIT_9, _OF_ABINIT_10):
            placed.notes.append(
                f"Warning: version {self.version} of the DDB is untested, and its factors may differ. See that anaddb "
                "prints the result's quadrupoles."
            )
        kept = [block for block in self.blocks if not block.startswith(f" {_LONG_WAVE}")]
        if len(kept) < len(self.blocks):
            placed.notes.append("The DDB had a long-wave block, whose place ours takes.")
        blocks = [*kept, "\n".join(_Derivatives(self.crystal, placed).long_wave(self.version))]
        text = f"{self.header} Number of data blocks={len(blocks):5}\n" + "".join(f"\n{block}\n" for block in blocks)
        return text.encode("latin-1")


class _Derivatives:
    """Each method gives the lines of one block, with what the result holds; none if it holds nothing of it."""

    def __init__(self, crystal: Crystal, placed: PlacedResult) -> None:
        self._placed, self._volume = placed, crystal.volume
        self._valences = np.array([_valences(placed.result)[symbol] for symbol in crystal.symbols])
        atoms = len(crystal)
        # For each kind: ABINIT's numbers of its perturbations, and the matrix from Cartesian to its directions.
        self._kinds = {
            "move": (range(1, atoms + 1), np.kron(np.eye(atoms), crystal.lattice)),
            "field": ([atoms + 2], crystal.reciprocal),
            "strain": ([atoms + 3, atoms + 4], np.eye(9).reshape(3, 3, 9)[VOIGT]),
            "gradient": ([atoms + 8], crystal.reciprocal),
        }

    def energy(self) -> list[str]:
        return [_title("Total energy", 1), _real(self._tensor("total_energy")) + _real(0)]

    def first(self) -> list[str]:
        parts = [(-self._tensor("forces"), "move"), (self._tensor("stress"), "strain")]
        return self._block("1st derivatives", [], parts)

    def second(self) -> list[str]:
        has, volume, parts = self._placed.values.keys(), self._volume, []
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

    def long_wave(self, version: int = _OF_ABINIT_9) -> list[str]:
        layouts = {  # the factor in the files of ABINIT 9 and of ABINIT 10, the order of the axes, and their kinds
            "force_constant_moment": (-0.5j, -1j, "kalbg->kalbg", "move move gradient"),
            "polarization_moment": (-0.5j, 1j, "lbag->albg", "field move gradient"),
            "flexoelectric_force_response": (-0.5, 1, "kagbd->kabdg", "move strain gradient"),
            "flexoelectric_clamped": (-0.5j * self._volume, self._volume, "agbd->abdg", "field strain gradient"),
        }
        parts = [
            ((new if version > _OF_ABINIT_9 else old) * np.einsum(order, self._tensor(name)), kinds)
            for name, (old, new, order, kinds) in layouts.items()
            if name in self._placed.values
        ]
        return self._block(_LONG_WAVE, [_GAMMA] * 3, parts)

    def _tensor(self, name: str) -> Array:
        return self._placed.tensors(name)[0] / ATOMIC_UNIT_IN[PROPERTIES[name].unit]

    def _block(self, title: str, qpoints: Sequence[Array], parts: Sequence[tuple[Array, str]]) -> list[str]:
        elements = [element for tensor, kinds in parts for element in self._elements(tensor, kinds.split())]
        if not elements:
            return []
        lines = [_title(title, len(elements))]
        for index, qpoint in enumerate(qpoints):
            lines.append(f"{'' if index else ' qpt':4}{''.join(f'{x + 0.0:16.8E}' for x in qpoint)}   1.0")
        for indices, value in sorted(elements, key=lambda element: element[0][::-1]):
            lines.append("".join(f"{index:4}" for index in indices) + _real(value.real) + _real(value.imag))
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


def _valences(result: Result) -> dict[str, float]:
    """Zero where the result does not say. The DDB holds Z* less this charge, so its readers get Z* either way."""
    pseudos = result["settings"].get("pseudopotentials", {})
    return {symbol: float(pseudos.get(symbol, {}).get("valence", 0)) for symbol in result["structure"]["symbols"]}


def _header(crystal: Crystal, hand: float, result: Result) -> Iterator[str]:
    settings, species, charges = result["settings"], crystal.species, _valences(result)
    group, inverse = SpaceGroup.of(crystal), np.linalg.inv(crystal.lattice)
    translations = (group.translations @ inverse).round(12)
    given = Mesh.regular(crystal, hand * crystal.reciprocal, settings["kmesh"], np.array(settings["kshifts"]))
    mesh = given.reduced_by(LittleGroup.of(group, crystal.lattice, np.zeros(3)).momentum_maps)
    bands = max(1, round(sum(charges[symbol] for symbol in crystal.symbols) / 2))
    yield from ("", " **** DERIVATIVE DATABASE ****    ", f"+DDB, Version number{_OF_ABINIT_9:10}", "")
    yield from (f" {formula(crystal.symbols)}, computed by aiida-longwave {__version__}", "")
    entries: dict[str, Any] = {
        "usepaw": 0,
        "natom": len(crystal),
        "nkpt": len(mesh),
        "nsppol": 1,
        "nsym": len(translations),
        "ntypat": len(species),
        "occopt": 1,
        "nband": bands,
        "acell": np.ones(3),
        "amu": [float(result["masses"][symbol]) for symbol in species],
        "dilatmx": 1.0,
        "ecut": float(settings["ecut"]),
        "ecutsm": 0.0,
        "intxc": 0,
        "iscf": 7,
        "ixc": _IXC[settings["xc"]],
        "kpt": (mesh.points @ crystal.lattice.T / (2 * np.pi)).round(14),
        "kptnrm": 1.0,
        "ngfft": settings.get("fft_grid") or [0, 0, 0],
        "nspden": 1,
        "nspinor": 1,
        "occ": np.full(bands, 2.0),
        "rprim": crystal.lattice,
        "dfpt_sciss": 0.0,
        "spinat": np.zeros((len(crystal), 3)),
        "symafm": [1] * len(translations),
        "symrel": np.rint(crystal.lattice @ group.rotations.mT @ inverse).astype(int),
        "tnons": translations - np.rint(translations),
        "tolwfr": 1.0,
        "tphysel": 0.0,
        "tsmear": 0.0,
        "typat": [species.index(symbol) + 1 for symbol in crystal.symbols],
        "wtk": mesh.weights,
        "xred": crystal.reduced_positions,
        "znucl": [float(SYMBOLS.index(symbol) + 1) for symbol in species],
        "zion": [charges[symbol] for symbol in species],
    }
    for name, values in entries.items():
        yield from _entry(name, values)
    yield from (" ", " No information on the potentials yet")


def _real(value: Any) -> str:
    """In 22 columns. An exponent of three digits would not fit."""
    return f"{float(value) if abs(value) > 1e-90 else 0.0:22.14E}".replace("E", "D")


def _entry(name: str, values: Sequence[Any] | Any) -> Iterator[str]:
    flat = np.ravel(values)
    if flat.dtype.kind == "f":
        cells, indent, a_line = [_real(value) for value in flat], "", 3
    else:
        cells, indent, a_line = [f"{value:5}" for value in flat], " " * 5, 9 if name == "symrel" else 12
    for start in range(0, len(cells), a_line):
        text = (indent + "".join(cells[start : start + a_line])) if np.ndim(values) or not indent else f"{values:10}"
        yield f" {'' if start else name:>9}{text}"
