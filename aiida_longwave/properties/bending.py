"""What a bent plate or beam shows (M. Stengel, Phys. Rev. B 90, 201112).

With n the normal, t the direction that is bent and ξ the curvature, the strain is (n·r) ξ E:

    plate, bent like a cylinder:  E = t t + ½(a n + n a),  with a such that n·C·E = 0
    beam:                         E = S:t t / (t t:S:t t),  with S = C⁻¹
    μ = n n:μ:E                   φ = (n·ε⁰) n:φ:E / (n·ε⁰·n)

No layer feels a net force, so the masses drop out as far as the elastic sum rule holds. Any units serve, and `normals`
may have leading axes.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from ..engine.arrays import Array
from . import elastic, flexoelectric
from .record import Property, Scalar
from .relaxed_ion import RelaxedIons

_ORDERS = (24, 48, 96, 192, 384)  # of the quadratures over the sphere
_AGREEMENT = 1e-6  # of two orders; the error of the higher is about its square
_DAMPING = 0.2  # of a tensor's largest eigenvalue
_SYMMETRIC = (np.eye(9) + np.eye(9).reshape(3, 3, 9).swapaxes(0, 1).reshape(9, 9)) / 2


@dataclass(frozen=True)
class Bending:
    """One coefficient of a crystal: μ from the flexoelectric `tensor`, or φ from a flexovoltage with `dielectric`.

    In an unstable crystal the formulas have poles in some directions. `damping` rounds them off.
    """

    tensor: Array
    elastic: Array
    dielectric: Array | None = None
    damping: tuple[float, float] = (0.0, 0.0)  # of the elastic and the dielectric tensor

    def plate(self, normals: Array, bent: Array) -> Array:
        """`bent` is t t, or any other curvature within the plane."""
        return _contracted(self._per_strain(normals), self._plate_strain(normals, bent))

    def beam(self, normals: Array, bent: Array) -> Array:
        return _contracted(self._per_strain(normals), self._beam_strain(bent))

    def plate_error(self, normals: Array, bent: Array, of_tensor: float, of_elastic: float) -> Array:
        """What errors of these sizes in each element, along the principal axes of the strain, can do at first order."""
        yielding = self._yielding(normals, self._per_strain(normals))
        return _size(self._plate_strain(normals, bent)) * (of_tensor + of_elastic * np.linalg.norm(yielding, axis=-1))

    def beam_error(self, normals: Array, bent: Array, of_tensor: float, of_elastic: float) -> Array:
        sideways = self._per_strain(normals) - self.beam(normals, bent)[..., None, None] * bent
        return _size(self._beam_strain(bent)) * (of_tensor + of_elastic * _size(_applied(self._compliance(), sideways)))

    def plate_mean(self) -> float:
        """Over all normals and directions of bending. That of an unstable crystal is finite, and means nothing."""
        damped = self._damped()
        return _mean_over_plates(damped.plate, _ORDERS, _AGREEMENT * float(np.linalg.norm(self.tensor)))

    def plate_mean_error(self, of_tensor: float, of_elastic: float) -> float:
        damped = self._damped()
        return _mean_over_plates(lambda n, bent: damped.plate_error(n, bent, of_tensor, of_elastic), _ORDERS[1:2])

    def plate_deformation(self, normals: Array, bent: Array) -> Array:
        """The gradient of displacement that has the plate's strain and leaves its faces parallel to themselves."""
        return bent - _outer(self._yielding(normals, _applied(self.elastic, bent)), normals)

    def _plate_strain(self, normals: Array, bent: Array) -> Array:
        return _applied(_SYMMETRIC, self.plate_deformation(normals, bent))

    def _yielding(self, normals: Array, stress: Array) -> Array:
        """The vector a whose strain has the same traction on the faces as `stress`."""
        acoustic = _applied(self.elastic.swapaxes(1, 2), _outer(normals, normals))
        traction = stress @ normals[..., None]
        if damping := self.damping[0]:
            acoustic, traction = acoustic @ acoustic + damping**2 * np.eye(3), acoustic @ traction
        return np.linalg.solve(acoustic, traction)[..., 0]

    def _compliance(self) -> Array:
        return np.linalg.pinv(_SYMMETRIC @ self.elastic.reshape(9, 9) @ _SYMMETRIC, 1e-10)

    def _beam_strain(self, bent: Array) -> Array:
        strain = _applied(self._compliance(), bent)
        return strain / _contracted(strain, bent)[..., None, None]

    def _per_strain(self, normals: Array) -> Array:
        """Under the electrodes the field is along the normal, so the polarization in the plane does not count."""
        weights = normals
        if self.dielectric is not None:
            across = ((flux := normals @ self.dielectric) * normals).sum(axis=-1, keepdims=True)
            weights = normals + (flux - across * normals) * across / (across**2 + self.damping[1] ** 2)
        return _applied(self.tensor.reshape(9, 9).T, _outer(weights, normals))

    def _damped(self) -> "Bending":
        def damping(eigenvalues: Array) -> float:
            definite = eigenvalues.min() * eigenvalues.max() > 0
            return 0.0 if definite else _DAMPING * float(abs(eigenvalues).max() or 1)

        strains = np.linalg.eigh(_SYMMETRIC)[1][:, 3:]
        stiffnesses = np.linalg.eigvalsh(strains.T @ self.elastic.reshape(9, 9) @ strains)
        permittivities = np.ones(1) if self.dielectric is None else np.linalg.eigvalsh(self.dielectric)
        return replace(self, damping=(damping(stiffnesses), damping(permittivities)))


