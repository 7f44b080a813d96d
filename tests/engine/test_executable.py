"""The stages as jobs: files, MPI, streaming, checkpoints and failures."""

import errno
import fcntl
import json
import os
import resource
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack, redirect_stdout
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose

from aiida_longwave.engine.errors import InputError
from aiida_longwave.engine.execution import sharing
from aiida_longwave.engine.execution.executable import main
from aiida_longwave.engine.execution.memory import available_memory, estimate_memory
from aiida_longwave.engine.execution.pipeline import run_stages
from aiida_longwave.engine.model import Model
from aiida_longwave.engine.plan import TENSORS, plan_stages
from aiida_longwave.engine.pseudo import builtin_content, read_pseudopotential
from aiida_longwave.engine.response.linear_problem import LinearProblem
from aiida_longwave.engine.runtime import context
from aiida_longwave.engine.runtime.ranks import mpi_world
from aiida_longwave.engine.runtime.runtime import Runtime
from aiida_longwave.engine.settings import Resources, Settings
from aiida_longwave.engine.system import checks
from aiida_longwave.engine.system.crystal import Crystal

STAGES = plan_stages(TENSORS) | {"phonon": {"qpoint": [0.2, 0, 0.1]}}
SETTINGS = {"xc": "lda-pw92", "ecut": 3, "kmesh": [2, 2, 1], "kshifts": [[0.5] * 3]}  # two k-points
TIGHT = SETTINGS | {"scf_tolerance": 1e-10, "response_tolerance": 1e-9}
ENGINE = [sys.executable, "-m", "aiida_longwave.engine"]


def write_job(folder, crystal, stage="ground_state", parents=None, **entries):
    folder.mkdir(parents=True)
    for symbol in crystal.species:
        (folder / symbol).write_bytes(builtin_content(symbol, "lda-pw92"))
    earlier = list(STAGES)[: list(STAGES).index(stage)]
    job = {
        "format_version": 1,
        "stage": stage,
        "crystal": crystal.to_dict(),
        "settings": TIGHT,
        "pseudos": {symbol: symbol for symbol in crystal.species},
        "options": STAGES[stage],
        "parents": {name: str(parents / name) for name in earlier},
        "resources": {"threads": 1},
    }
    (folder / "job.json").write_text(json.dumps(job | entries))
    return str(folder / "job.json")


def outcome(folder):
    return json.loads((folder / "result.json").read_text())


def assert_failed(folder, kind, words):
    error = outcome(folder)["error"]
    assert error["kind"] == kind
    assert words in error["message"]
    assert not (folder / "tensors.npz").exists()


def assert_same_tensors(folder, expected):
    with np.load(folder / "tensors.npz") as found, np.load(expected / "tensors.npz") as wanted:
        assert found.files == wanted.files
        for name in wanted.files:
            assert_allclose(found[name], wanted[name], rtol=0, atol=1e-7 * abs(wanted[name]).max(), err_msg=name)


@pytest.fixture(scope="module")
def serial(tmp_path_factory, crooked):
    root = tmp_path_factory.mktemp("serial")
    for stage in STAGES:
        assert main([write_job(root / stage, crooked, stage, root)]) == 0
    return root


def mpirun(ranks):
    launcher = shutil.which("mpiexec", path=Path(sys.executable).parent)
    assert launcher, "the test extra brings mpiexec"
    return [launcher, "-n", str(ranks)]


def run_on_ranks(ranks, jobs):
    """One after the other, with one start of Python and of MPI."""
    program = (
        "import sys; from aiida_longwave.engine.execution.executable import main; [main([x]) for x in sys.argv[1:]]"
    )
    subprocess.run([*mpirun(ranks), sys.executable, "-c", program, *jobs], check=True, capture_output=True)


def test_two_ranks_give_the_serial_result(serial, crooked, tmp_path):
    assert outcome(serial / "ground_state")["diagnostics"]["kpoints"] == 2
    run_on_ranks(2, [write_job(tmp_path / stage, crooked, stage, tmp_path) for stage in STAGES])
    for stage in STAGES:
        assert outcome(tmp_path / stage)["diagnostics"]["ranks"] == 2
        assert_same_tensors(tmp_path / stage, serial / stage)
    assert main([write_job(tmp_path / "alone", crooked, "long_wave", tmp_path)]) == 0
    assert_same_tensors(tmp_path / "alone", serial / "long_wave")


