"""GaP as in ABINIT's long-wave tutorial: sound waves near Γ. Give --pseudo Ga=31-Ga.LDA.fhi --pseudo P=15-P.LDA.fhi."""

from scripting import FCC, compare, script

from aiida_longwave.engine.system.crystal import Crystal
from aiida_longwave.io.phonons import phonons_of

GALLIUM_PHOSPHIDE = Crystal(10.046032166004 * FCC, ("Ga", "P"), [[0, 0, 0], [0.25, 0.25, 0.25]])
FOUR_SHIFTS = [(0.5, 0.5, 0.5), (0.5, 0, 0), (0, 0.5, 0), (0, 0, 0.5)]
QPOINT = [0.0375, 0.0375, 0.075]
ANADDB = {"quadrupole": (18.29, 26.45, 50.30), "dipole": (18.11, 26.91, 50.09)}  # ABINIT 9.6.2, with brav 1


def main(study):
    result = study.run(
        "phonons", GALLIUM_PHOSPHIDE, "gallium_phosphide", qmesh=[1 if study.toy else 4] * 3, max_concurrent=1
    )
    for long_range, expected in ANADDB.items():
        print(f"Acoustic frequencies (cm^-1) at q = {QPOINT}, long range {long_range}")
        compare(
            ["TA", "TA", "LA"],
            phonons_of(result, long_range, sound_constraints=False).frequencies(QPOINT)[0, :3],
            expected,
            "anaddb",
        )


script(
    main,
    {"kshifts": FOUR_SHIFTS[:1]},
    xc="lda-pw92",
    ecut=5,
    kmesh=(4, 4, 4),
    kshifts=FOUR_SHIFTS,
    fft_grid=(16, 16, 16),
)
