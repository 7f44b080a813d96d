"""In someone's Python the engine forks only where that is safe, and leaves the process as it found it."""

import subprocess
import sys

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from aiida_longwave.engine.runtime.runtime import Runtime

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="forks and glibc's allocator are Linux's")

START = """
import numpy as np
from aiida_longwave import compute
from aiida_longwave.engine.system.crystal import Crystal

def run(edge=5.1, **choices):
    crystal = Crystal(edge * (1 - np.eye(3)), ("Si", "Si"), [[0, 0, 0], [0.25] * 3])
    tiny = {"ecut": 3, "kmesh": (2, 2, 2), "kshifts": [(0.5,) * 3], "properties": ["dielectric"]}
    return compute(crystal, provenance=False, **tiny | choices)
"""
FROM_THREADS = """
import os
from concurrent.futures import ThreadPoolExecutor
from aiida_longwave.engine.errors import NotConverged

os.register_at_fork(before=lambda: os._exit(3))
lines = []
with ThreadPoolExecutor() as pool:
    shared, alone = (pool.submit(run, threads=threads, progress=lines.append) for threads in (2, 1))
    failed = pool.submit(run, threads=2, settings={"max_iterations": 1})
assert shared.result()["diagnostics"]["stages"]["response"]["ranks"] == 2
np.testing.assert_allclose(*(each.result()["results"]["dielectric"]["value"] for each in (shared, alone)), atol=1e-3)
assert sum(line.startswith("response: iteration 1,") for line in lines) == 2
assert isinstance(failed.exception(), NotConverged)
"""
ALLOCATOR = """
import resource

def faults():
    start = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(200):
        np.ones(200_000)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - start

run(threads=1)
assert faults() < 5000  # 78,000 once glibc has stopped learning the sizes that recur
"""


@pytest.mark.parametrize("program", [FROM_THREADS, ALLOCATOR], ids=["threads", "allocator"])
def test_in_a_program_of_its_own(program):
    done = subprocess.run([sys.executable, "-c", START + program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_overlapping_calls_leave_the_blas_threads_as_they_were():
    def threads():
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        first, second = Runtime(), Runtime()
        first.close()
        assert threads() == {1}
        second.close()
        assert threads() == {2}
