"""A result in Python, from wherever it is kept. AiiDA is imported only for a stored one."""

import html
import os
from typing import TYPE_CHECKING, Any

import numpy as np

from ..engine.errors import InputError
from ..io.plan import names_a_node
from ..io.result_file import formula, read_result, refusing_damage, result_crystal, write_result

if TYPE_CHECKING:
    from ase import Atoms


class LongwaveResult(dict[str, Any]):
    """The result file as a dictionary. Each tensor is also an attribute, as an array: `result.quadrupoles`."""

    def __getattr__(self, name: str) -> Any:
        if name not in self.get("results", ()):
            raise AttributeError(f"this result has no {name!r}; it has {', '.join(self.get('results', ()))}")
        return np.array(self["results"][name]["value"], dtype=float)[()]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.get("results", ())]

    @property
    def units(self) -> dict[str, str]:
        return {name: entry["unit"] for name, entry in self["results"].items()}

    @property
    def uncertainties(self) -> dict[str, float | None]:
        """One number for all elements of a tensor, in its unit. None where the cutoff or the k-mesh was given."""
        return {name: entry.get("uncertainty") for name, entry in self["results"].items()}

    @property
    def atoms(self) -> "Atoms":
        """The computed cell, whose atoms the tensors have."""
        from ..io.structures import to_atoms

        atoms = to_atoms(result_crystal(self))
        if "masses" in self:
            atoms.set_masses([self["masses"][symbol] for symbol in atoms.symbols])
        return atoms

    def in_standard_axes(self) -> "LongwaveResult":
        from ..io.turning import in_standard_axes

        with refusing_damage():
            return LongwaveResult(in_standard_axes(self))

    def export(
        self, format: str, path: str | os.PathLike, onto: Any = None, neutral: bool = False, profile: str | None = None
    ) -> list[str]:
        """As `aiida-longwave export`. Returns its notes and warnings."""
        from ..io.exports import export_result

        return export_result(self, format, path, neutral, onto, profile)

    def save(self, path: str | os.PathLike) -> None:
        write_result(self, path)

    def report(self, type_i: bool = False) -> str:
        """What `aiida-longwave show` prints. The result of an earlier release gets today's marks and summary."""
        from ..io.assembly import with_new_marks
        from ..io.bending import with_plate_means
        from ..reports.text import render_report

        with refusing_damage():
            return render_report(with_plate_means(with_new_marks(self)), type_i)

    def __repr__(self) -> str:
        title, rows, closing = self._display()
        width = max((len(meaning) for meaning, _ in rows), default=0)
        lines = [title, *(f"  {meaning:{width}}  {value}" for meaning, value in rows), *closing]
        return "\n".join("".join(filter(str.isprintable, line)) for line in lines)

    def _repr_pretty_(self, printer: Any, _: bool) -> None:
        printer.text(repr(self))

    def _repr_html_(self) -> str:
        title, rows, closing = self._display()
        cells = "".join(f"<tr><td>{html.escape(name)}</td><td>{html.escape(value)}</td></tr>" for name, value in rows)
        notes = "".join(f"<p>{html.escape(line)}</p>" for line in closing)
        return f"<p><b>{html.escape(title)}</b></p><table>{cells}</table>{notes}"

    def _display(self) -> tuple[str, list[tuple[str, str]], list[str]]:
        from ..io.assembly import scalars
        from ..properties.catalogue import SCALARS
        from ..reports.layout import number, plus_minus

        try:
            found, rows = scalars(self), []
            for name, (scalar, record) in SCALARS.items():
                if scalar.summary and name in found:
                    error, unit = found.get(f"{name}_uncertainty"), record.unit * (record.unit != "1")
                    parts = number(found[name], abs(found[name]), error), error and plus_minus(error), unit
                    rows.append((scalar.meaning, " ".join(filter(None, parts))))
            title = f"{formula(self['structure']['symbols'])} ({found['space_group']}), gap {found['gap_ev']:.2f} eV"
            marks = [f"Take care: {', '.join(found['quality'])}"] * bool(found["quality"])
        except (KeyError, TypeError, ValueError, InputError):  # it is a dictionary, and its user may have changed it
            return f"An incomplete result, with the keys {', '.join(map(str, self))}", [], []
        return title, rows, [*marks, f"{len(self['results'])} tensors: .units lists them, and .report() gives more."]


def load(result: Any, profile: str | None = None) -> LongwaveResult:
    """`result` is the path of a result file, which may be gzipped, a workflow or its PK or UUID, or a dictionary."""
    if isinstance(result, dict):
        return LongwaveResult(result)
    if names_a_node(result):
        from ..calculations.results import load_result, result_from_node

        return LongwaveResult(
            load_result(result, profile) if isinstance(result, int | str) else result_from_node(result)
        )
    if not isinstance(result, str | os.PathLike):
        raise InputError(f"a result is a path, a workflow, or its PK or UUID, not a {type(result).__name__}")
    return LongwaveResult(read_result(result))
