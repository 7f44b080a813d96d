"""Crystals an hour in a default screen of 24 crystals of the atlas, here and with an earlier release.

    python benchmarks/screen.py --pseudos dojo-pbesol [--release PATH/TO/aiida-longwave]

They have two to four atoms. They are the atlas's 16 cheapest cubic crystals and its 8 cheapest others of that size.
"""

import csv
import io
import os
import subprocess
import tempfile
from pathlib import Path

from cases import COMMAND, parse_arguments, timed

from aiida_longwave.io.result_file import read_result, result_crystal
from aiida_longwave.io.structures.reading import to_atoms

RESULTS = Path(__file__).resolve().parents[1] / "atlas" / "results"
CUBIC = [1960, 1009009, 66, 1569, 1639, 1330, 1153, 1986, 1265, 1138, 8454, 1009127, 1009220, 23299, 1565, 1778]
OTHERS = [1009129, 2542, 1105, 661, 2697, 36582, 38011, 34932]


def screen(program: Path, folder: Path, pseudos: Path) -> float:
    """In a new profile. Returns the crystals an hour."""
    (structures := folder / "structures").mkdir()
    for name in (f"mp-{number}" for number in CUBIC + OTHERS):
        to_atoms(result_crystal(read_result(RESULTS / f"{name}.json.gz"))).write(structures / f"{name}.vasp")
    profile = {"AIIDA_PATH": str(folder)}

    def output(*words: str | Path) -> str:
        return subprocess.run(words, env=os.environ | profile, capture_output=True, text=True).stdout

    try:
        words = [program, "screen", structures, "--group", "timed", "--pseudo-dir", pseudos, "--wait"]
        seconds = timed(words, folder, 1, profile).seconds
        rows = list(csv.DictReader(io.StringIO(output(program, "results", "--csv", "-"))))
    finally:
        output(program.with_name("verdi"), "daemon", "stop")
    done = sum(row["status"] == "done" for row in rows)
    print(f"{program}: {done} of {len(rows)} in {seconds:.0f} s, {3600 * done / seconds:.0f} an hour", flush=True)
    return 3600 * done / seconds


def main() -> None:
    options, rates = parse_arguments(__doc__, []), []
    for program in filter(None, (COMMAND, options.release)):
        with tempfile.TemporaryDirectory() as scratch:
            rates.append(screen(program.absolute(), Path(scratch), options.pseudos[0].absolute()))
    if options.release:
        print(f"{rates[0] / rates[1]:.2f} times the release's rate")


if __name__ == "__main__":
    main()