def test_states_of_two_components_pass_through_the_files(crooked, tmp_path):
    settings = SETTINGS | {"kmesh": [1, 1, 1], "spin_orbit": True}
    contents = {symbol: builtin_content(symbol, "lda-pw92", spin_orbit=True) for symbol in crooked.species}
    pseudos = {symbol: read_pseudopotential(content, symbol) for symbol, content in contents.items()}
    for stage, result in run_stages(crooked, pseudos, Settings(**settings), STAGES, Resources(1)).items():
        job = write_job(tmp_path / stage, crooked, stage, tmp_path, settings=settings)
        for symbol, content in contents.items():
            (tmp_path / stage / symbol).write_bytes(content)
        assert main([job]) == 0
        with np.load(tmp_path / stage / "tensors.npz") as found:
            for name, tensor in result.tensors.items():
                assert_allclose(found[name], tensor, rtol=0, atol=1e-4 * abs(tensor).max(), err_msg=name)


def test_a_job_records_what_it_and_its_forks_used(crooked, tmp_path):
    engine = subprocess.Popen([*ENGINE, write_job(tmp_path / "job", crooked, resources={"threads": 2})])
    _, engine.returncode, usage = os.wait4(engine.pid, 0)
    found = outcome(tmp_path / "job")["diagnostics"]
    assert 0.6 < found["cpu_seconds"] / (usage.ru_utime + usage.ru_stime) <= 1
    assert 30e6 < found["peak_memory_bytes"] <= 1024 * usage.ru_maxrss


def test_three_ranks_share_one_kpoint(wurtzite, tmp_path):
    settings = TIGHT | {"ecut": 2.5, "kmesh": [1, 1, 2], "kshifts": [[0, 0, 0.5]]}
    alone, team = tmp_path / "alone", tmp_path / "team"
    run_on_ranks(3, [write_job(team / stage, wurtzite, stage, team, settings=settings) for stage in STAGES])
    for stage in STAGES:
        assert main([write_job(alone / stage, wurtzite, stage, alone, settings=settings)]) == 0
        assert_same_tensors(team / stage, alone / stage)
    assert outcome(team / "ground_state")["diagnostics"]["kpoints"] == 1
    for rank in range(3):  # each solved for some of the bands
        with h5py.File(team / "response" / f"response.{rank}.h5") as file:
            assert any(name.startswith("first_order.") for name in file["states"])
    assert main([write_job(tmp_path / "mixed", wurtzite, "long_wave", team, settings=settings)]) == 0
    assert_same_tensors(tmp_path / "mixed", alone / "long_wave")


def test_forks_and_batches_share_one_kpoint(wurtzite, compute, monkeypatch):
    settings = {"ecut": 2.5, "kmesh": [1, 1, 2], "kshifts": [[0, 0, 0.5]]}
    expected = compute(wurtzite, **settings)
    monkeypatch.setattr(sharing, "_LEAST_SHARE", 10)
    monkeypatch.setattr(context, "BATCH_ELEMENTS", 5000)
    for name, found in compute(wurtzite, resources=Resources(threads=2), **settings).items():
        assert_allclose(found, expected[name], rtol=0, atol=1e-7 * abs(expected[name]).max() + 1e-9, err_msg=name)


def test_ranks_are_laid_out_for_the_kpoints_that_a_phonon_has(silicon, pseudos):
    settings, options = Settings(**TIGHT | {"kmesh": [2, 2, 2]}), {"qpoint": [0.5, 0.5, 0.5]}
    stages, model = {"ground_state": {}, "phonon": options}, Model(silicon, pseudos, settings)
    alone, shared = (run_stages(silicon, pseudos, settings, stages, Resources(n))["phonon"] for n in (1, 2))
    assert alone.diagnostics["kpoints"] == sharing.kpoint_count(model, stages) < len(model.whole_mesh())
    assert_allclose(*(result.tensors["dynamical_matrix"] for result in (alone, shared)), atol=1e-7)
    for unsure in ({}, {"qpoint": "L"}, options | {"displacements": [[0, [1, 0, 0]]]}):
        assert sharing.kpoint_count(model, {"phonon": unsure}) == len(model.whole_mesh())


