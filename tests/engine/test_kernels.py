"""The compiled loops, beside numpy."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from aiida_longwave.engine.errors import NotConverged
from aiida_longwave.engine.kernels.bundles import bundled, unbundle
from aiida_longwave.engine.kernels.conjugate_gradients import conjugate_gradients
from aiida_longwave.engine.kernels.projection import Kets
from aiida_longwave.engine.kernels.transform import Transform

PRECISIONS = pytest.mark.parametrize(("dtype", "error"), [(np.complex64, 3e-6), (np.complex128, 1e-14)])
ONE_LOOP = """
import numpy as np
from aiida_longwave.engine.kernels.bundles import bundled
print(bundled(np.full((3, 2), 1j))[0].sum())
"""


def noise(dtype, *shape):
    return (np.random.default_rng(sum(shape)).standard_normal((*shape, 2)) @ [1, 1j]).astype(dtype)


def columns_of(bundles, like):
    unbundle(states := np.empty_like(like), bundles)
    return states


@PRECISIONS
@pytest.mark.parametrize("grid", [(1, 2, 7), (12, 26, 11), (25, 36, 8), (3, 4, 245), (192, 5, 27)])
def test_transforms_with_every_radix_and_up_to_three_passes(grid, dtype, error):
    every = np.indices(grid).reshape(3, -1).T - np.array(grid) // 2
    miller = every[np.random.default_rng(0).permutation(len(every))[: 1 + len(every) // 5]]
    states, others, field = noise(dtype, len(miller), 3), noise(dtype, len(miller), 6)[:, ::2], noise(dtype, *grid)
    transform = Transform(miller, grid, np.dtype(dtype))

    def on_grid(coefficients):
        cube = np.zeros((*grid, 3), complex)
        cube[tuple(miller.T)] = coefficients
        return np.fft.ifftn(cube, axes=(0, 1, 2), norm="forward")

    def back(factor):
        return np.fft.fftn(factor[..., None] * on_grid(states), axes=(0, 1, 2))[tuple(miller.T)]

    values, (overlaps, squares) = transform.on_grid(bundled(states)), np.ones((2, *grid), dtype)
    transform.add_overlaps(overlaps, values, bundled(others))
    transform.add_squares(squares, bundled(states))
    for found, expected in [
        (columns_of(transform.times_real_field(bundled(states), field.real.copy()), states), back(field.real)),
        (columns_of(transform.of_product(values, field), states), back(field)),
        (overlaps, 1 + (on_grid(states).conj() * on_grid(others)).sum(axis=3)),
        (squares, 1 + (abs(on_grid(states)) ** 2).sum(axis=3)),
    ]:
        assert_allclose(found, expected, rtol=0, atol=error * abs(expected).max())


@PRECISIONS
@pytest.mark.parametrize(("count", "components"), [(0, 1), (1, 2), (23, 1)])
def test_projections_on_states(count, components, dtype, error):
    kets, states = noise(dtype, 60, count), noise(dtype, 60, 3)
    projector, bundles = Kets(kets, components), bundled(states, components)
    projector.add_expanded(bundles, projector.amplitudes(bundles))
    expected = states + kets @ (kets.conj().T @ states)
    assert_allclose(columns_of(bundles, states), expected, rtol=0, atol=error * abs(expected).max())


def test_conjugate_gradients_solve_each_state_and_refuse_a_nan():
    root, sources = noise(complex, 22, 22), noise(complex, 20, 3) * [1, 1e-9, 0]
    matrix = np.eye(22) + root @ root.conj().T / 40
    matrix[20:] = matrix[:, 20:] = 0
    solution = bundled(0 * sources)
    conjugate_gradients(matrix.__matmul__, np.copy, solution, bundled(sources), 1e-13)
    assert_allclose(matrix[:20, :20] @ columns_of(solution, sources), sources, atol=1e-12)
    with pytest.raises(NotConverged):
        conjugate_gradients(matrix.__matmul__, np.copy, solution, bundled(np.nan * sources), 1e-13)


def test_the_cache_is_reused_mended_and_not_needed(tmp_path):
    def run(cache):
        env = os.environ | {"XDG_CACHE_HOME": str(cache)}
        assert subprocess.check_output([sys.executable, "-c", ONE_LOOP], env=env, text=True) == "6j\n"

    run(tmp_path)
    (file,) = tmp_path.glob("aiida-longwave/*/*")
    content, inode = file.read_bytes(), file.stat().st_ino
    run(tmp_path)
    assert file.stat().st_ino == inode
    file.write_bytes(content[:-9])
    run(tmp_path)
    assert file.read_bytes() == content
    run(file)  # no folder can be made there
