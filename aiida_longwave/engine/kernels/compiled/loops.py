"""The language in which the innermost loops are written.

A loop is written as a Python function of integers, which are counts, strides and addresses. It works on bundles: as
many complex numbers as fill a vector register, one from each of several states.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, reduce
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np
from llvmlite import ir


def _has_avx512() -> bool:
    with suppress(OSError), Path("/proc/cpuinfo").open() as file:
        return any("avx512f" in line.split() for line in takewhile(str.strip, file))  # the first core
    return False


# A bundle that is wider than the registers spills them, and takes more than twice as long.
BUNDLE_BYTES, REGISTERS = (64, 32) if _has_avx512() else (32, 16)

_INTEGER, _INDEX, _POINTER = ir.IntType(64), ir.IntType(32), ir.PointerType()


class Integer:
    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self._builder, self.value = builder, value

    def __add__(self, other: "Integer | int") -> "Integer":
        return Integer(self._builder, self._builder.add(self.value, _integer(other)))

    def __mul__(self, other: "Integer | int") -> "Integer":
        return Integer(self._builder, self._builder.mul(self.value, _integer(other)))

    def __floordiv__(self, other: int) -> "Integer":
        """Of a number that is not negative."""
        return Integer(self._builder, self._builder.udiv(self.value, _integer(other)))

    def backwards(self, turn: "Integer") -> "Integer":
        """The index, in a loop over this many from the last to the first.

        Sums over plane waves go that way, or rounding would lose the small terms of the fast ones.
        """
        return self + (turn + 1) * -1


class Bundle:
    """Real and imaginary parts in turn. Its operators act on each part alone."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self._builder, self.value, self._size = builder, value, value.type.count

    def __add__(self, other: "Bundle") -> "Bundle":
        return self._with("fadd", other)

    def __sub__(self, other: "Bundle") -> "Bundle":
        return self._with("fsub", other)

    def __mul__(self, other: "Bundle | float") -> "Bundle":
        return self._with("fmul", other if isinstance(other, Bundle) else self._constant(other, other))

    def __truediv__(self, other: "Bundle") -> "Bundle":
        return self._with("fdiv", other)

    def times(self, real: "Bundle", imaginary: "Bundle", conjugate: bool = False) -> "Bundle":
        """The complex product with real + i imaginary, or with its conjugate. Both hold each number twice."""
        direct, crossed = self * real, self.swapped() * imaginary
        first, second = direct - crossed, direct + crossed
        return second.with_imaginary(first) if conjugate else first.with_imaginary(second)

    def times_number(self, number: complex) -> "Bundle":
        if abs(number - 1) < 1e-14:
            return self
        crossed = self.swapped() * self._constant(-number.imag, number.imag)
        return crossed if abs(number.real) < 1e-14 else crossed + self * number.real

    def where_positive(self, condition: "Bundle") -> "Bundle":
        """Zero elsewhere."""
        zero = self.value.type(None)
        positive = self._builder.fcmp_ordered(">", condition.value, zero)
        return Bundle(self._builder, self._builder.select(positive, self.value, zero))

    def parts(self) -> tuple["Bundle", "Bundle"]:
        """As `times` takes them."""
        evens = [n - n % 2 for n in range(self._size)]
        return self._picked(evens), self._picked([n + 1 for n in evens])

    def total(self, first: int = 0, step: int = 1) -> "Bundle":
        """The sum of the numbers from `first` on, in steps of a power of two, as a bundle of one number."""
        if self._size == 2 * step:
            return self._picked([2 * first, 2 * first + 1])
        half = self._size // 2
        return (self._picked(range(half)) + self._picked(range(half, self._size))).total(first, step)

    def alternating(self, other: "Bundle") -> "Bundle":
        """Its own even numbers, and the odd ones of `other`."""
        return self._picked([n + n // 2 % 2 * self._size for n in range(self._size)], other)

    def with_imaginary(self, other: "Bundle") -> "Bundle":
        """Its own real parts, and the imaginary ones of `other`."""
        return self._picked([n + n % 2 * self._size for n in range(self._size)], other)

    def swapped(self) -> "Bundle":
        return self._picked([n ^ 1 for n in range(self._size)])

    def _picked(self, places: Sequence[int], other: "Bundle | None" = None) -> "Bundle":
        mask = _vector(ir.VectorType(_INDEX, len(places)), tuple(places))
        return Bundle(self._builder, self._builder.shuffle_vector(self.value, (other or self).value, mask))

    def _constant(self, even: float, odd: float) -> "Bundle":
        return Bundle(self._builder, _vector(self.value.type, (float(even), float(odd)) * (self._size // 2)))

    def _with(self, operation: str, other: "Bundle") -> "Bundle":
        return Bundle(self._builder, getattr(self._builder, operation)(self.value, other.value, flags=["contract"]))


class LoopBody:
    """The body of a function, while it is written."""

    def __init__(self, builder: ir.IRBuilder, dtype: np.dtype) -> None:
        self._builder, self.number_bytes, self.real_bytes = builder, dtype.itemsize, dtype.itemsize // 2
        self._real, self.lanes = ir.FloatType() if dtype == np.complex64 else ir.DoubleType(), lanes(dtype)

    def repeat(self, count: Integer | int, turn: Callable[..., Any], carried: Sequence[Bundle] = ()) -> list[Bundle]:
        """`carried = turn(index, *carried)` for each index below `count`."""
        builder = self._builder
        before, (test, inside, after) = builder.block, (builder.append_basic_block() for _ in range(3))
        builder.branch(test)
        builder.position_at_end(test)
        firsts = [_INTEGER(0), *(bundle.value for bundle in carried)]
        index, *others = nodes = [builder.phi(first.type) for first in firsts]
        builder.cbranch(builder.icmp_signed("<", index, _integer(count)), inside, after)
        builder.position_at_end(inside)
        current = [Bundle(builder, node) for node in others]
        changed = turn(Integer(builder, index), *current)
        nexts = [builder.add(index, _INTEGER(1)), *(bundle.value for bundle in (changed if carried else ()))]
        for node, first, following in zip(nodes, firsts, nexts, strict=True):
            node.add_incoming(first, before)
            node.add_incoming(following, builder.block)
        builder.branch(test)
        builder.position_at_end(after)
        return current

    def if_equal(self, pairs: Sequence[tuple[Integer, int]]) -> Any:
        """A context that gives two more: for where all pairs are equal, and for where they are not."""
        equal = (self._builder.icmp_signed("==", left.value, _INTEGER(right)) for left, right in pairs)
        return self._builder.if_else(reduce(self._builder.and_, equal))

    def call(self, function: Integer, arguments: Sequence[Integer | int]) -> None:
        kind = ir.FunctionType(ir.VoidType(), [_INTEGER] * len(arguments))
        self._builder.call(self._builder.inttoptr(function.value, kind.as_pointer()), list(map(_integer, arguments)))

    def integer(self, address: Integer, bits: int = 64) -> Integer:
        value = self._load(address, ir.IntType(bits))
        return Integer(self._builder, value if bits == 64 else self._builder.sext(value, _INTEGER))

    def load(self, address: Integer, numbers: int | None = None) -> Bundle:
        return Bundle(self._builder, self._load(address, ir.VectorType(self._real, 2 * (numbers or self.lanes))))

    def zero(self) -> Bundle:
        return Bundle(self._builder, ir.VectorType(self._real, 2 * self.lanes)(None))

    def real(self, address: Integer) -> Bundle:
        """One real number, in every place."""
        return Bundle(self._builder, self._load(address, ir.VectorType(self._real, 1)))._picked([0] * 2 * self.lanes)

    def pair(self, address: Integer) -> Bundle:
        """Two real numbers, as the two parts of every number."""
        return self.load(address, 1)._picked([0, 1] * self.lanes)

    def number(self, address: Integer) -> tuple[Bundle, Bundle]:
        """One complex number, as `Bundle.times` takes it."""
        return self.real(address), self.real(address + self.real_bytes)

    def store(self, address: Integer, stored: Bundle | Integer) -> None:
        self._builder.store(stored.value, self._builder.inttoptr(address.value, _POINTER), align=4)

    def add(self, address: Integer, bundle: Bundle) -> None:
        self.store(address, Bundle(self._builder, self._load(address, bundle.value.type)) + bundle)

    def _load(self, address: Integer, kind: ir.Type) -> ir.Value:
        return self._builder.load(self._builder.inttoptr(address.value, _POINTER), align=4, typ=kind)


def function_text(name: str, write: Callable[..., None], arguments: int, dtype: np.dtype) -> str:
    """In LLVM's language. `write` takes a `LoopBody` and that many integers."""
    module = ir.Module()
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [_INTEGER] * arguments), name)
    function.attributes.add("nounwind")
    builder = ir.IRBuilder(function.append_basic_block())
    write(LoopBody(builder, dtype), *(Integer(builder, argument) for argument in function.args))
    builder.ret_void()
    return str(module)


def lanes(dtype: np.dtype) -> int:
    """The complex numbers in a bundle."""
    return BUNDLE_BYTES // dtype.itemsize


def _integer(number: Integer | int) -> ir.Value:
    return number.value if isinstance(number, Integer) else _INTEGER(number)


@cache
def _vector(kind: ir.VectorType, elements: tuple[float, ...]) -> ir.Constant:
    return ir.Constant(kind, list(elements))
