"""The lowest eigenpairs of a Hermitian operator, by the block Davidson method."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .blocks import Operator, column_dots, overlaps, scale_columns

_BLOCKS_KEPT = 4  # the search space restarts when it is this many times the number of vectors
_WELL_SPANNED = 0.02  # a squared length below which cancellation has magnified rounding

Precondition = Callable[[Array, Array], Array]


class Eigenpairs(NamedTuple):
    values: Array
    vectors: Array
    converged: bool
    applications: int


def lowest_eigenpairs(
    operator: Operator,
    precondition: Precondition,
    guess: Array,
    tolerances: Array,
    most_steps: int = 100,
) -> Eigenpairs:
    """Iterates until each residual norm is below its tolerance, and for one step at least.

    `guess` may have more columns than there are tolerances.
    `precondition` takes the residuals and the vectors that they belong to.
    """
    size, count = len(guess), len(tolerances)
    room = min(max(_BLOCKS_KEPT * count, guess.shape[1]), size)
    space, images = np.empty((2, room, size), guess.dtype)  # rows, so that a leading part is contiguous
    projected = np.zeros((room, room), complex)
    new, used, applications = _orthonormal(guess, space[:0].T), 0, 0
    for step in range(most_steps + 1):
        image, end = operator(new), used + new.shape[1]
        space[used:end], images[used:end] = new.T, image.T
        projected[used:end, :end] = image.conj().T @ space[:end].T
        applications, used = applications + new.shape[1], end
        values, rotation = np.linalg.eigh(projected[:used, :used])
        rotation = rotation.astype(guess.dtype)
        vectors = space[:used].T @ rotation[:, :count]
        residuals = images[:used].T @ rotation[:, :count]
        residuals -= scale_columns(values[:count].astype(guess.real.dtype), vectors)
        squares = column_dots(residuals, residuals)
        active = squares > tolerances**2 * (1 if step else 1e-4)
        if not active.any() or used == size:
            return Eigenpairs(values[:count], vectors, True, applications)
        if used + active.sum() > room:
            kept = max(count, min(2 * count, room - count))
            space[:kept], images[:kept] = rotation[:, :kept].T @ space[:used], rotation[:, :kept].T @ images[:used]
            projected[:kept, :kept], used = np.diag(values[:kept]), kept
        new = _orthonormal(precondition(residuals[:, active], vectors[:, active])[:, : room - used], space[:used].T)
    return Eigenpairs(values[:count], vectors, False, applications)


def lowest_besides(
    found: Eigenpairs, operator: Operator, precondition: Precondition, guess: Array, tolerance: float, seed: int
) -> Eigenpairs:
    """The lowest eigenpair that is not among those found, from random mixtures of the columns of `guess`."""
    lifts = (found.values[-1] + 1 - found.values).astype(guess.real.dtype)[:, None]

    def lifted(vectors: Array) -> Array:
        return operator(vectors) + found.vectors @ (lifts * overlaps(found.vectors, vectors))

    tolerances = np.array([tolerance, np.inf, np.inf])  # the idle vectors make room for a longer memory
    mixtures = np.random.default_rng(seed).standard_normal((guess.shape[1], 2 * len(tolerances))).view(complex)
    pairs = lowest_eigenpairs(lifted, precondition, guess @ mixtures.astype(guess.dtype), tolerances)
    return pairs._replace(values=pairs.values[:1], vectors=pairs.vectors[:, :1])


def _orthonormal(vectors: Array, space: Array) -> Array:
    """Also to the orthonormal `space`. Directions that the vectors hardly span are mended by a second pass."""
    for _ in range(2):
        inside = overlaps(space, vectors)
        vectors = vectors - space @ inside if inside.size else vectors
        gram = (vectors.conj().T @ vectors).astype(complex)
        squares = gram.diagonal().real + 1e-300
        scales = 1 / np.sqrt(squares)
        values, rotation = np.linalg.eigh(gram * scales * scales[:, None])
        values = np.maximum(values, np.finfo(vectors.dtype).eps)
        vectors = vectors @ (scales[:, None] * rotation / np.sqrt(values)).astype(vectors.dtype)
        if values[0] * (squares / (squares + (abs(inside) ** 2).sum(axis=0))).min() > _WELL_SPANNED:
            break
    return vectors
