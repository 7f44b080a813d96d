"""The self-consistent response to displacements at any wavevector q."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Array
from ..bands.anywhere import StatesAnywhere
from ..errors import InputError
from ..model import AtomicFields
from ..perturbations.combined import Perturbations
from ..perturbations.phonon import Displacements
from ..plan import DISPLACEMENT, StageResult
from ..response import frozen
from ..response.first_order import FirstOrder
from ..response.linear_problem import Bands, LinearProblem, stored_empty
from ..runtime.context import Context
from ..system.checks import density_radius
from ..system.field_symmetry import Stars
from ..system.sphere import Sphere, miller_indices
from ..system.symmetry import LittleGroup

_LARGEST_FIXED_Q = 0.2  # 1/bohr


def phonon(
    context: Context,
    qpoint: Sequence[float] | None = None,
    displacements: Sequence[Any] | None = None,
    macroscopic_field: bool = True,
    fixed_basis: bool = False,
    loose: bool = False,
    qpoints: Sequence[Sequence[float]] | None = None,
) -> StageResult:
    """`qpoint` is reduced. A displacement is an atom and a Cartesian direction; None asks for all.

    `fixed_basis` keeps the plane waves of k at k + q, which makes the result smooth in a small q.
    `loose` leaves the densities rougher, which the dynamical matrix hardly feels.
    `qpoints` are several in place of `qpoint`. Their tensors are called `q_0000.density` and so on.
    """
    solve = partial(_solve, context, displacements, macroscopic_field, fixed_basis, loose)
    if qpoints is None:
        return solve(_vector(qpoint, "qpoint"))
    if qpoint is not None or not isinstance(qpoints, list | tuple) or not qpoints:
        raise InputError(f"give one qpoint or a list of qpoints, not {qpoint!r} and {qpoints!r}")
    return _one_after_another(context, solve, [_vector(each, "each of the qpoints") for each in qpoints])


def _one_after_another(context: Context, solve: Callable[[Array], StageResult], qpoints: list[Array]) -> StageResult:
    """A checkpoint has the tensors of the finished points, beside the work on the next."""
    saved, counts = context.data.arrays, Counter({"iterations": 0, "hamiltonian_applications": 0})
    tensors = {name: tensor for name, tensor in saved.items() if name.startswith("q_")}
    for place, qpoint in enumerate(qpoints):
        if f"q_{place:04}.density" not in tensors:
            context.runtime.report(f"q-point {place + 1} of {len(qpoints)}")
            found = solve(qpoint)
            tensors |= {f"q_{place:04}.{name}": tensor for name, tensor in found.tensors.items()}
            saved.update(tensors)
            counts.update(found.diagnostics)
    saved.clear()
    return StageResult(tensors | {"qpoints": np.array(qpoints)}, dict(counts))


def _solve(
    context: Context,
    displacements: Sequence[Any] | None,
    macroscopic_field: bool,
    fixed_basis: bool,
    loose: bool,
    qpoint: Array,
) -> StageResult:
    model, ground, ecut = context.model, context.parents["ground_state"], context.model.settings.ecut
    q = qpoint @ model.given_crystal.reciprocal
    if fixed_basis and np.linalg.norm(q) > _LARGEST_FIXED_Q:
        raise InputError(f"a fixed basis needs a wavevector below {_LARGEST_FIXED_Q} per bohr")
    miller = model.sphere.miller if fixed_basis else miller_indices(model.crystal, density_radius(ecut), q)
    sphere = Sphere(model.crystal, miller, q, macroscopic_field)
    moves, combinations = _independent_moves(displacements, len(model.crystal))
    moved = Displacements(AtomicFields(sphere, model.pseudos), moves)
    # Dropping the field at G = 0 alone, or fixing the basis, singles out q among the q + G.
    group = LittleGroup.of(model.group, model.crystal.lattice, q, umklapp=macroscopic_field and not fixed_basis)
    group = group.subgroup(moved.keeps_set(group))
    mesh = model.whole_mesh().reduced_by(group.momentum_maps)
    basis = model.basis_at(mesh.points, q if q.any() else None, fixed_basis)
    basis.keep = model.basis.keep
    sums = context.runtime.sweep(StatesAnywhere(context, basis).prepare, len(mesh), "states at k + q")
    applications = sums["applications"]

    def bands(index: int) -> Bands:
        saved = context.data.states
        states, energies, shifted = (saved[name, index] for name in ("states", "energies", "shifted_states"))
        return Bands(states, energies, shifted, empty=stored_empty(saved, index))

    density, chosen = ground.arrays["density"], Perturbations({DISPLACEMENT: moved})
    xc = model.exchange_correlation(density, 2)
    local, stars = partial(model.local_potential, ground.arrays["potential"]), Stars(sphere, group)
    problem = LinearProblem(context.runtime, chosen, sphere, group, stars, basis, mesh.weights, bands, local, xc)
    solver = FirstOrder(context, problem, model.settings.response_tolerance, loose)
    solution = solver.solve("phonon response", keep_states=False)
    to_given = np.rint(model.crystal.reciprocal @ model.given_crystal.lattice.T / (2 * np.pi)).astype(int)
    tensors = {"miller": miller @ to_given, "density": combinations @ solution.densities}
    if displacements is None:
        sums = context.runtime.sweep(
            lambda k: frozen.on_site_sums(model.basis[k], ground.states["states", k], model.mesh.weights[k]),
            len(model.mesh),
        )
        (bridge,) = frozen.bridge(model, density, xc, sums)
        ions = model.ewald.force_constants(q, 0, macroscopic_field)[0]
        electrons = model.group.symmetrize(frozen.on_site(bridge).real, "axax") + solution.energies.reshape(ions.shape)
        tensors["dynamical_matrix"] = ions + electrons
    context.data.states.clear()  # no stage reads them
    context.data.arrays.clear()
    applications += solution.applications
    return StageResult(
        tensors, {"iterations": solution.iterations, "hamiltonian_applications": applications, "kpoints": len(mesh)}
    )


def _vector(values: Any, name: str) -> Array:
    try:
        vector = np.array(values, dtype=float)
        if vector.shape == (3,) and np.isfinite(vector).all():
            return vector
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be three numbers, not {values!r}")


def _independent_moves(displacements: Sequence[Any] | None, atoms: int) -> tuple[list[tuple[int, Array]] | None, Array]:
    """Orthonormal directions for each atom that moves, and the displacements as combinations of them."""
    if displacements is None:
        return None, np.eye(3 * atoms)
    patterns = np.zeros((len(displacements), atoms, 3))
    for pattern, entry in zip(patterns, displacements, strict=True):
        if not (isinstance(entry, list | tuple) and len(entry) == 2 and entry[0] in range(atoms)):
            raise InputError(f"a displacement is an atom from 0 to {atoms - 1} and a direction, not {entry!r}")
        pattern[int(entry[0])] = _vector(entry[1], "a direction")
    if not len(patterns) or not patterns.any(axis=(1, 2)).all():
        raise InputError("at least one displacement is needed, and none may be zero")
    moves = []
    for atom in np.flatnonzero(patterns.any(axis=(0, 2))):
        _, sizes, directions = np.linalg.svd(patterns[:, atom], full_matrices=False)
        moves.append((int(atom), directions[sizes > 1e-10 * sizes[0]]))
    return moves, np.hstack([patterns[:, atom] @ directions.T for atom, directions in moves])
