"""Conversions from Hartree atomic units (CODATA 2018).

They are written out because importing scipy.constants would slow every start, and its values change with its version.
A test holds them against it.
"""

import math

BOHR_IN_ANGSTROM = 0.529177210903
HARTREE_IN_EV = 27.211386245988
HARTREE_IN_INVERSE_CM = 219474.6313632
AMU_IN_ELECTRON_MASSES = 1822.888486209
SPEED_OF_LIGHT = 137.035999084

_CHARGE_IN_COULOMB = 1.602176634e-19
_BOHR_IN_METRE = BOHR_IN_ANGSTROM * 1e-10

# What one atomic unit of a quantity is in each unit that results are given in.
ATOMIC_UNIT_IN = {
    "1": 1.0,
    "e": 1.0,
    "e bohr": 1.0,
    "bohr": 1.0,
    "Ha": 1.0,
    "Ha/bohr": 1.0,
    "Ha/bohr^2": 1.0,
    "Ha/bohr^3": 1.0,
    "V": HARTREE_IN_EV,
    "eV": HARTREE_IN_EV,
    "nV m": HARTREE_IN_EV * _BOHR_IN_METRE * 1e9,
    "N/m": HARTREE_IN_EV * _CHARGE_IN_COULOMB / _BOHR_IN_METRE**2,
    "m/s": 299792458 / SPEED_OF_LIGHT,
    "cm^-1": HARTREE_IN_INVERSE_CM,
    "C/m^2": _CHARGE_IN_COULOMB / _BOHR_IN_METRE**2,
    "nC/m": _CHARGE_IN_COULOMB / _BOHR_IN_METRE * 1e9,
    "GPa": HARTREE_IN_EV * _CHARGE_IN_COULOMB / _BOHR_IN_METRE**3 * 1e-9,
    "deg/(mm eV^2)": math.degrees(1) / (_BOHR_IN_METRE * 1e3 * HARTREE_IN_EV**2),
}
