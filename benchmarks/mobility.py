"""The processor time and the memory of a whole mobility, without provenance and on one thread.

    ./longwave python benchmarks/mobility.py AlP-abinit --fine-mesh 72 72 72
    ./longwave python benchmarks/mobility.py Si [further options of `aiida-longwave mobility`]

AlP-abinit has the settings of the comparison with ABINIT in docs/mobility.md. The other crystals have their measured
lattice constants, and every setting is left to the protocol.
"""

import json
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from ase.build import bulk

CRYSTALS = {
    "Si": bulk("Si", "diamond", 5.431),
    "C": bulk("C", "diamond", 3.567),
    "BN": bulk("BN", "zincblende", 3.615),
    "SiC": bulk("SiC", "zincblende", 4.360),
    "AlP": bulk("AlP", "zincblende", 5.463),
    "GaP": bulk("GaP", "zincblende", 5.451),
    "AlN": bulk("AlN", "wurtzite", 3.112, c=4.982, u=0.382),
    "AlP-abinit": bulk("AlP", "zincblende", 2 * 2.714679091932),
}
AS_ABINIT = (
    "--xc lda-pw92 --ecut 7 --kmesh 4 4 4 --kshift .5 .5 .5 --kshift .5 0 0 --kshift 0 .5 0 --kshift 0 0 .5 "
    "--qmesh 4 4 4 --carriers electrons --window 0.25"
)


def main(name: str, *options: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        structure, result = Path(folder, "POSCAR"), Path(folder, "result.json")
        CRYSTALS[name].write(structure, direct=True)
        command = [sys.executable, "-c", "from aiida_longwave.cli import main; main()", "mobility", structure]
        command += ["--no-provenance", "--threads", "1", "--json", result, *AS_ABINIT.split() * name.endswith("abinit")]
        subprocess.run([*map(str, command), *options], check=True)
        result = Path(options[options.index("--json") + 1]) if "--json" in options else result
        found = json.loads(result.read_text())["mobility"]
    for carriers in {"electrons", "holes"} & found.keys():
        for run in found[carriers]["history"]:
            means = {key: np.trace(run[key], 0, 1, 2) / 3 for key in ("serta", "mrta", "iterative")}
            print(carriers, run["fine_mesh"], *(f"{key} {mean.round(1)}" for key, mean in means.items()))
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    print(f"{usage.ru_utime + usage.ru_stime:.0f} s of processor time, {usage.ru_maxrss / 1e6:.2f} GB")


if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in CRYSTALS:
        sys.exit(f"{__doc__}\nThe crystals: {', '.join(CRYSTALS)}")
    main(*sys.argv[1:])
