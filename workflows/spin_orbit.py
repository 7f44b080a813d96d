"""AlSb and PbI2 with and without spin-orbit coupling. The protocol chooses what is not given."""

from scripting import FCC, SHIFTED, hexagonal, script

from aiida_longwave.engine.system.crystal import Crystal
from aiida_longwave.io.assembly import scalars
from aiida_longwave.io.result_file import result_values
from aiida_longwave.reports.layout import number, plus_minus

PBI2 = hexagonal(8.61, 13.19)
CRYSTALS = {
    "AlSb": Crystal(11.59 * FCC, ("Al", "Sb"), [[0, 0, 0], [0.25] * 3]),
    "PbI2": Crystal(PBI2, ("Pb", "I", "I"), [[0, 0, 0], [1 / 3, 2 / 3, 0.265], [2 / 3, 1 / 3, -0.265]]),
}
PROPERTIES = ["quadrupoles", "flexoelectric_clamped"]


def main(study):
    print("| Crystal | Spin-orbit | Settings | Gap (eV) | ε | Q, cation | Q, anion | μ_L | μ_T | μ_S |")
    for name, crystal in list(CRYSTALS.items())[: 1 if study.toy else None]:
        for on in (False, True):
            result = study.compute(crystal, f"{name}{'_spin_orbit' * on}", spin_orbit=on, properties=PROPERTIES)
            row, charges = scalars(result), result_values(result)["quadrupoles"][:2].reshape(2, -1)
            charges = charges[[0, 1], abs(charges).argmax(axis=1)]
            pairs = [(row["epsilon"], "epsilon"), *((q, "largest_quadrupole") for q in charges)]
            pairs += [(row[key], key) for key in ("mu_L", "mu_T", "mu_S")]
            bars = [(value, row.get(f"{key}_uncertainty")) for value, key in pairs]
            cells = [name, "yes" if on else "no", f"{row['ecut']:g} Ha, {'×'.join(map(str, row['kmesh']))}"]
            cells += [f"{row['gap_ev']:.2f}", *(f"{number(x, abs(x), bar)} {plus_minus(bar)}" for x, bar in bars)]
            print(f"| {' | '.join(cells)} |", flush=True)


script(main, {"kshifts": SHIFTED})
