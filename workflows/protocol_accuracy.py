"""How well a protocol keeps its promise: each crystal's default run against a converged one.

    python workflows/protocol_accuracy.py STRUCTURE... [--output FOLDER] [--pseudo-dir FOLDER] [--protocol balanced]

The converged run has a cutoff 1.3 times as high, the protocol's next denser mesh (at least 1.7 times the points) and
tight solvers. Both results are kept in the output folder, and a crystal that has them is not computed again.
"""

import argparse
import json
import math
from pathlib import Path

import numpy as np

from aiida_longwave import compute
from aiida_longwave.convergence.kmesh import mesh_ladder
from aiida_longwave.convergence.ladders import FIRST_SPACING, points_of
from aiida_longwave.io.result_file import result_crystal, result_values, write_result
from aiida_longwave.properties.catalogue import scale_of

CUTOFF_FACTOR = 1.3


def kept(path, function):
    if not path.exists():
        write_result(function(), path)
    return json.loads(path.read_text())


def both_runs(structure, output, **choices):
    default = kept(output / f"{structure.stem}.json", lambda: compute(structure, provenance=False, **choices))
    cell, points = result_crystal(default), points_of(default["settings"])
    ladder = mesh_ladder(cell, FIRST_SPACING, 4 * points)
    kmesh, kshifts = next(mesh for mesh in ladder if math.prod(mesh[0]) * len(mesh[1]) > points)
    settings = {"ecut": round(CUTOFF_FACTOR * default["settings"]["ecut"]), "kmesh": kmesh, "kshifts": kshifts}
    path = output / f"{structure.stem}.converged.json"
    return default, kept(path, lambda: compute(cell, provenance=False, **settings, **choices))


def relative_errors(default, converged):
    """The error and the uncertainty of each printed tensor that symmetry does not make zero."""
    found, wanted, rows = result_values(default), result_values(converged), {}
    for name in default["accuracy"]["targets"]:
        if abs(wanted[name]).max() > 1e-4 * (scale := scale_of(name, wanted[name], wanted)):
            rows[name] = abs(found[name] - wanted[name]).max() / scale, default["results"][name]["uncertainty"] / scale
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument(
        "structures", nargs="*", type=Path, default=[Path(__file__).parents[1] / "structures" / "Si.cif"]
    )
    parser.add_argument("--output", type=Path, default=Path())
    parser.add_argument("--toy", action="store_true", help="the fast protocol, and the dielectric tensor alone")
    parser.add_argument("--pseudo-dir")
    parser.add_argument("--protocol", default="balanced")
    parser.add_argument("--threads", type=int)
    choices = vars(parser.parse_args())
    choices |= {"protocol": "fast", "properties": ["dielectric"], "threads": 1} if choices.pop("toy") else {}
    structures, pairs, within = choices.pop("structures"), [], 0
    choices["output"].mkdir(parents=True, exist_ok=True)
    print("| Crystal | Gap (eV) | Cutoff (Ha) | Mesh | Runs | Largest error | Its uncertainty | Tensor | Warned |")
    for structure in structures:
        default, converged = both_runs(structure, **choices)
        rows, settings, accuracy = relative_errors(default, converged), default["settings"], default["accuracy"]
        error, uncertainty = rows[name := max(rows, key=rows.get)]
        mesh = "×".join(map(str, settings["kmesh"])) + f" ({len(settings['kshifts'])})"
        cells = [structure.stem, f"{default['diagnostics']['gap_ev']:.1f}", f"{settings['ecut']:g}", mesh]
        cells += [len(accuracy["runs"]), f"{error:.2%}", f"{uncertainty:.2%}", name, "no" if accuracy["met"] else "yes"]
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
        pairs += rows.values()
        within += error <= accuracy["tolerance"]
    errors, uncertainties = np.transpose(pairs)
    print(f"\n{within} of {len(structures)} crystals have every tensor within the tolerance.")
    print(f"The uncertainty covers the error in {(errors <= uncertainties).sum()} of {len(errors)} tensors.")
    print(f"Median error {np.median(errors):.3%}, median uncertainty {np.median(uncertainties):.3%}.")


if __name__ == "__main__":
    main()
