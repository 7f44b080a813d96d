"""The compiled kernels against the plain ones, what their door refuses, and the choice between them."""

import os
import platform
import shutil
import subprocess
import sys
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

from aiida_longwave.engine.errors import NotConverged
from aiida_longwave.engine.kernels.choice import back_end
from aiida_longwave.engine.kernels.interface import Preconditioner
from aiida_longwave.engine.plan import TENSORS, plan_stages
from aiida_longwave.engine.settings import KERNELS, Resources
from aiida_longwave.engine.terms.separable import Separable

PRECISIONS = pytest.mark.parametrize(("dtype", "error"), [(np.complex64, 3e-6), (np.complex128, 1e-14)])
EITHER = pytest.mark.parametrize("name", KERNELS)


def noise(dtype, *shape):
    return (np.random.default_rng(sum(shape)).standard_normal((*shape, 2)) @ [1, 1j]).astype(dtype)


@pytest.fixture(scope="module")
def kernels(crooked, pseudos):
    """For plane waves that are scattered over the grid, and are given small momenta."""
    separable = cache(lambda components: Separable(crooked, pseudos, 4.0, components))

    def make(name, grid, dtype, components=1, seed=0):
        every, random = np.indices(grid).reshape(3, -1).T - np.array(grid) // 2, np.random.default_rng(seed)
        miller = every[random.permutation(len(every))[: 3 + seed + len(every) // 5]]
        momenta = random.uniform(-2, 2, (3, len(miller))).repeat(components, axis=1)
        return back_end(name)(miller, momenta, separable(components), np.dtype(dtype))

    return make


@PRECISIONS
@pytest.mark.parametrize(
    ("grid", "components", "bands"),
    [
        ((1, 2, 7), 2, 1),
        ((12, 26, 11), 1, 11),
        ((25, 36, 8), 1, 3),
        ((3, 4, 245), 2, 9),
        ((192, 5, 27), 1, 2),
        ((45, 3, 64), 2, 2),
    ],
)
def test_both_agree_with_every_radix_and_any_strides(kernels, grid, components, bands, dtype, error):
    def results(name):
        start, end = (kernels(name, grid, dtype, components, seed) for seed in (0, 1))
        states, fields = noise(dtype, start.rows, 2 * bands)[::-1, ::2], noise(dtype, 3, *grid)
        return [
            start.hamiltonian(fields[0].real.copy(), np.arange(bands) / 3, states),
            start.density(grid, np.asfortranarray(states)),
            end.products(fields, start, states),
            end.overlaps(grid, start, states, noise(dtype, end.rows, bands, 3)),
        ]

    for compiled, plain in zip(*map(results, KERNELS), strict=True):
        assert_allclose(compiled, plain, rtol=0, atol=error * abs(plain).max(), strict=True)


def equation(kernels, occupied, empty, bands=3):
    """H as a matrix, and the solver of its Sternheimer equations for the top `bands` of the `occupied`."""
    potential = noise(kernels.dtype, 5, 7, 9).real.copy()
    matrix = kernels.hamiltonian(potential, np.zeros(kernels.rows), np.eye(kernels.rows, dtype=kernels.dtype))
    levels, vectors = np.linalg.eigh(matrix)
    energies, boosts = levels[occupied - bands : occupied] - 0.2, abs(noise(complex, empty, bands))
    kets = vectors[:, :occupied], vectors[:, occupied : occupied + empty]
    inverse = Preconditioner(kernels.kinetic + 1, levels[occupied] - energies, *kets, boosts)
    return matrix, energies, inverse, kernels.sternheimer(potential, energies, inverse)


@EITHER
@PRECISIONS
@pytest.mark.parametrize(("components", "occupied", "empty"), [(1, 3, 0), (2, 23, 5)])
def test_conjugate_gradients_solve_their_equation(kernels, name, components, occupied, empty, dtype, error):
    matrix, energies, inverse, improve = equation(kernels(name, (5, 7, 9), dtype, components), occupied, empty)
    sources = noise(dtype, len(matrix), 3, 3) * np.array([1, 0, 1j], dtype)
    sources -= np.tensordot(inverse.occupied @ inverse.occupied.conj().T, sources, 1)
    solution, residual = np.zeros_like(sources), sources.copy()
    assert improve(solution, residual, 30 * error, 500) > 6
    assert_allclose(np.tensordot(matrix, solution, 1) - energies[:, None] * solution, sources, atol=300 * error)
    assert abs(np.tensordot(inverse.occupied.conj().T, solution, 1)).max() < 300 * error
    for source, most_steps in [(np.nan * sources, 500), (sources.copy(), 2)]:
        with pytest.raises(NotConverged):
            improve(solution, source, 30 * error, most_steps)


def test_both_take_the_same_steps(kernels):
    """A wrong preconditioner would still converge."""
    solutions = []
    for name in KERNELS:
        matrix, _, inverse, improve = equation(kernels(name, (5, 7, 9), complex), 4, 3, bands=1)
        source = noise(complex, len(matrix), 1)
        source -= inverse.occupied @ (inverse.occupied.conj().T @ source)
        solutions.append(np.zeros_like(source[..., None]))
        assert improve(solutions[-1], source[..., None], 0.1, 50) > 2
    assert_allclose(*solutions, atol=1e-10)


@EITHER
def test_the_door_refuses_wrong_types_shapes_and_strides(kernels, name):
    grid, single = (5, 7, 9), np.complex64
    door, double = kernels(name, grid, single), kernels(name, grid, complex)
    potential, energies, states = np.ones(grid, np.float32), np.zeros(3), noise(single, door.rows, 3)
    sets, improve = noise(single, door.rows, 3, 2), equation(door, 3, 1)[-1]
    unaligned = np.frombuffer(bytes(states.nbytes + 1), single, offset=1).reshape(states.shape)
    for error, call, *arguments in [
        (TypeError, door.hamiltonian, potential.astype(float), energies, states),
        (TypeError, door.hamiltonian, potential, energies, states.astype(complex)),
        (TypeError, door.hamiltonian, potential, energies + 0j, states),
        (TypeError, door.density, grid, states.tolist()),
        (TypeError, door.density, grid, states.astype(">c8")),
        (TypeError, door.products, potential[None], door, states),
        (TypeError, door.overlaps, grid, double, states, sets),
        (ValueError, door.hamiltonian, potential.ravel(), energies, states),
        (ValueError, door.hamiltonian, np.asfortranarray(potential), energies, states),
        (ValueError, door.hamiltonian, potential, energies[:2], states),
        (ValueError, door.hamiltonian, potential, energies, states[1:]),
        (ValueError, door.density, grid, unaligned),
        (ValueError, door.density, (5, 6, 9), states),
        (ValueError, door.overlaps, grid, door, states[:, :2], sets),
        (ValueError, improve, sets, sets, 1e-3, 9),
        (ValueError, improve, sets[..., :1], sets[..., :1].copy(), 1e-3, 9),
        (ValueError, improve, sets, sets[:, :2].copy(), 1e-3, 9),
    ]:
        with pytest.raises(error, match="must|cannot have|does not hold"):
            call(*arguments)


@pytest.mark.parametrize("changes", [{"xc": "pbe"}, {"spin_orbit": True}], ids=str)
def test_every_stage_gives_the_same_on_the_plain_kernels(compute, crooked, changes):
    stages = plan_stages(TENSORS) | {"phonon": {"qpoint": [0.2, 0, 0.1]}}
    compiled, plain = (compute(crooked, stages, Resources(1, kernels=name), ecut=2.5, **changes) for name in KERNELS)
    for name, tensor in plain.items():
        assert_allclose(compiled[name], tensor, rtol=0, atol=1e-6 * abs(tensor).max(), err_msg=name)


WITHOUT_COMPILING = """
import numpy as np
from aiida_longwave import compute
from aiida_longwave.engine.errors import InputError
from aiida_longwave.engine.system.crystal import Crystal

crystal = Crystal(5.1 * (1 - np.eye(3)), ("Si", "Si"), [[0, 0, 0], [0.25] * 3])
tiny = {"ecut": 3, "kmesh": (2, 2, 2), "kshifts": [(0.5,) * 3], "properties": ["dielectric"], "threads": 1}
result = compute(crystal, provenance=False, progress=print, **tiny)
assert {stage["kernels"] for stage in result["diagnostics"]["stages"].values()} == {"plain"}
try:
    compute(crystal, provenance=False, kernels="compiled", **tiny)
except InputError as error:
    print(error)
"""
NO_LLVMLITE = "import sys; sys.modules['llvmlite'] = None"
# PR_SET_MDWE, as systemd's MemoryDenyWriteExecute uses it.
NO_EXECUTABLE_MEMORY = (
    "import ctypes, sys; ctypes.CDLL(None).prctl(65, *map(ctypes.c_long, (1, 0, 0, 0))) and sys.exit(77)"
)
# A seccomp filter that kills the process at mprotect with PROT_EXEC.
KILLED_FOR_ASKING = """
import ctypes, resource, struct, sys
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
load, equals, has_bits, answer = 0x20, 0x15, 0x45, 0x06
rules = [(load, 0, 0, 0), (equals, 0, 3, 10), (load, 0, 0, 32), (has_bits, 0, 1, 4)]
rules += [(answer, 0, 0, 0x80000000), (answer, 0, 0, 0x7FFF0000)]
table = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *rule) for rule in rules))
prctl, one, zero = ctypes.CDLL(None).prctl, ctypes.c_long(1), ctypes.c_long(0)
if prctl(38, one, zero, zero, zero) or prctl(22, 2, struct.pack("HP", len(rules), ctypes.addressof(table))):
    sys.exit(77)
"""


@pytest.mark.parametrize(
    ("start", "reason"),
    [(NO_LLVMLITE, "llvmlite does not"), (NO_EXECUTABLE_MEMORY, "executable"), (KILLED_FOR_ASKING, "executable")],
    ids=["llvmlite", "mdwe", "seccomp"],
)
def test_the_plain_kernels_step_in_where_compiling_is_impossible(start, reason):
    if start != NO_LLVMLITE and (sys.platform, platform.machine()) != ("linux", "x86_64"):
        pytest.skip("needs Linux on x86")
    done = subprocess.run([sys.executable, "-c", start + WITHOUT_COMPILING], capture_output=True, text=True)
    if done.returncode == 77:
        pytest.skip("this system cannot forbid executable memory that way")
    assert done.returncode == 0, done.stderr
    note, refusal = (line for line in done.stdout.splitlines() if reason in line)
    assert "the plain kernels run" in note
    assert "--kernels plain" in refusal


ONE_LOOP = """
import numpy as np
from aiida_longwave.engine.kernels.compiled.bundles import clear
from aiida_longwave.engine.kernels.compiled.programs import Address, Program

Program([clear(Address("first"), 2)]).run(first=(numbers := np.ones(22)))
print(numbers[0], numbers[-1])
"""


def test_the_cache_is_reused_mended_and_not_needed(tmp_path):
    def run(cache):
        env = os.environ | {"XDG_CACHE_HOME": str(cache)}
        assert subprocess.check_output([sys.executable, "-c", ONE_LOOP], env=env, text=True) == "0.0 1.0\n"

    run(tmp_path)
    first, second, *_ = files = sorted(tmp_path.glob("aiida-longwave/*/*"))
    contents, written = tuple(file.read_bytes() for file in files), first.stat().st_mtime_ns
    os.truncate(second, len(contents[1]) - 9)  # as a kill leaves it
    run(tmp_path)
    assert (first.stat().st_mtime_ns, second.read_bytes()) == (written, contents[1])
    shutil.copy(second, first)  # whole, but another loop
    run(tmp_path)
    assert tuple(file.read_bytes() for file in sorted(first.parent.iterdir())) == contents
    run(first)  # no folder can be made there


OTHER_WIDTH = """
import sys, pytest
from aiida_longwave.engine.kernels.compiled import loops

loops.BUNDLE_BYTES, loops.REGISTERS = (32, 16) if loops.BUNDLE_BYTES == 64 else (64, 32)
sys.exit(pytest.main(sys.argv[1:]))
"""


def test_with_the_bundles_of_the_other_kind_of_processor(pytestconfig):
    command = [sys.executable, "-c", OTHER_WIDTH, __file__, "-k", "both or (gradients and compiled)"]
    done = subprocess.run(command, cwd=pytestconfig.rootpath, capture_output=True, text=True)
    assert done.returncode == 0 and "17 passed" in done.stdout, done.stdout
