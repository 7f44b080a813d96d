"""What the readers of all formats share: the text that they are given, and ways of writing numbers and cells."""

import ast
import operator
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ...engine.arrays import Array
from ...engine.system.crystal import Crystal
from ...engine.system.vacuum import with_vacuum
from ...engine.text import parse_number
from ...properties.units import BOHR_IN_ANGSTROM
from .refusals import no_cell

ANGSTROM = 1 / BOHR_IN_ANGSTROM  # in bohr

_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


def evaluate(word: str, what: str) -> float:
    """A number, or arithmetic on numbers such as 1/3 or -sqrt(0.75)."""
    if len(word) > 100 or not re.search(r"[*/^(]|[\d.][-+]", word):
        return parse_number(word, what)
    try:
        value = _value(ast.parse(word.lower().replace("d", "e").replace("^", "**"), mode="eval").body)
    except (SyntaxError, KeyError, ArithmeticError, TypeError, ValueError):
        return parse_number(word, what)
    return parse_number(str(value), what)


def _value(node: ast.expr) -> float:
    match node:
        case ast.Constant(int() | float() as number):
            return float(number)
        case ast.UnaryOp(sign, operand):
            return _OPERATORS[type(sign)](_value(operand))
        case ast.BinOp(left, operation, right):
            return _OPERATORS[type(operation)](_value(left), _value(right))
        case ast.Call(ast.Name("sqrt"), [argument]):
            return _value(argument) ** 0.5
    raise ValueError


def lattice_from_cosines(lengths: Sequence[float] | Array, cosines: Sequence[float] | Array) -> Array:
    """a along x and b in the xy plane; the cosines are of α, β and γ."""
    alpha, beta, gamma = np.round(cosines, 15)  # so that a right angle gives an exact zero
    if min(lengths) <= 0:
        raise no_cell("its lengths must be above zero")
    try:
        return np.diag(lengths) @ np.linalg.cholesky([[1, gamma, beta], [gamma, 1, alpha], [beta, alpha, 1]])
    except np.linalg.LinAlgError:
        raise no_cell("no three vectors have its angles") from None


def from_cartesian(
    lattice: Array, symbols: Sequence[str], positions: Array, periodic: Sequence[bool] = (True,) * 3
) -> Crystal:
    """A sheet gets vacuum if its cell has none."""
    if sum(periodic) < 2:
        raise no_cell("it is periodic in fewer than two directions")
    if not lattice.any():
        raise no_cell("its lattice vectors are zero")
    if not all(periodic):
        lattice = with_vacuum(lattice, positions, periodic)
    Crystal(lattice, tuple(symbols), positions)  # refuses a flat cell, which has no inverse
    return Crystal(lattice, tuple(symbols), positions @ np.linalg.inv(lattice))


@dataclass(frozen=True)
class StructureText:
    """What a reader is given: a file's text and folder. It adds to `notes` whatever it did not take to the letter."""

    text: str
    folder: Path
    notes: list[str] = field(default_factory=list)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)
