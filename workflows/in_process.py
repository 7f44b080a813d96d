"""For the scripts that compare many small runs, which need no provenance."""

from dataclasses import replace

import numpy as np

from aiida_longwave.engine.system.crystal import Crystal
from aiida_longwave.io.result_file import write_result
from aiida_longwave.launch.compute import compute_in_process


def hexagonal(edge, height):
    return np.array([[edge, 0, 0], [-edge / 2, edge * 3**0.5 / 2, 0], [0, 0, height]])


def boron_nitride(height):
    return Crystal(hexagonal(4.7, height), ("B", "N"), [[1 / 3, 2 / 3, 0], [2 / 3, 1 / 3, 0]])


def choices_for(study, crystal, **changes):
    pseudos = study.choices.pseudos | changes.pop("pseudos", {})
    return replace(study.choices, pseudos={s: path for s, path in pseudos.items() if s in crystal.symbols}, **changes)


def run(study, crystal, label, **changes):
    result = compute_in_process(crystal, choices_for(study, crystal, **changes))
    study.folder.mkdir(parents=True, exist_ok=True)
    write_result(result, study.folder / f"{label}.json")
    return result
