"""Natural optical activity as a polarimeter sees it."""

import numpy as np

from ..engine.arrays import Array
from .units import SPEED_OF_LIGHT


def rotatory_power(optical_activity: Array) -> Array:
    """ρ/ω² as a symmetric tensor, from η[α, β, γ] in ε_αβ(q) = ε_αβ + i q_γ η_αβγ.

    Light along an optic axis n has its plane of polarization turned by n·ρ·n per length, clockwise for an observer who
    faces the source (dextrorotation). Along z the left-circular wave (1, i) exp(iqz − iωt) has n² = ε − q η_xyz and
    the right-circular one ε + q η_xyz, so that ρ = ω (n_left − n_right)/2c = −ω² η_xyz/2c².
    """
    antisymmetric = (optical_activity - optical_activity.swapaxes(0, 1)) / 2
    gyration = np.array([antisymmetric[1, 2], antisymmetric[2, 0], antisymmetric[0, 1]])
    return -(gyration + gyration.T) / (4 * SPEED_OF_LIGHT**2)