PEAK = """
import sys
from aiida_longwave.engine.execution.executable import main
main([sys.argv[1]])
print([line.split()[1] for line in open("/proc/self/status") if "VmHWM" in line][0])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_the_memory_estimate_is_safe_and_close(wurtzite, tmp_path):
    settings = SETTINGS | {"ecut": 25, "kmesh": [1, 1, 1], "kshifts": [[0, 0, 0.25]], "scf_tolerance": 1e-3}
    settings["response_tolerance"] = 0.05
    options = {"perturbations": ["displacement"], "energies_only": True}
    pseudos = {s: read_pseudopotential(builtin_content(s, "lda-pw92"), s) for s in wurtzite.species}
    assert main([write_job(tmp_path / "ground_state", wurtzite, settings=settings)]) == 0
    parents = {"ground_state": "../ground_state"}
    job = Path(write_job(tmp_path / "job", wurtzite, "response", tmp_path, settings=settings, options=options))
    job.write_text(json.dumps(json.loads(job.read_text()) | {"parents": parents}))
    peak = 1024 * int(subprocess.check_output([sys.executable, "-c", PEAK, job]).split()[-1])
    assert outcome(job.parent)["error"] is None
    assert 1 < estimate_memory(wurtzite, pseudos, Settings(**settings), {"response": options}, 1).in_memory / peak < 1.5


def test_a_lone_rank_variable_needs_no_mpi(monkeypatch):
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    monkeypatch.setenv("PMIX_RANK", "0")
    assert mpi_world.__wrapped__() is None
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
    with pytest.raises(InputError, match="4 ranks needs mpi4py"):
        mpi_world.__wrapped__()
    monkeypatch.setenv("SLURM_PTY_PORT", "4000")
    assert mpi_world.__wrapped__() is None


def test_copies_without_a_common_mpi_do_not_share_a_folder(crooked, tmp_path, capsys):
    job = write_job(tmp_path / "job", crooked)
    ran = subprocess.run([*ENGINE, job], env=os.environ | {"OMPI_COMM_WORLD_SIZE": "2"}, capture_output=True, text=True)
    assert ran.returncode == 2
    assert "another MPI library" in ran.stderr
    with Path(job).open() as running:
        fcntl.flock(running, fcntl.LOCK_EX)
        assert main([job]) == 2
    assert "another engine is running" in capsys.readouterr().err
    assert not list((tmp_path / "job").glob("*.h5"))


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/job/step", "job/memory.max"), ("7:memory:/job/step", "memory/job/memory.limit_in_bytes")],
)
def test_the_limit_of_a_control_group_is_seen(tmp_path, line, file):
    files = {"proc/self/cgroup": f"3:cpu,cpuacct:/other\n{line}\n", f"sys/fs/cgroup/{file}": "123456\n"}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(text)
    assert available_memory(tmp_path) == 123456


def test_a_checkpoint_after_nan_is_not_used(serial, crooked, tmp_path, monkeypatch, capsys):
    with monkeypatch.context() as patch:
        patch.setattr(LinearProblem, "densities_from", lambda self, *_: np.nan * self.bare_on_wedge[0])
        assert main([write_job(tmp_path / "first", crooked, "response", serial)]) == 1
    assert_failed(tmp_path / "first", "NOT_CONVERGED", "nan")
    assert main([write_job(tmp_path / "second", crooked, "response", serial, restart="../first")]) == 0
    assert "starting afresh" in capsys.readouterr().out
    assert_same_tensors(tmp_path / "second", serial / "response")


def least_memory(crystal, stage, threads):
    pseudos = {symbol: read_pseudopotential(builtin_content(symbol, "lda-pw92"), symbol) for symbol in crystal.species}
    return estimate_memory(crystal, pseudos, Settings(**TIGHT), {stage: STAGES[stage]}, threads).least


def test_streaming_gives_the_same_result(serial, crooked, tmp_path):
    for stage in STAGES:
        resources = {"threads": 2, "memory_bytes": least_memory(crooked, stage, 2)}
        assert main([write_job(tmp_path / stage, crooked, stage, tmp_path, resources=resources)]) == 0
        assert outcome(tmp_path / stage)["diagnostics"]["streamed"]
        assert_same_tensors(tmp_path / stage, serial / stage)
        assert not list((tmp_path / stage).glob("scratch*"))


@pytest.mark.parametrize(("stage", "lines"), [("ground_state", 7), ("k_response", 1), ("response", 7), ("phonon", 9)])
def test_sigterm_leaves_a_checkpoint_that_saves_work(serial, crooked, tmp_path, monkeypatch, stage, lines):
    seen = []

    def report(_, line):
        seen.append(line)
        if len(seen) == lines:
            os.kill(os.getpid(), signal.SIGTERM)

    monkeypatch.setattr(Runtime, "report", report)
    assert main([write_job(tmp_path / "first", crooked, stage, serial)]) == 1
    assert_failed(tmp_path / "first", "INTERRUPTED", "SIGTERM")
    assert main([write_job(tmp_path / "second", crooked, stage, serial, restart="../first")]) == 0
    assert_same_tensors(tmp_path / "second", serial / stage)
    resumed, whole = (
        outcome(f)["diagnostics"]["hamiltonian_applications"] for f in (tmp_path / "second", serial / stage)
    )
    assert resumed < 0.8 * whole


def test_several_qpoints_in_one_job_that_is_stopped_in_the_last(serial, crooked, tmp_path, monkeypatch):
    options, seen = {"qpoints": [STAGES["phonon"]["qpoint"], [0, 0.5, 0]]}, []

    def report(_, line):
        seen.append(line)
        if seen.count("q-point 2 of 2") == 1 and line.startswith("phonon response: iteration 3"):
            os.kill(os.getpid(), signal.SIGTERM)

    monkeypatch.setattr(Runtime, "report", report)
    assert main([write_job(tmp_path / "first", crooked, "phonon", serial, options=options)]) == 1
    assert main([write_job(tmp_path / "second", crooked, "phonon", serial, options=options, restart="../first")]) == 0
    assert [line for line in seen if line.startswith("q-point")] == [f"q-point {n} of 2" for n in (1, 2, 2)]
    assert main([write_job(tmp_path / "alone", crooked, "phonon", serial, options={"qpoint": [0, 0.5, 0]})]) == 0
    with np.load(tmp_path / "second" / "tensors.npz") as found:
        for place, folder in enumerate([serial / "phonon", tmp_path / "alone"]):
            for name, wanted in dict(np.load(folder / "tensors.npz")).items():
                assert_allclose(found[f"q_{place:04}.{name}"], wanted, rtol=0, atol=1e-7 * abs(wanted).max())


def test_wall_time_and_a_damaged_checkpoint(serial, crooked, tmp_path):
    assert main([write_job(tmp_path / "first", crooked, resources={"seconds": 1e-6})]) == 1
    assert_failed(tmp_path / "first", "INTERRUPTED", "wall time")
    os.truncate(tmp_path / "first" / "checkpoint.0.h5", 900)
    assert main([write_job(tmp_path / "second", crooked, restart="../first")]) == 0
    assert_same_tensors(tmp_path / "second", serial / "ground_state")


@pytest.mark.parametrize("damage", ["truncated", "overwritten", "missing"])
def test_a_damaged_parent_is_refused(serial, crooked, tmp_path, damage):
    file = shutil.copytree(serial / "ground_state", tmp_path / "ground_state") / "ground_state.0.h5"
    content, middle = file.read_bytes(), file.stat().st_size // 2
    file.unlink()
    if damage != "missing":
        file.write_bytes(content[:middle] + (b"\1" * (len(content) - middle) if damage == "overwritten" else b""))
    assert main([write_job(tmp_path / "job", crooked, "k_response", tmp_path)]) == 1
    assert_failed(tmp_path / "job", "UNREADABLE_PARENT", "ground_state.0.h5")


def test_the_parent_of_another_calculation_is_refused(serial, crooked, tmp_path):
    assert main([write_job(tmp_path / "job", crooked, "k_response", serial, settings=TIGHT | {"ecut": 3.1})]) == 1
    assert_failed(tmp_path / "job", "UNREADABLE_PARENT", "other settings")


@pytest.mark.parametrize("file", ["ground_state.0.h5", "scratch"])
def test_a_file_that_cannot_be_written_is_no_result(crooked, tmp_path, file):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    resources = {"threads": 1, "memory_bytes": least_memory(crooked, "ground_state", 1) if file == "scratch" else None}
    job = write_job(tmp_path / "job", crooked, resources=resources)
    done = subprocess.run([*ENGINE, job], preexec_fn=limit, capture_output=True, text=True)
    assert (done.returncode, "Traceback" in done.stderr) == (1, False)
    assert_failed(tmp_path / "job", "WRITE_FAILED", file)
    assert not list((tmp_path / "job").glob("*.h5"))


def test_a_full_disk_is_named(crooked, tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(np, "savez", full)
    with Path("/dev/full").open("w") as log, redirect_stdout(log):
        assert main([write_job(tmp_path / "job", crooked)]) == 1
    assert_failed(tmp_path / "job", "WRITE_FAILED", "tensors.npz: the disk is full")


@pytest.mark.parametrize(("threads", "free"), [(4, 2), (1, 2)], ids=["sockets", "parents"])
def test_too_many_open_files_are_named(serial, crooked, tmp_path, threads, free):
    job = write_job(tmp_path / "job", crooked, "long_wave", serial, resources={"threads": threads})
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    with ExitStack() as stack:
        unused = [stack.enter_context(Path(os.devnull).open()).fileno() for _ in range(free + 1)]
    resource.setrlimit(resource.RLIMIT_NOFILE, (unused[-1], limits[1]))
    try:
        assert main([job]) == 1
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert_failed(tmp_path / "job", "FAILED", "ulimit -n")


def test_a_crash_of_one_rank_ends_the_job(crooked, tmp_path):
    crash = "lambda *_: 1 / (executable.mpi_world().rank - 1)"
    program = f"""from aiida_longwave.engine.execution import executable, pipeline
