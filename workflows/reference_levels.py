"""MgO and GaP, each with two PseudoDojo potentials of different valence for the cation, from Debian's abinit-data."""

from pathlib import Path

from scripting import FCC, SHIFTED, require, script

from aiida_longwave.engine.system.crystal import Crystal
from aiida_longwave.io.result_file import result_values

FOLDER = Path("/usr/share/abinit/psp")
SMALL_CORE, LARGE_CORE = (FOLDER / f"Pseudodojo_nc_sr_04_pw_{table}_psp8" for table in ("standard", "largecore"))
CRYSTALS = [
    (Crystal(7.86 * FCC, ("Mg", "O"), [[0, 0, 0], [0.5] * 3]), "Mg.psp8", {"O": SMALL_CORE / "O.psp8"}),
    (Crystal(10.2 * FCC, ("Ga", "P"), [[0, 0, 0], [0.25] * 3]), "Ga-low.psp8", {}),
]
NAMES = [f"flexovoltage{ions}{edge}" for ions in ("_clamped", "") for edge in ("", "_valence", "_conduction")]


def main(study):
    require(SMALL_CORE, LARGE_CORE)
    for crystal, large_core, others in CRYSTALS[:1] if study.toy else CRYSTALS:
        cation, found = crystal.symbols[0], []
        for label, path in [("large", LARGE_CORE / large_core), ("small", SMALL_CORE / f"{cation}.psp8")]:
            result = study.compute(crystal, f"{''.join(crystal.symbols)}_{label}_core", pseudos=others | {cation: path})
            found.append(result_values(result))
        print(f"{''.join(crystal.symbols) + ', xx,xx in V':34}{'large core':>12}{'small core':>12}{'difference':>12}")
        for name in NAMES:
            large, small = (values[name][0, 0, 0, 0] for values in found)
            print(f"{name:34}{large:12.3f}{small:12.3f}{small - large:12.3f}")
        print(flush=True)


script(main, {"ecut": 8.0}, xc="lda-pw92", ecut=40.0, kmesh=(4, 4, 4), kshifts=SHIFTED)
