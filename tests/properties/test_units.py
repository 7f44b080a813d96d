"""The written-out constants against scipy's. CODATA 2018 and 2022 differ by parts in a billion."""

import pytest
from scipy import constants

from aiida_longwave.properties import units

BOHR, HARTREE = constants.value("Bohr radius"), constants.value("Hartree energy")


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (units.BOHR_IN_ANGSTROM, BOHR / constants.angstrom),
        (units.HARTREE_IN_EV, constants.value("Hartree energy in eV")),
        (units.HARTREE_IN_INVERSE_CM, constants.value("hartree-inverse meter relationship") / 100),
        (units.AMU_IN_ELECTRON_MASSES, constants.m_u / constants.m_e),
        (units.SPEED_OF_LIGHT, 1 / constants.alpha),
        (units.ATOMIC_UNIT_IN["C/m^2"], constants.e / BOHR**2),
        (units.ATOMIC_UNIT_IN["nC/m"], constants.e / BOHR / constants.nano),
        (units.ATOMIC_UNIT_IN["GPa"], HARTREE / BOHR**3 / constants.giga),
        (units.ATOMIC_UNIT_IN["N/m"], HARTREE / BOHR**2),
        (units.ATOMIC_UNIT_IN["nV m"], constants.value("atomic unit of electric potential") * BOHR / constants.nano),
        (units.ATOMIC_UNIT_IN["m/s"], constants.value("atomic unit of velocity")),
    ],
)
def test_a_constant_is_codata(ours, theirs):
    assert ours == pytest.approx(theirs, rel=1e-8)