pipeline.Runtime.report = {crash}
executable.main()"""
    subprocess.run([*mpirun(2), sys.executable, "-c", program, write_job(tmp_path / "job", crooked)], timeout=600)
    assert_failed(tmp_path / "job", "FAILED", "ZeroDivisionError")


FCC = 1 - np.eye(3)
THIN = Crystal(np.diag([3.5, 30, 30]), ("He",), [[0, 0, 0]])  # with no plane wave at the face of its zone
GRAPHENE = Crystal(
    [[4.65, 0, 0], [-2.325, 2.325 * 3**0.5, 0], [0, 0, 8]], ("C", "C"), [[1 / 3, 2 / 3, 0], [2 / 3, 1 / 3, 0]]
)


@pytest.mark.parametrize(
    ("crystal", "entries", "status", "kind", "words"),
    [
        (Crystal(4.3 * FCC, ("Mg",), [[0, 0, 0]]), {}, 1, "NO_GAP", "overlap"),
        (GRAPHENE, {"settings": SETTINGS | {"ecut": 10}}, 1, "NO_GAP", "no gap"),
        (Crystal(3.8 * FCC, ("Al",), [[0, 0, 0]]), {}, 2, "ODD_ELECTRONS", "3 valence electrons"),
        (Crystal(5 * FCC, ("Si", "Si"), [[0, 0, 0], [1.01, 0, 0]]), {}, 2, "OVERLAPPING_ATOMS", "atoms 1 (Si) and 2"),
        (None, {"settings": SETTINGS | {"max_iterations": 2}}, 1, "NOT_CONVERGED", "in 2 iterations"),
        (None, {"settings": SETTINGS | {"fft_grid": [8, 8, 8]}}, 2, "INVALID_INPUT", "does not hold the density"),
        (None, {"settings": SETTINGS | {"ecut": 0.2}}, 2, "INVALID_INPUT", "plane waves"),
        (THIN, {"settings": SETTINGS | {"ecut": 0.32, "kshifts": [[0] * 3]}}, 2, "INVALID_INPUT", "at some k-points"),
        (None, {"pseudos": {"Al": "Al"}}, 2, "PSEUDOPOTENTIAL", "no pseudopotential for P"),
        (None, {"pseudos": {"Al": "Al", "P": "absent"}}, 2, "PSEUDOPOTENTIAL", "absent"),
        (None, {"options": {"order": 2}}, 2, "INVALID_INPUT", "order"),
        (None, {"format_version": 2}, 2, "INVALID_INPUT", "later version"),
        (None, {"settings": SETTINGS | {"ecut": 900}, "resources": {"memory_bytes": 1e9}}, 1, "TOO_LARGE", "GB"),
    ],
)
def test_failures_are_named(crooked, tmp_path, crystal, entries, status, kind, words):
    assert main([write_job(tmp_path / "job", crystal or crooked, **entries)]) == status
    assert_failed(tmp_path / "job", kind, words)


def test_an_unexpected_exception_leaves_a_result(crooked, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(Runtime, "report", lambda *_: np.zeros(0).reshape(0, -1))
    assert main([write_job(tmp_path / "job", crooked)]) == 1
    assert_failed(tmp_path / "job", "FAILED", "ValueError: cannot reshape")
    assert "Traceback" in capsys.readouterr().err


def test_too_few_plane_waves_between_the_early_samples_are_named(monkeypatch):
    monkeypatch.setattr(checks, "_fewest_plane_waves", lambda *_: np.inf)
    helium = {"He": read_pseudopotential(builtin_content("He", "lda-pw92"), "He")}
    model = Model(THIN, helium, Settings("lda-pw92", 0.32, (1, 1, 1)))
    assert len(model.basis[0]) > 20
    with pytest.raises(InputError, match="only 0 plane waves"):
        model.basis_at(model.mesh.points, THIN.reciprocal[0] / 2)
