"""The compiled loops, beside numpy."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from aiida_longwave.engine.errors import NotConverged
from aiida_longwave.engine.kernels.bundles import Layout, by_lane
from aiida_longwave.engine.kernels.conjugate_gradients import ConjugateGradients
from aiida_longwave.engine.kernels.loops import lanes
from aiida_longwave.engine.kernels.programs import Program
from aiida_longwave.engine.kernels.projection import add_projected
from aiida_longwave.engine.kernels.transform import Transform

PRECISIONS = pytest.mark.parametrize(("dtype", "error"), [(np.complex64, 3e-6), (np.complex128, 1e-14)])
ONE_LOOP = """
import numpy as np
from aiida_longwave.engine.kernels.bundles import clear
from aiida_longwave.engine.kernels.programs import Place, Program

Program([clear(Place("first"), 2)]).run(first=(numbers := np.ones(22)))
print(numbers[0], numbers[-1])
"""
OTHER_WIDTH = """
import sys, pytest
from aiida_longwave.engine.kernels import loops

loops.BUNDLE_BYTES, loops.REGISTERS = (32, 16) if loops.BUNDLE_BYTES == 64 else (64, 32)
sys.exit(pytest.main(sys.argv[1:]))
"""


def noise(dtype, *shape):
    return (np.random.default_rng(sum(shape)).standard_normal((*shape, 2)) @ [1, 1j]).astype(dtype)


def applied(layout, steps, states, result="images", **values):
    program = Program([*layout.gather(layout.room("states"), "u"), *steps, *layout.scatter("v", layout.room(result))])
    program.run(**layout.columns("u", states), **layout.columns("v", images := np.empty_like(states)), **values)
    return images


@PRECISIONS
@pytest.mark.parametrize("grid", [(1, 2, 7), (12, 26, 11), (25, 36, 8), (3, 4, 245), (192, 5, 27)])
def test_transforms_with_every_radix_and_up_to_three_passes(grid, dtype, error):
    every = np.indices(grid).reshape(3, -1).T - np.array(grid) // 2
    miller = every[np.random.default_rng(0).permutation(len(every))[: 1 + len(every) // 5]]
    states, others, field = noise(dtype, len(miller), 2), noise(dtype, len(miller), 4)[:, ::2], noise(dtype, *grid)
    transform = Transform(miller, grid, layout := Layout(len(miller), 1, np.dtype(dtype)))

    def on_grid(coefficients):
        cube = np.zeros((*grid, 2), complex)
        cube[tuple(miller.T)] = coefficients
        return np.fft.ifftn(cube, axes=(0, 1, 2), norm="forward")

    def back(factor):
        return np.fft.fftn(factor[..., None] * on_grid(states), axes=(0, 1, 2))[tuple(miller.T)]

    values, (overlaps, squares) = np.empty((*grid, lanes(layout.dtype)), dtype), np.ones((2, *grid), dtype)
    transform.to_values.run(**layout.columns("u", states), values=values)
    transform.add_overlaps.run(**layout.columns("u", others), values=values, field=overlaps)
    transform.add_squares.run(**layout.columns("u", states), field=squares)
    transform.from_product.run(**layout.columns("u", products := np.empty_like(states)), values=values, field=field)
    for found, expected in [
        (applied(layout, transform.times_potential, states, potential=field.real.copy()), back(field.real)),
        (products, back(field)),
        (overlaps, 1 + (on_grid(states).conj() * on_grid(others)).sum(axis=3)),
        (squares, 1 + (abs(on_grid(states)) ** 2).sum(axis=3)),
    ]:
        assert_allclose(found, expected, rtol=0, atol=error * abs(expected).max())


@PRECISIONS
@pytest.mark.parametrize(("count", "components"), [(0, 1), (1, 2), (23, 1)])
def test_projections_on_states(count, components, dtype, error):
    kets, states = noise(dtype, 60, count), noise(dtype, 60, 2)
    layout, weights = Layout(60 // components, components, np.dtype(dtype)), noise(dtype, count, 2).real
    room = layout.room("states")
    found = applied(
        layout, add_projected(layout, room, kets, by_lane(weights, layout.dtype)[0], room), states, "states"
    )
    expected = states + kets @ (weights * (kets.conj().T @ states))
    assert_allclose(found, expected, rtol=0, atol=error * abs(expected).max())


def test_conjugate_gradients_bear_a_zero_source_and_refuse_a_nan():
    """For 1 + kets kets†, whose three eigenvalues take three steps."""
    kets, sources = noise(complex, 20, 2), noise(complex, 20, 1) * [1, 0]
    layout, ones = Layout(20, 1, np.dtype(complex)), by_lane(np.ones((2, 2)), np.dtype(complex))[0]

    def copy(target, source):
        return [layout.diagonal(target, np.ones(20), 0 * ones, source, inverse=True)]

    states, images = layout.room("states"), layout.room("images")
    solver = ConjugateGradients(
        layout, [*copy(images, states), *add_projected(layout, images, kets, ones, states)], copy
    )
    assert solver.improve(solution := 0 * sources, sources.copy(), 1e-10, 50) == 3
    assert_allclose(solution + kets @ kets.conj().T @ solution, sources, atol=1e-10)
    with pytest.raises(NotConverged):
        solver.improve(solution, np.nan * sources, 1e-10, 50)


def test_the_cache_is_reused_mended_and_not_needed(tmp_path):
    def run(cache):
        env = os.environ | {"XDG_CACHE_HOME": str(cache)}
        assert subprocess.check_output([sys.executable, "-c", ONE_LOOP], env=env, text=True) == "0.0 1.0\n"

    run(tmp_path)
    file = min(tmp_path.glob("aiida-longwave/*/*"))
    content, inode = file.read_bytes(), file.stat().st_ino
    run(tmp_path)
    assert file.stat().st_ino == inode
    file.write_bytes(content[:-9])
    run(tmp_path)
    assert file.read_bytes() == content
    shutil.copy(max(file.parent.iterdir()), file)  # whole, but another loop
    run(tmp_path)
    assert file.read_bytes() == content
    run(file)  # no folder can be made there


def test_with_the_bundles_of_the_other_kind_of_processor(pytestconfig):
    chosen = [__file__, "tests/engine/test_spin_orbit.py", "-k", "transforms or projections or gradients or narrows"]
    command = [sys.executable, "-c", OTHER_WIDTH, *chosen]
    done = subprocess.run(command, cwd=pytestconfig.rootpath, capture_output=True, text=True)
    assert done.returncode == 0 and "18 passed" in done.stdout, done.stdout
