"""How time and memory scale with k-points, ranks and provenance, and where the time goes.

python benchmarks/scaling.py [kpoints] [ranks] [serial] [sizes] [forty] [spin_orbit] [memory] [provenance] [libraries]
"""

import argparse
import shutil
import subprocess
import tempfile
from dataclasses import replace
from pathlib import Path
from time import perf_counter
from typing import Any
from unittest import mock

import numpy as np
from cases import CASES, COMMAND, FORTY_ATOMS, PAPER_SILICON, SIZES, SPIN_ORBIT, parse_arguments, result_in, timed

from aiida_longwave.engine.execution.pipeline import run_stages
from aiida_longwave.engine.plan import TENSORS, plan_stages
from aiida_longwave.engine.pseudo import read_pseudopotential
from aiida_longwave.engine.runtime.teams import Team
from aiida_longwave.engine.settings import Resources, Settings


def fastest(commands: list[list[Any]], folder: Path, repeats: int) -> list[tuple[float, dict[str, Any]]]:
    """Each command's least time and its stages. They take turns, since a shared machine's speed drifts."""
    rounds = [
        [(timed(command, folder).seconds, result_in(folder)["diagnostics"]["stages"]) for command in commands]
        for _ in range(repeats)
    ]
    return [min(runs, key=lambda run: run[0]) for runs in zip(*rounds, strict=True)]


def kpoints(folder: Path, options: argparse.Namespace) -> None:
    """One thread, so that the fit's constant is what more ranks cannot share."""
    cases = [replace(CASES["speed-alp"], mesh=(mesh,) * 3) for mesh in (2, 4, 5)]
    commands = [[*case.command(folder, options.pseudos, 1), "--no-provenance"] for case in cases]
    runs = fastest(commands, folder, options.repeats)
    counts, seconds = np.transpose([(stages["ground_state"]["kpoints"], time) for time, stages in runs])
    for count, time in zip(counts, seconds, strict=True):
        print(f"speed-alp with {count:.0f} k-points: {time:.2f} s")
    slope, constant = np.polyfit(counts, seconds, 1, w=1 / seconds)
    print(f"fit: {constant:.2f} s + {slope:.3f} s a k-point")


def ranks(folder: Path, options: argparse.Namespace) -> None:
    command = [*CASES["speed-alp"].command(folder, options.pseudos, 1), "--no-provenance"]
    launcher = shutil.which("mpiexec", path=COMMAND.parent) or "mpiexec"
    runs = fastest([[launcher, "-n", count, *command] for count in (1, 2)], folder, options.repeats)
    times = np.array([(whole, sum(stage["seconds"] for stage in stages.values())) for whole, stages in runs])
    for count, (whole, stages) in enumerate(times, 1):
        print(f"speed-alp on {count} rank(s): {whole:.2f} s, {stages:.2f} s of them in the stages")
    print("two ranks against one: {:.2f} times, and {:.2f} in the stages".format(*times[0] / times[1]))


def serial(folder: Path, options: argparse.Namespace) -> None:
    """The time of one rank outside its k-points, which few ranks can share, and Amdahl's limits if none did."""
    each_point, inside = Team.together, [0.0]

    def clocked(team: Team, function: Any) -> Any:
        start = perf_counter()
        try:
            return each_point(team, function)
        finally:
            inside[0] += perf_counter() - start

    case = replace(CASES["real-aln"], mesh=(12, 12, 8))
    pseudos = {s: read_pseudopotential(p.read_bytes(), p.name, s) for s, p in case.files(options.pseudos).items()}
    settings = Settings(case.xc, case.ecut, case.mesh, case.shifts, None, True, 5e-6, 5e-5)
    at_q = {"ground_state": {}, "phonon": {"qpoint": [0.5, 0, 0], "loose": True}}
    for name, stages in {"all tensors": plan_stages(TENSORS), "one phonon": at_q}.items():
        inside[0], start = 0.0, perf_counter()
        with mock.patch.object(Team, "together", clocked):
            *_, last = found = run_stages(case.crystal, pseudos, settings, stages, Resources(1)).values()
        share = 1 - inside[0] / (whole := perf_counter() - start)
        points = last.diagnostics.get("kpoints") or next(iter(found)).diagnostics["kpoints"]
        limits = [f"{1 / (share + (1 - share) / cores):.0f} times on {cores} cores" for cores in (64, 512)]
        print(f"AlN, {name}, {points} k-points: {whole:.0f} s, {share:.1%} outside them: at most", ", ".join(limits))


