"""Anderson mixing for a set of fixed-point problems that share one linear part, and so share their history."""

import numpy as np

from ..arrays import Array
from .blocks import Operator

_DAMPING = 1e-3  # outputs come from inexact solves; this keeps nearly dependent history from amplifying their noise


class Anderson:
    """Vectors are rows. Residuals are compared after multiplying by `metric`.

    `correction` of a residual is the plain step. With `real`, vectors are combined with real weights only.
    Where the vectors are only a part of the whole, `complete` takes their matrices of overlaps to those of the whole.
    """

    def __init__(
        self, metric: Array, correction: Operator, depth: int, real: bool, complete: Operator = np.asarray
    ) -> None:
        self._metric, self._correction, self._complete = metric, correction, complete
        self._depth, self._real = depth, real
        self._last: tuple[Array, Array] | None = None
        self._history: list[tuple[Array, Array]] = []  # changes of the residual, and of the plain next guess
        self._gram = np.zeros((0, 0))

    def norms(self, vectors: Array) -> Array:
        rows = self._rows(vectors * self._metric.astype(vectors.real.dtype))
        return np.sqrt(abs(self._complete(rows.conj() @ rows.T).diagonal()))

    def next_guess(self, guess: Array, output: Array) -> Array:
        real, count = output.real.dtype, len(guess)
        residual = self._rows((output - guess) * self._metric.astype(real))
        plain = self._rows(guess + self._correction(output - guess))
        last, self._last = self._last, (residual, plain)
        if last is not None:
            self._remember(residual - last[0], plain - last[1])
        if not self._history:
            return plain.view(output.dtype)
        diagonal = self._gram.diagonal().real + 1e-300
        scales, damped = 1 / np.sqrt(diagonal[:, None]), self._gram.copy()
        for start in range(0, len(diagonal), count):
            block = slice(start, start + count)
            damped[block, block] += _DAMPING * self._complete(np.diag(diagonal[block]))
        weights = scales * np.linalg.solve(scales * damped * scales.T, scales * self._overlaps(residual))
        parts = np.split(weights.astype(plain.dtype), len(self._history))
        correction = sum(part.T @ change for part, (_, change) in zip(parts, self._history, strict=True))
        return (plain - correction).view(output.dtype)

    def shift(self) -> None:
        """The problem has moved by a constant, which the step to the next output must not be taken to explain."""
        self._last = None

    def _remember(self, of_residual: Array, of_plain: Array) -> None:
        count = len(of_residual)
        if len(self._history) == self._depth:
            self._history, self._gram = self._history[1:], self._gram[count:, count:]
        self._history.append((of_residual, of_plain))
        column = self._overlaps(of_residual)
        self._gram = np.block([[self._gram, column[:-count]], [column.conj().T]])

    def _rows(self, vectors: Array) -> Array:
        return vectors.view(vectors.real.dtype) if self._real else vectors

    def _overlaps(self, vectors: Array) -> Array:
        overlaps = np.array([change.conj() @ vectors.T for change, _ in self._history])
        return self._complete(overlaps.astype(np.result_type(overlaps, float))).reshape(-1, len(vectors))
