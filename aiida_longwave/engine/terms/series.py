"""Derivatives in q and in strain, for anything that depends on K + q.

A `Series` is [X, ∂_δ X, ∂_γ∂_δ X], as far as it is needed, with the derivative axes first.
`Moments[n]` is the series of a sum over plane waves with n factors of K in it, whose axes follow the derivative axes.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array

Series = list[Array]
Moments = list[Series]

EYE = np.eye(3)
VOIGT = (np.array([0, 1, 2, 1, 0, 0]), np.array([0, 1, 2, 2, 2, 1]))
VOIGT_INDEX = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]])


def shift_factor(with_factor: Series, without: Series, share: float) -> Series:
    """The series of (K + share·q)_β X from those of K_β X and of X. The axis β follows the derivative axes."""
    series = [term.copy() for term in with_factor]
    for order in range(1, len(series)):
        _add_shift(series[order], without[order - 1], order, share)
    return series


def times_momentum(lower: Array, upper: Array, order: int, momenta: Array) -> Array:
    """A first or second derivative of (K + q)_β X, from that of X and the one below. momenta[β] broadcasts with X."""
    term = np.expand_dims(upper, order) * momenta
    _add_shift(term, lower, order, 1.0)
    return term


def _add_shift(term: Array, lower: Array, order: int, share: float) -> None:
    """Adds what share·q_β X brings to a first or second derivative, from the derivative of X below it."""
    for beta in range(3):
        if order == 1:
            term[beta, beta] += share * lower
        else:
            term[beta, :, beta] += share * lower
            term[:, beta, beta] += share * lower


def two_factors(moments: Moments, second_share: float) -> Series:
    """The series of Σ (K + q)_α (K + second_share·q)_β X, with axes [α, β] after the derivative axes."""
    both = [term.swapaxes(n, n + 1) for n, term in enumerate(shift_factor(moments[2], moments[1], second_share))]
    return shift_factor(both, shift_factor(moments[1], moments[0], second_share), 1.0)


def type_two(second: Array) -> Array:
    """X^(β)_γδ + X^(δ)_βγ − X^(γ)_βδ at [β, δ, γ], from the second q-derivative of a metric wave at [γ, δ, β]."""
    return np.einsum("gdb...->bdg...", second) + np.einsum("bgd...->bdg...", second) - second


def symmetric_pairs(tensor: Array) -> Array:
    """The part of [α, γ, β, δ] that is symmetric in αγ, in βδ, and between the two pairs."""
    tensor = tensor + tensor.transpose(1, 0, 2, 3)
    tensor = tensor + tensor.transpose(0, 1, 3, 2)
    return (tensor + tensor.transpose(2, 3, 0, 1)) / 8


@dataclass(frozen=True, eq=False)
class StrainSeries:
    """An energy at fixed plane-wave coefficients, and its derivatives in the Lagrangian strain η."""

    value: float
    first: Array
    second: Array

    @classmethod
    def of_momenta(cls, value: float, first: Array, second: Array) -> "StrainSeries":
        """Σ f(K), from Σ K_α ∂_γ f and Σ K_α K_β ∂_γ∂_δ f at [α, γ, β, δ]. Strain takes K to (1 − η + 3η²/2)K."""
        first = (first + first.T) / 2
        return cls(value, -first, symmetric_pairs(second + 3 * np.einsum("gb,ad->agbd", EYE, first)))

    @classmethod
    def of_moments(cls, moments: Moments) -> "StrainSeries":
        """The same from moments; those that stop at first order leave the second derivative undefined."""
        second = np.einsum("gdab->agbd", moments[2][2].real) if len(moments) > 2 else np.full((3,) * 4, np.nan)
        return cls.of_momenta(float(moments[0][0].real), moments[1][1].real, second)

    def times_volume(self, power: int) -> "StrainSeries":
        """Times (Ω′/Ω)^power, where ln(Ω′/Ω) = tr η − tr η²."""
        volume = power**2 * np.multiply.outer(EYE, EYE) - 2 * power * np.einsum("ab,gd->agbd", EYE, EYE)
        second = self.second + 2 * power * np.multiply.outer(EYE, self.first) + self.value * volume
        return StrainSeries(self.value, self.first + power * self.value * EYE, symmetric_pairs(second))

    def __add__(self, other: "StrainSeries") -> "StrainSeries":
        return StrainSeries(self.value + other.value, self.first + other.first, self.second + other.second)
