"""The transform y_k = Σ_j x_j exp(2πi jk/n) along one line of bundles, in one pass unless the line is long.

Every place that a pass reads or writes comes from a table. So the first pass can take its values straight from a sphere
of plane waves, and the last can leave out what is not wanted.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, reduce
from itertools import combinations_with_replacement
from math import gcd, prod
from operator import add
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from .loops import BUNDLE_BYTES, Bundle, Integer, LoopBody
from .programs import Address, LoopCall, Scratch

_RADICES = range(2, 65)  # the code of a longer pass no longer stays decoded in the processor


class Line(NamedTuple):
    """Its bundles lie from `start` on, in the places that a `source_table` or a `target_table` gives."""

    start: Address
    table: Address | Array


def source_table(places: Array) -> Array:
    """From the place of each index of a line, which is the last axis."""
    return _table(places, _passes(places.shape[-1])[0][0][0])


def target_table(places: Array) -> Array:
    return _table(places, _passes(places.shape[-1])[1])


def line_transform(size: int, source: Line, target: Line, dtype: np.dtype) -> list[LoopCall]:
    passes, calls = _passes(size)[0], []
    for number, (places, twiddles) in enumerate(passes, 1):
        between = Line(Address(Scratch("between passes", size)), _table(np.arange(size), places))
        read, written = source if number == 1 else between, target if number == len(passes) else between
        factors = 0 if twiddles is None else twiddles.astype(dtype, order="C")
        kind = {"radix": places.shape[1], "twiddled": twiddles is not None}
        calls.append(LoopCall(_butterflies, dtype, len(places), *read, *written, factors, **kind))
    return calls


def _table(places: Array, indices: Array) -> Array:
    assert BUNDLE_BYTES * int(places.max()) < 2**31
    return (BUNDLE_BYTES * places.take(indices.ravel(), axis=-1)).astype(np.int32, copy=False)


def _split(size: int, radix: int) -> tuple[Array, Array | None, Array]:
    """Transforms of `radix` inputs[b, :], times twiddles[b, k], and then for each k one over b, giving outputs[k, :].

    Factors without a common divisor need no twiddles (Good, J. R. Stat. Soc. B 20, 361).
    """
    rest = size // radix
    b, a = np.indices((rest, radix))
    if gcd(radix, rest) > 1:
        return b + rest * a, np.exp(2j * np.pi * a * b / size), (a + radix * b).T
    outputs, every = np.empty((radix, rest), int), np.arange(size)
    outputs[every % radix, every % rest] = every
    return (radix * b + rest * a) % size, None, outputs


@cache
def _passes(size: int) -> tuple[list[tuple[Array, Array | None]], Array]:
    """For each pass the places and the twiddles, (butterfly, radix); and the frequencies that the last one gives."""
    places = frequencies = np.arange(size)[None]
    passes = []
    for radix in _radices(size):
        inputs, twiddles, outputs = _split(places.shape[1], radix)
        every_twiddle = None if twiddles is None else np.tile(twiddles, (len(places), 1))
        passes.append((places[:, inputs].reshape(-1, radix), every_twiddle))
        places, frequencies = (each.reshape(-1, len(inputs)) for each in (places[:, inputs.T], frequencies[:, outputs]))
    return passes, frequencies


def _radices(size: int) -> tuple[int, ...]:
    """The fewest passes, and among those the smallest radices."""
    for passes in range(1, size.bit_length()):
        if found := [each for each in combinations_with_replacement(_RADICES, passes) if prod(each) == size]:
            return min(found, key=lambda radices: sum(radices) + 2 * (gcd(*radices) > 1))
    return (size,)


def _butterflies(
    body: LoopBody,
    butterflies: Integer,
    source: Integer,
    reads: Integer,
    target: Integer,
    writes: Integer,
    twiddles: Integer,
    *,
    radix: int,
    twiddled: bool,
) -> None:
    def butterfly(index: Integer) -> None:
        read, write = (table + index * (4 * radix) for table in (reads, writes))
        factors = twiddles + index * (body.number_bytes * radix)
        for k, value in _transformed(range(radix), lambda j: body.load(source + body.integer(read + 4 * j, 32))):
            turned = value.times(*body.number(factors + k * body.number_bytes)) if twiddled and k else value
            body.store(target + body.integer(write + 4 * k, 32), turned)

    body.repeat(butterflies, butterfly)


def _transformed(keys: Sequence[int], value_of: Callable[[int], Bundle]) -> Iterator[tuple[int, Bundle]]:
    """Each k with its y_k. Values are fetched as late and handed on as early as can be, which spares registers."""
    size = len(keys)
    factors = [factor for factor in range(2, size) if size % factor == 0]
    if size == 4 or not factors:
        yield from enumerate((_of_odd_size if size % 2 else _of_two_or_four)(list(map(value_of, keys))))
        return
    inputs, twiddles, outputs = _split(size, min(factors, key=lambda f: (gcd(f, size // f) > 1, f != 4)))
    firsts = [dict(_transformed([keys[j] for j in row], value_of)) for row in inputs.tolist()]
    for k, frequencies in enumerate(outputs.tolist()):
        column = [row[k] if twiddles is None else row[k].times_number(twiddles[b, k]) for b, row in enumerate(firsts)]
        yield from ((frequencies[j], value) for j, value in _transformed(range(len(column)), column.__getitem__))


def _of_two_or_four(values: list[Bundle]) -> list[Bundle]:
    if len(values) == 2:
        return [values[0] + values[1], values[0] - values[1]]
    # Each product is used once, so that it fuses with its addition.
    (a, b), (c, d) = _of_two_or_four(values[::2]), _of_two_or_four(values[1::2])
    return [a + c, b + d.times_number(1j), a - c, b + d.times_number(-1j)]


def _of_odd_size(values: list[Bundle]) -> list[Bundle]:
    """x_j and x_−j share their cosines and sines, and so do y_k and y_−k."""
    size, half = len(values), range(1, (len(values) + 1) // 2)
    sums, differences = [values[j] + values[-j] for j in half], [values[j] - values[-j] for j in half]
    results = [reduce(add, sums, values[0])] * size
    for k in half:
        angles = 2 * np.pi * k * np.array(half) / size
        even, (first, *sines) = reduce(add, map(Bundle.__mul__, sums, np.cos(angles)), values[0]), np.sin(angles)
        odd = reduce(add, (x * (sine / first) for x, sine in zip(differences[1:], sines, strict=True)), differences[0])
        results[k], results[-k] = even + odd.times_number(1j * first), even + odd.times_number(-1j * first)
    return results
