"""Strain, as the long-wave limit of a metric wave: an acoustic phonon seen from the frame that moves with it.

With A = (K + q/2)_β and M[f] = −i(G + q)_β f(G + q) + iG_β f(G), the metric wave H^(β)_q is

    kinetic and separable:   Σ_κ phonon + i (A h_k − h_{k+q} A)
    local and Hartree:       Σ_κ M[v_κ] exp(−iG·τ_κ)/Ω + n⁰(G) M[4π/G²]
    density in xc:           −i q_β n⁰ + Σ_κ M[n_κ] exp(−iG·τ_κ)/Ω
    a GGA also has:          −i q_j ∂_β ρ added to the gradient, and i q_j ∂_β h_j to the potential

With spin-orbit coupling A also turns the spins with the frame (`times_local_rotation`). At first order in q that just
cancels the antisymmetric part of the rest.

Its first q-derivative is i times the strain perturbation. Half its second, in type-II order and over i, plays the part
of that perturbation's q-derivative, so that the long-wave formula needs no case of its own.
"""

from collections.abc import Iterator

import numpy as np

from ..arrays import Array
from ..model import AtomicFields
from ..solvers.blocks import by_column
from ..system.symmetry import LittleGroup
from ..terms.electrostatics import hartree_potential
from ..terms.radial_field import RadialField
from ..terms.series import EYE, VOIGT, VOIGT_INDEX, shift_factor, type_two
from ..terms.spin import pauli_images, times_local_rotation
from ..terms.xc import ExchangeCorrelation
from .base import Fields, Orbitals, Perturbation
from .wavevector import velocity

# The six symmetric unit strains, in Voigt order.
UNIT_STRAINS = np.array([np.outer(EYE[a], EYE[b]) + np.outer(EYE[b], EYE[a]) for a, b in zip(*VOIGT, strict=True)]) / 2


class Strain(Perturbation):
    count, axes, projector_order = 6, "xx", 1

    def __init__(self, atoms: AtomicFields, density: Array, charge: Array, xc: ExchangeCorrelation) -> None:
        """`charge` is the density as the Hartree term sees it."""
        self.sphere, self._atoms, self._density, self._charge, self._xc = atoms.sphere, atoms, density, charge, xc

    def representation(self, group: LittleGroup) -> Array:
        turned = group.rotations[:, None] @ UNIT_STRAINS @ group.rotations[:, None].swapaxes(2, 3)
        return (turned[..., VOIGT[0], VOIGT[1]] * [1, 1, 1, 2, 2, 2]).swapaxes(1, 2)

    def as_indices(self, tensor: Array) -> Array:
        return tensor[VOIGT_INDEX]

    def act(self, orbitals: Orbitals) -> Array:
        """Of i ∂_δH^(β)_q. The q/2 in A V_k cancels the one in V_{k+q} A."""
        projectors, states = orbitals.projectors, by_column(orbitals.states)
        k = projectors.momenta[..., None].astype(states.dtype) / -2
        plain, weighted = projectors.project(orbitals.states, 1, 1)
        moved = projectors.expand(plain[0], 1)
        moved -= 2 * k * states
        both = weighted[1][VOIGT] + weighted[1][VOIGT[::-1]]
        both[:3] += 2 * plain[0]
        result = projectors.expand(both / -2, 0)
        for part, beta, delta in zip(result, *VOIGT, strict=True):
            part += k[beta] * moved[delta]
            part += k[delta] * moved[beta]
        return result

    def act_with_gradient(self, orbitals: Orbitals) -> Array:
        """Of i ∂_γ∂_δH^(β)_q. The terms are put in type-II order while they are still amplitudes, where that can be."""
        projectors, states = orbitals.projectors, by_column(orbitals.states)
        k = projectors.momenta[..., None].astype(states.dtype) / -2
        plain, weighted = projectors.project(orbitals.states, 1, 2)
        halfway = shift_factor(weighted, plain, 0.5)  # ⟨(K + q/2)_β B(k + q)|u⟩
        result = projectors.expand(type_two(halfway[2])[VOIGT] / -2, 0)
        # Two derivatives of B(k + q) D B(k)†|u⟩. The kinetic term joins them; its factor is K + q/2, not K + q.
        upper = projectors.expand(plain[0], 2)
        for alpha in range(3):
            upper[alpha, alpha] += states
        # What has one derivative on the left, [γ, δ, β]. With its mirror in γδ it is the rest of the wave.
        cross = projectors.expand((halfway[1] + np.multiply.outer(EYE, plain[0]).astype(states.dtype)) / -2, 1)
        kinetic = k * states / 2
        for beta in range(3):
            cross[:, beta, beta] += kinetic
        for part, b, d in zip(result, *VOIGT, strict=True):
            part += k[b] * upper[d] + k[d] * upper[b] - k * upper[b, d]
            part += cross[:, d, b] + cross[d, :, b] + cross[:, b, d] + cross[b, :, d] - cross[b, d] - cross[d, b]
        if projectors.components > 1:
            turned = pauli_images(orbitals.states)
            result += type_two(times_local_rotation([turned, velocity(projectors, turned)])[2])[VOIGT] / -2
        return result

    def fields(self) -> Iterator[Fields]:
        potential, core = (field.displaced(1)[VOIGT] / 1j for field in self._radial_fields())
        g, flux = self.sphere.vectors, self._xc.flux
        for strain, local, change in zip(UNIT_STRAINS, potential, core, strict=True):
            fields = Fields(local, change - strain.trace() * self._density)
            if flux is not None:
                slope = 1j * strain @ g
                fields = fields._replace(xc_potential=(slope * flux).sum(axis=0), xc_gradient=-slope * self._xc.density)
            yield fields

    def field_gradients(self) -> Iterator[Fields]:
        potential, core = (type_two(field.displaced(2))[VOIGT] / 2j for field in self._radial_fields())
        # The rotation in a metric wave turns the flux too. At first order in q that cancels; at second it leaves this.
        turning = np.einsum("gb,dj->gdbj", EYE, EYE) / 2
        turning = type_two(turning + turning.swapaxes(0, 1) - np.einsum("gd,bj->gdbj", EYE, EYE))[VOIGT] / 2j
        for index in np.ndindex(6, 3):
            xc_potential = 0.0 if self._xc.flux is None else turning[index] @ self._xc.flux
            yield Fields(potential[index], core[index], xc_potential)

    def density_guess(self) -> Array:
        g = self.sphere.vectors
        return -g[VOIGT[0]] * g[VOIGT[1]] * self._atoms.valence.total().derivatives[1]

    def _radial_fields(self) -> tuple[RadialField, RadialField]:
        potential = self._atoms.local.total().derivatives + hartree_potential(self.sphere, self._charge).derivatives
        return RadialField(self.sphere, potential), self._atoms.core.total()
