"""Exchange-correlation energies per electron, as functions of the density ρ and of σ = |∇ρ|²."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..arrays import Array


@dataclass(frozen=True, eq=False)
class Dual:
    """Numbers that carry their derivatives, so that a functional is written once, as its formula.

    `first` has shape (variables, points); `second`, where it is wanted, (variables, variables, points).
    """

    value: Array
    first: Array
    second: Array | None

    @classmethod
    def variables(cls, values: Array, order: int) -> list["Dual"]:
        count = len(values)
        second = np.zeros((count, count, 1)) if order > 1 else None
        return [cls(value, unit[:, None], second) for value, unit in zip(values, np.eye(count), strict=True)]

    def __add__(self, other: "Dual | float") -> "Dual":
        if not isinstance(other, Dual):
            return Dual(self.value + other, self.first, self.second)
        second = None if self.second is None or other.second is None else self.second + other.second
        return Dual(self.value + other.value, self.first + other.first, second)

    def __mul__(self, other: "Dual | Array | float") -> "Dual":
        if not isinstance(other, Dual):
            return Dual(self.value * other, self.first * other, None if self.second is None else self.second * other)
        second = None
        if self.second is not None and other.second is not None:
            cross = self.first[:, None] * other.first
            second = self.second * other.value + other.second * self.value + cross + cross.swapaxes(0, 1)
        return Dual(self.value * other.value, self.first * other.value + other.first * self.value, second)

    __radd__ = __add__
    __rmul__ = __mul__

    def __sub__(self, other: "Dual | float") -> "Dual":
        return self + other * -1.0

    def __truediv__(self, other: "Dual | float") -> "Dual":
        return self * other**-1

    def __rtruediv__(self, other: float) -> "Dual":
        return self**-1 * other

    def __pow__(self, power: float) -> "Dual":
        value = self.value**power
        slope = power * value / self.value
        return self._chain(value, slope, (power - 1) * slope / self.value)

    def log(self) -> "Dual":
        return self._chain(np.log(self.value), 1 / self.value, -1 / self.value**2)

    def exp(self) -> "Dual":
        value = np.exp(self.value)
        return self._chain(value, value, value)

    def _chain(self, value: Array, slope: Array, curvature: Array) -> "Dual":
        if self.second is None:
            return Dual(value, slope * self.first, None)
        return Dual(value, slope * self.first, slope * self.second + curvature * self.first[:, None] * self.first)


def _wigner_seitz(density: Dual) -> Dual:
    return (density * (4 * math.pi / 3)) ** (-1 / 3)


def _exchange(rs: Dual) -> Dual:
    return -0.75 * (1.5 / math.pi) ** (2 / 3) / rs


def _pw92_correlation(rs: Dual, a: float) -> Dual:
    root = rs**0.5
    series = 2 * a * root * (7.5957 + root * (3.5876 + root * (1.6382 + 0.49294 * root)))
    return -2 * a * (1 + 0.21370 * rs) * (1 + 1 / series).log()


def perdew_wang(density: Dual) -> Dual:
    """Phys. Rev. B 45, 13244 (1992)."""
    rs = _wigner_seitz(density)
    return _exchange(rs) + _pw92_correlation(rs, 0.031091)


def perdew_zunger(density: Dual) -> Dual:
    """Phys. Rev. B 23, 5048 (1981)."""
    rs = _wigner_seitz(density)
    dilute = -0.1423 / (1 + 1.0529 * rs**0.5 + 0.3334 * rs)
    dense = (0.0311 + 0.0020 * rs) * rs.log() - 0.0116 * rs - 0.048
    return _exchange(rs) + dilute * (rs.value >= 1) + dense * (rs.value < 1)


def teter(density: Dual) -> Dual:
    """Goedecker, Teter and Hutter, Phys. Rev. B 54, 1703 (1996)."""
    rs = _wigner_seitz(density)
    above = 0.4581652932831429 + rs * (2.217058676663745 + rs * (0.7405551735357053 + 0.01968227878617998 * rs))
    below = rs * (1 + rs * (4.504130959426697 + rs * (1.110667363742916 + 0.02359291751427506 * rs)))
    return -1.0 * above / below


def _pbe_form(density: Dual, sigma: Dual, mu: float, beta: float) -> Dual:
    """Perdew, Burke and Ernzerhof, Phys. Rev. Lett. 77, 3865 (1996); PBEsol is Phys. Rev. Lett. 100, 136406 (2008)."""
    kappa, gamma = 0.804, (1 - math.log(2)) / math.pi**2
    rs = _wigner_seitz(density)
    fermi = (9 * math.pi / 4) ** (1 / 3) / rs
    s2 = sigma / (2 * fermi * density) ** 2
    t2 = s2 * fermi * (math.pi / 4)
    uniform = _pw92_correlation(rs, 0.0310907)
    at2 = t2 * (beta / gamma) / ((uniform / -gamma).exp() - 1)
    correction = gamma * (1 + (beta / gamma) * t2 / (at2 + 1 / (1 + at2))).log()
    return _exchange(rs) * (1 + kappa + -kappa / (1 + (mu / kappa) * s2)) + uniform + correction


_PBE_BETA = 0.06672455060314922

LOCAL: dict[str, Callable[..., Dual]] = {"lda-pw92": perdew_wang, "lda-pz": perdew_zunger, "lda-teter": teter}
GRADIENT: dict[str, Callable[..., Dual]] = {
    "pbe": partial(_pbe_form, mu=_PBE_BETA * math.pi**2 / 3, beta=_PBE_BETA),
    "pbesol": partial(_pbe_form, mu=10 / 81, beta=0.046),
}