def _mean_over_plates(value: Callable[[Array, Array], Array], orders: tuple[int, ...], agreement: float = 0.0) -> float:
    """A plate is linear in t t, whose mean over the directions in the plane is (1 − n n)/2."""
    mean = np.inf
    for order in orders:
        normals, weights = _hemisphere(order)
        mean, before = float(weights @ value(normals, (np.eye(3) - _outer(normals, normals)) / 2)), mean
        if abs(mean - before) <= agreement:
            break
    return mean


@cache
def _hemisphere(order: int) -> tuple[Array, Array]:
    """Gauss's rule in the height, times equal steps around. A plate is the same for n and −n."""
    heights, weights = (half[order // 2 :] for half in np.polynomial.legendre.leggauss(order))
    around = np.outer(np.sqrt(1 - heights**2), np.exp(1j * np.pi * np.arange(2 * order) / order)).ravel()
    normals = np.stack([around.real, around.imag, heights.repeat(2 * order)], axis=1)
    return normals, weights.repeat(2 * order) / (2 * order)


def _outer(first: Array, second: Array) -> Array:
    return first[..., :, None] * second[..., None, :]


def _applied(tensor: Array, matrices: Array) -> Array:
    return (matrices.reshape(-1, 9) @ tensor.reshape(9, 9).T).reshape(matrices.shape)


def _contracted(first: Array, second: Array) -> Array:
    return (first * second).sum(axis=(-2, -1))


def _size(symmetric: Array) -> Array:
    return abs(np.linalg.eigvalsh(symmetric)).sum(axis=-1)


def _mean_coefficient(ions: RelaxedIons) -> float:
    return Bending(ions.flexoelectric_total(), ions.elastic_relaxed()).plate_mean()


def _mean_voltage(ions: RelaxedIons, edge: str) -> float:
    return Bending(ions.flexovoltage(edge), ions.elastic_relaxed(), ions.dielectric_static()).plate_mean()


# fmt: off
def _voltage_of(edge: str, tensor: Property) -> Property:
    return Property(
        f"flexovoltage_plate_{edge}", "V", "", "", f"that mean of the flexovoltage of the {edge} band",
        needs=(tensor, elastic.ELASTIC_RELAXED), formula=partial(_mean_voltage, edge=edge), sheet=False, floor=1.0,
        scalars=(Scalar(f"phi_plate_{edge}", f"flexovoltage of a bent plate, {edge} band", summary=True),),
    )


PLATE = Property(
    "flexoelectric_plate", "nC/m", "", "", "μ of a bent plate, as a mean over all normals and directions of bending",
    needs=(flexoelectric.TOTAL, elastic.ELASTIC_RELAXED), formula=_mean_coefficient, sheet=False, floor=0.1,
    scalars=(Scalar("mu_plate", "flexoelectric coefficient of a bent plate", summary=True),),
)
PLATE_VALENCE = _voltage_of("valence", flexoelectric.VALENCE_VOLTAGE)
PLATE_CONDUCTION = _voltage_of("conduction", flexoelectric.CONDUCTION_VOLTAGE)
