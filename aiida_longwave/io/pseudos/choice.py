"""Which pseudopotential each element gets, and the functional and cutoff that follow. Imports no AiiDA."""

from collections.abc import Iterable, Mapping, Sequence

from ...engine.errors import PseudopotentialError
from ...engine.pseudo import builtin_content, read_pseudopotential
from ...engine.pseudo.base import Pseudopotential
from ...engine.pseudo.builtin import frozen_semicore
from ...engine.pseudo.elements import SYMBOLS
from ..choices import Choices
from .file import PseudoFile, printable_name, read_pseudo_file
from .folder import PseudoFolder
from .tables import BUILTIN, default_name, table_for

__all__ = ["BUILTIN_XC", "PseudoFile", "choose_pseudos", "mismatch_warnings", "printable_name"]

BUILTIN_XC = "lda-teter"  # what the LDA entries of the built-in table were fitted with
_LIGHTEST_WITH_SPIN_ORBIT = SYMBOLS.index("Na")  # below it the splittings are of a few meV


def choose_pseudos(
    species: Sequence[str], choices: Choices, spin_orbit: bool = False
) -> tuple[dict[str, PseudoFile], str]:
    """The files by element, and the functional.

    Named files come first, then the folder or the family, then the installed default, then the built-in table.
    """
    files = _given_files(species, choices)
    xc = choices.xc or _commonest_functional(files.values())
    if missing := [symbol for symbol in species if symbol not in files]:
        table = table_for(xc, spin_orbit)
        xc = xc or (table.xc if table else BUILTIN_XC)
        for symbol in missing:
            if table and symbol in table.records:
                files[symbol] = table.file(symbol)
                continue
            note = None
            if table:
                note = f"The installed table {table.name} has no {symbol}, which comes from the built-in table."
            elif default_name() != BUILTIN:
                note = f"No installed table is made for {xc}, so {symbol} comes from the built-in table."
            content, name = builtin_content(symbol, xc, spin_orbit), f"{symbol}.builtin"
            files[symbol] = PseudoFile(name, content, read_pseudopotential(content, name, symbol), note=note)
    return {symbol: files[symbol] for symbol in species}, xc or BUILTIN_XC


def mismatch_warnings(pseudos: Mapping[str, Pseudopotential], xc: str, spin_orbit: bool = False) -> list[str]:
    """Where a pseudopotential does not fit the run: its functional, its spin-orbit part, a poor built-in entry."""
    warnings = []
    for symbol, pseudo in sorted(pseudos.items()):
        subject = f"The pseudopotential of {symbol}"
        if pseudo.xc != xc:
            warnings.append(f"{subject} was made for {pseudo.xc or 'an unknown functional'}, not for {xc}.")
        if pseudo.spin_orbit and not spin_orbit:
            warnings.append(f"{subject} is fully relativistic: its scalar part is used, without spin-orbit coupling.")
        if spin_orbit and not pseudo.spin_orbit and SYMBOLS.index(symbol) >= _LIGHTEST_WITH_SPIN_ORBIT:
            warnings.append(f"{subject} has no spin-orbit part, so {symbol} adds no spin-orbit coupling.")
        if pseudo.builtin and (shell := frozen_semicore(pseudo)):
            warnings.append(
                f"The built-in pseudopotential of {symbol} freezes the shallow {shell} shell and has no core "
                "correction, so bond lengths, phonons and what follows from them may be poor at any cutoff. "
                "`aiida-longwave pseudos install` gets better ones."
            )
    return warnings


def _given_files(species: Sequence[str], choices: Choices) -> dict[str, PseudoFile]:
    if choices.pseudo_dir is not None and choices.family is not None:
        raise PseudopotentialError("give --pseudo-dir or --family, not both")
    files = {s: read_pseudo_file(s, choices.pseudos[s], choices.xc) for s in species if s in choices.pseudos}
    missing = [symbol for symbol in species if symbol not in files]
    if choices.pseudo_dir is not None:
        folder = PseudoFolder(choices.pseudo_dir)
        files |= {symbol: folder.file(symbol, choices.xc) for symbol in missing}
    if choices.family is not None:
        from ..stored import family_pseudos

        for symbol, (node, cutoff) in family_pseudos(choices, missing).items():
            files[symbol] = read_pseudo_file(symbol, node, choices.xc, cutoff)
    return files


def _commonest_functional(files: Iterable[PseudoFile]) -> str | None:
    made_for = []
    for file in files:
        if file.pseudo.xc is None:
            raise PseudopotentialError(
                f"pseudopotential {file.name}: it was made for an unknown functional; give --xc to run it anyway"
            )
        made_for.append(file.pseudo.xc)
    return max(sorted(made_for), key=made_for.count, default=None)