def sizes(folder: Path, options: argparse.Namespace) -> None:
    """From 2 to 20 atoms on two cores. The largest has one irreducible k-point, so it also runs on one core."""
    print("| Crystal | Atoms | Bands | k-points | Plane waves | Iterations | Time | Memory | Estimated |")
    for name, case in SIZES.items():
        command = [*case.command(folder, options.pseudos, 2), "--no-provenance"]
        timed([*command, "--dry-run"], folder)
        estimate, run = result_in(folder)["plan"], timed(command, folder)
        stages = result_in(folder)["diagnostics"]["stages"]
        counts = [stages["ground_state"][key] for key in ("bands", "kpoints", "plane_waves")]
        cells = [name, len(case.crystal), *counts, stages["response"]["iterations"], f"{run.seconds:.1f} s"]
        cells += [
            f"2 × {run.megabytes:.0f} MB",
            f"{estimate['seconds']:.0f} s, {estimate['memory_bytes'] / 2**20:.0f} MB",
        ]
        print(f"| {' | '.join(map(str, cells))} |", flush=True)
    alone = timed([*case.command(folder, options.pseudos, 1), "--no-provenance"], folder)
    gain = alone.seconds / run.seconds
    print(f"{name} on one core: {alone.seconds:.1f} s, {alone.megabytes:.0f} MB; two are {gain:.2f} times as fast")


def forty(folder: Path, options: argparse.Namespace) -> None:
    """2×2×2 cells of SrTiO3 with one Ti displaced, at one k-point."""
    command = [*FORTY_ATOMS.command(folder, options.pseudos, 2), "--no-provenance"]
    timed([*command, "--dry-run"], folder)
    plan = result_in(folder)["plan"]
    print(f"foreseen: {plan['seconds']:.0f} s, {plan['memory_bytes'] / 1e9:.1f} GB", flush=True)
    run, stages = timed(command, folder), result_in(folder)["diagnostics"]["stages"]
    print(f"40 atoms: {run.seconds:.0f} s, at most {run.megabytes * 2**20 / 1e9:.1f} GB in each process")
    print(
        *(f"{name}: {stage['seconds']:.0f} s on {stage['ranks']} processes" for name, stage in stages.items()), sep="\n"
    )


def spin_orbit(folder: Path, options: argparse.Namespace) -> None:
    for name, case in SPIN_ORBIT.items():
        commands = [replace(case, spin_orbit=on).command(folder, options.pseudos, 2) for on in (False, True)]
        (scalar, _), (coupled, _) = fastest(
            [[*words, "--no-provenance"] for words in commands], folder, options.repeats
        )
        print(f"{name}: {scalar:.1f} s, and {coupled:.1f} s with spin-orbit coupling: {coupled / scalar:.1f} times")


def memory(folder: Path, options: argparse.Namespace) -> None:
    run = timed([*PAPER_SILICON.command(folder, options.pseudos, 2), "--no-provenance"], folder)
    print(f"Si at the paper's settings: {run.seconds:.1f} s, at most {run.megabytes:.0f} MB in each of 2 processes")


def provenance(folder: Path, options: argparse.Namespace) -> None:
    command, profile = CASES["speed-si"].command(folder, options.pseudos, 2), {"AIIDA_PATH": str(folder)}
    runs = []
    for _ in range(1 + options.repeats):
        runs.append([timed(command, folder, 1, profile).seconds, timed([*command, "--no-provenance"], folder).seconds])
        shutil.rmtree(folder / ".aiida" / "scratch")  # or the next run would reuse the stages
    recorded, bare = np.median(runs[1:], axis=0)
    print(f"speed-si takes {bare:.1f} s; provenance adds {recorded - bare:.1f} s, {runs[0][0] - bare:.1f} s at first")
    print(f"--help takes {timed([COMMAND, '--help'], folder, options.repeats).seconds:.2f} s")


def libraries(folder: Path, options: argparse.Namespace) -> None:
    """Samples of the whole process by shared library, from Linux's perf."""
    if not shutil.which("perf"):
        raise SystemExit("perf was not found: apt-get install linux-perf")
    kinds = {"openblas": "GEMM and LAPACK", "pocketfft": "FFT", "_multiarray": "array arithmetic", "python": "Python"}
    for name in ("speed-alp", "real-rutile"):
        case = CASES[name]
        command = [*case.command(folder, options.pseudos, 1), "--no-provenance"]
        timed(["perf", "record", "-e", "cpu-clock", "-F", 999, "--", *command], folder)
        report = subprocess.check_output(["perf", "report", "--sort", "dso", "--stdio", "-q"], cwd=folder, text=True)
        shares = dict.fromkeys([*kinds.values(), "other"], 0.0)
        for share, library, *_ in filter(None, map(str.split, report.splitlines())):
            shares[next((kind for part, kind in kinds.items() if part in library), "other")] += float(share[:-1])
        print(f"{name}: " + ", ".join(f"{kind} {share:.0f}%" for kind, share in shares.items()))


def main() -> None:
    every = kpoints, ranks, sizes, forty, spin_orbit, memory, provenance, libraries, serial
    studies = {study.__name__: study for study in every}
    options = parse_arguments(__doc__, list(studies))
    # `serial` computes in this process, whose peak of memory every later child would inherit.
    for name in sorted(options.names, key=list(studies).index):
        with tempfile.TemporaryDirectory() as scratch:
            studies[name](Path(scratch), options)


if __name__ == "__main__":
    main()
