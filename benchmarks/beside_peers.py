"""Times aiida-longwave beside ABINIT, Quantum ESPRESSO and an earlier release, all on 2 cores, and compares results.

python benchmarks/beside_peers.py --pseudos FOLDER [--release PATH/TO/aiida-longwave]
"""

import argparse
import subprocess
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import abinit
import espresso
import numpy as np
from cases import CASES, COMMAND, Case, Timing, parse_arguments, result_in, timed

from aiida_longwave.engine.arrays import Array
from aiida_longwave.engine.runtime.process import blas_environment
from aiida_longwave.io.phonons import phonons_of

CORES = 2
PEERS: dict[str, tuple[str, Any]] = dict.fromkeys(["real-aln", "phonon-aln"], ("pw.x and ph.x", espresso))
PEERS |= dict.fromkeys(["speed-alp", "speed-si", "srtio3"], ("ABINIT", abinit))

_COMPARED = ("dielectric", "born_charges", "force_constants", "quadrupoles", "flexoelectric_clamped")
_LIBRARIES = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"} | blas_environment()  # as ours has them
_ZERO = 1e-2  # a tensor that vanishes by symmetry is compared on this scale
_LONG_RUN = 8  # seconds; a longer run is not repeated


def run(case: Case, folder: Path, options: argparse.Namespace, program: Path) -> tuple[Timing, dict[str, Any]]:
    command = [*case.command(folder, options.pseudos, CORES, program), "--no-provenance"]
    timing = timed(command, folder)
    return timed(command, folder, options.repeats) if timing.seconds < _LONG_RUN else timing, result_in(folder)


def difference(result: dict[str, Any], found: Mapping[str, Array]) -> float:
    return max(
        abs(np.array(result["results"][key]["value"]) - tensor).max() / max(abs(tensor).max(), _ZERO)
        for key, tensor in found.items()
    )


def row(name: str, ours: tuple[Timing, dict[str, Any]], peer: str, theirs: Timing, apart: float) -> str:
    timing, result = ours
    cells = [name, peer, f"{theirs.seconds:.1f} s", f"{timing.seconds:.2f} s", f"{theirs.seconds / timing.seconds:.1f}"]
    cells += [f"{theirs.megabytes:.0f} MB", f"{timing.megabytes:.0f} MB", f"{timing.cpu_seconds / timing.seconds:.2f}"]
    cells += [str(result["diagnostics"]["stages"]["response"]["iterations"]), f"{apart:.0e}"]
    return f"| {' | '.join(cells)} |"


def compare(name: str, folder: Path, options: argparse.Namespace) -> Iterator[str]:
    case = CASES[name]
    ours = run(case, folder, options, COMMAND)
    if options.release and not case.qmesh:  # earlier releases have no phonons without provenance
        # They take turns, since a shared machine's speed drifts, and each has its best run.
        theirs, result = run(case, folder, options, options.release.absolute())
        for _ in range(options.repeats - 1):
            ours = min(ours, run(case, folder, options, COMMAND), key=lambda each: each[0])
            theirs = min(theirs, run(case, folder, options, options.release.absolute())[0])
        found = {key: np.array(entry["value"]) for key, entry in result["results"].items() if key in _COMPARED}
        yield row(name, ours, "release", theirs, difference(ours[1], found))
    if name not in PEERS:
        return
    title, peer = PEERS[name]
    if peer is espresso and not case.qmesh:
        ours = run(replace(case, properties=espresso.PROPERTIES), folder, options, COMMAND)
    theirs = timed(peer.command(case, folder, options.pseudos, CORES), folder, environment=_LIBRARIES)
    if not case.qmesh:
        yield row(name, ours, title, theirs, difference(ours[1], peer.tensors(folder)))
        return
    qpoints, frequencies = peer.phonons(case, folder)
    apart = abs(phonons_of(ours[1]).frequencies(qpoints) - frequencies).max() / frequencies.max()
    yield row(name, ours, title, theirs, apart)
    profile, command = {"AIIDA_PATH": str(folder)}, case.command(folder, options.pseudos, CORES)
    small = replace(case, ecut=15, grid=None, mesh=(2, 2, 2), qmesh=(), properties="forces")
    timed(small.command(folder, options.pseudos, CORES), folder, 1, profile)  # it makes the profile
    yield row(f"{name}, with provenance", (timed(command, folder, 1, profile), result_in(folder)), title, theirs, apart)


def main() -> None:
    options = parse_arguments(__doc__, list(CASES))
    for name in options.names:
        CASES[name].files(options.pseudos)  # a missing file should not wait for the cases before it
    blas = subprocess.getoutput("readlink -f $(ldd $(which abinit) | awk '/libblas/ {print $3}')")
    print(f"ABINIT's BLAS: {blas}\n")
    print("| Case | Peer | Its time | Ours | Ratio | Its memory | Ours | Cores busy | Iterations | Difference |")
    print("| --- " * 10 + "|")
    for name in options.names:
        with tempfile.TemporaryDirectory() as scratch:
            for line in compare(name, Path(scratch), options):
                print(line, flush=True)


if __name__ == "__main__":
    main()
