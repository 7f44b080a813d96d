"""Derivatives of H_k in k, applied to states of shape (plane waves, columns)."""

import numpy as np

from ..arrays import Array
from ..solvers.blocks import by_column
from ..terms.separable import Projectors
from ..terms.series import EYE, VOIGT, VOIGT_INDEX


def velocity(projectors: Projectors, states: Array) -> Array:
    """∂_γ H = K_γ + ∂_γB D B† + B D ∂_γB†; shape (3, plane waves, columns)."""
    value, gradient = projectors.project(states, 0, 1)[0]
    result = projectors.expand(value, 1)
    result += projectors.expand(gradient, 0)
    result += projectors.momenta[..., None].astype(states.dtype) * by_column(states)
    return result


def curvature(projectors: Projectors, states: Array) -> Array:
    """∂_α∂_γ H; shape (3, 3, plane waves, columns)."""
    value, gradient, hessian = projectors.project(states, 0, 2)[0]
    result, cross = projectors.expand(value, 2), projectors.expand(gradient, 1)
    result += projectors.expand(hessian[VOIGT], 0)[VOIGT_INDEX]
    result += cross
    result += cross.swapaxes(0, 1)
    for alpha in range(3):
        result[alpha, alpha] += states
    return result


def curvature_between(projectors: Projectors, states: Array) -> Array:
    """⟨m|∂_α∂_γ H|n⟩; shape (3, 3, columns, columns)."""
    value, gradient, hessian = projectors.project(states, 0, 2)[0]
    bras = (projectors.couplings * gradient).conj().swapaxes(1, 2)
    half = (projectors.couplings * value).conj().T @ hessian + bras[:, None] @ gradient
    return np.multiply.outer(EYE, states.conj().T @ states) + half + half.conj().swapaxes(2, 3)
