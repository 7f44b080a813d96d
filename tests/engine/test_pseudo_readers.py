"""One model atom, written out in every format, must read as the same operator."""

import hashlib
import re

import numpy as np
import pytest

from aiida_longwave.engine.errors import PseudopotentialError
from aiida_longwave.engine.pseudo.functionals import functional_named
from aiida_longwave.engine.pseudo.reading import LARGEST_FILE
from tests.engine.model_atom import (
    CHANNELS,
    LINEAR,
    Q,
    cp2k,
    fhi,
    full_matrices,
    header,
    hgh,
    kernel,
    local,
    projector,
    psp8,
    read,
    transform,
    troullier_martins,
    upf1,
    upf2,
)

WRITERS = (hgh, full_matrices, psp8, fhi, troullier_martins, cp2k, upf1, upf2)


@pytest.mark.parametrize("write", WRITERS)
def test_every_format_gives_the_model_atom(write):
    pseudo = read(write(), "Si")
    assert (pseudo.symbol, pseudo.valence, pseudo.xc) == ("Si", 4, "pbe" if write is cp2k else "lda-pw92")
    assert pseudo.digest == hashlib.sha256(write().encode()).hexdigest()
    without_coulomb = pseudo.short_range(Q)[0] - 16 * np.pi * np.expm1(-((Q * pseudo.ion_radius) ** 2) / 2) / Q**2
    expected = transform(local(LINEAR) + 4 / np.maximum(LINEAR, 1e-9))
    assert without_coulomb == pytest.approx(expected, abs=3e-5)
    assert [channel.l for channel in pseudo.channels] == (
        [0, 1, 3] if write in (fhi, troullier_martins) else [0, 1, 2, 3]
    )
    for channel in pseudo.channels:
        values = transform(projector(LINEAR, channel.l), channel.l)
        assert kernel(channel) == pytest.approx(CHANNELS[channel.l][1] * np.outer(values, values), abs=1e-6)
    if write is troullier_martins:
        x = (LINEAR + 1e-7) / 1.2
        shape = (np.sinc(2 * x) / (1 - 4 * x**2) / (1 - x**2)) ** 2 * (x < 3)
        assert pseudo.core_density(Q)[0] == pytest.approx(transform(0.3 * shape), abs=1e-6)
    elif write not in (hgh, full_matrices):
        assert pseudo.core_density(Q)[0] == pytest.approx(0.7 * np.exp(-(Q**2) / 4), abs=1e-8)
    if write in (psp8, upf1, upf2):
        assert pseudo.valence_density(Q)[0] == pytest.approx(4 * np.exp(-(Q**2) / 4), abs=1e-8)


@pytest.mark.parametrize("l", range(3))
def test_second_and_third_gaussian_projectors(l):
    radius, strength = CHANNELS[l]
    channel = read(hgh().replace(f"{radius} {strength} 0 0", f"{radius} {strength} 1 1")).channels[l]
    for n, function in enumerate(channel.projectors):
        assert function(Q)[0] == pytest.approx(transform(projector(LINEAR, l, n), l), abs=1e-8)
    assert channel.couplings.shape == (3, 3)


def test_format_2_has_uncoupled_projectors():
    pseudo = read(header(2, xc=1, lmax=1) + "0.44 -6.9 0 0 0\n.42 3.2 2.6\n.48 2.7\n")
    assert pseudo.xc == "lda-teter"
    assert [channel.couplings.tolist() for channel in pseudo.channels] == [[[3.2, 0], [0, 2.6]], [[2.7]]]


@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "latin-1"])
def test_however_it_was_saved(write, encoding):
    saved = read(("\n" + write().replace("model", "modèle")).replace("\n", "\r\n\r\n").encode(encoding))
    assert np.array_equal(kernel(saved.channels[-1]), kernel(read(write()).channels[-1]))


@pytest.mark.parametrize(
    ("code", "name", "xc"),
    [
        (2, "PZ", "lda-pz"),
        (-1012, "sla-pw", "lda-pw92"),
        (11, "PBE", "pbe"),
        (-101130, " SLA  PW   PBX  PBC", "pbe"),
        (-116133, "SLA PW PSX PSC PBEsol", "pbesol"),
        (18, "BLYP", None),
        (-102130, "SLA PW REVX PBC", None),
        (41, "PBE0", None),
    ],
)
def test_functionals(code, name, xc):
    assert read(psp8(xc=code)).xc == xc
    assert read(upf2(name)).xc == xc


@pytest.mark.parametrize("write", WRITERS)
def test_a_truncated_file_is_refused(write):
    text = write()
    for share in np.linspace(0.02, 0.96, 25):
        with pytest.raises(PseudopotentialError, match="model.dat"):
            read(text[: int(share * len(text))])


@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.parametrize("word", ["NaN", "-inf", "1e999"])
def test_inf_and_nan_are_refused(write, word):
    text = write()
    number = list(re.finditer(r"\d\.\d+(?:[ED][-+]\d+)?", text))[-1]
    with pytest.raises(PseudopotentialError, match="model.dat.*inf or nan"):
        read(text[: number.start()] + word + text[number.end() :])


REFUSALS = [
    ("ultrasoft", upf2().replace('is_ultrasoft="F"', 'is_ultrasoft="T"')),
    ("ultrasoft", upf1().replace("NC Norm", "US Ultrasoft")),
    ("PAW", upf2().replace('"NC"', '"PAW"')),
    ("PAW", header(7)),
    ("PAW", '<?xml version="1.0"?>\n<paw_dataset version="0.7">'),
    ("PAW", "  PAW_PBE Si 05Jan2001\n 4.0\n"),
    ("no PP_RELBETA.1", upf2().replace(".false.", ".true.")),
    ("j for 1 of its 4", upf1() + "<PP_ADDINFO>\n3P 2 1 1.50 2.00\n1 1.50\n-7.0 100.0 14.0 0.0125\n</PP_ADDINFO>\n"),
    ("extension_switch, 4", psp8(extension=4)),
    ("PSML", '<?xml version="1.0"?>\n<psml version="1.1">'),
    ("Vanderbilt", "    7    3    2   26    9 2002\nsilicon  14.0  4.0  5.0\n    1  399 -9.1\n"),
    ("RRKJ3", "  Si\n    3\n    F    F\n    1    4    3    4\n .1E+01 0\n"),
    ("old NC format", "'PZ'\n'Si',4.0,2,2,3,.f.,2,.t.\n"),
    ("effective core potential", "my_ecp\nSi nelec 10\nSi ul\n2 1.0 0.0\n"),
    ("basis set", "Si SZV-GTH\n 1\n 3 0 1 4 1 1\n 1.2 0.3 0.04\n"),
    ("all-electron", "Si ALLELECTRON ALL\n 6 8 0\n 0.44 0\n"),
    ("Teter", header(4)),
    ("Phoney", header(5)),
    ("Coulomb", upf2().replace('"NC"', '"1/r"')),
    ("its valence is 5", psp8().replace("14.0 4.0", "14.0 5.0")),
    ("cannot have 40 valence", hgh().replace("14.0 4.0", "14.0 40")),
    ("atomic number 140", hgh().replace("14.0 4.0", "140 4.0")),
    ("l = 4", upf2().replace('momentum="3"', 'momentum="4"')),
    ("limits 20 to 50,000", header(8, points=10**9)),
    ("limit is 8", psp8().replace("1 1 1 1 0", "99 1 1 1 0")),
    ("radius must be above 0", hgh().replace("0.44", "0")),
    ("name says 12", cp2k("Si GTH-PBE-q12")),
    ("LPOT extension", cp2k().replace(" 4 \n", " LPOT 1\n 0.5 1 1.0\n 4\n")),
    ("more numbers follow", cp2k().replace(" 4 \n", " 3\n")),
    ("name the element", cp2k() + cp2k("Ge GTH-PBE-q4")),
    ("empty", "\n"),
    ("compressed", b"\x1f\x8b\x08"),
    ("known format", "hello\nworld\n"),
]


@pytest.mark.parametrize(("cause", "text"), REFUSALS, ids=[cause for cause, _ in REFUSALS])
def test_refusals_name_the_file_and_the_cause(cause, text):
    with pytest.raises(PseudopotentialError, match=f"model.dat: .*{cause}"):
        read(text)


def test_the_wrong_element_and_a_huge_file_are_refused():
    with pytest.raises(PseudopotentialError, match="wrong element: Si, not Ge"):
        read(hgh(), "Ge")
    with pytest.raises(PseudopotentialError, match="limit of 32 MiB"):
        read(b" " * (LARGEST_FILE + 1))


@pytest.mark.parametrize(
    ("name", "xc"),
    [
        ("XC-000I-000I-116L-133L-000I-000I", "pbesol"),
        ("XC-001I-004I-010I-008I-000I-000I", "pbesol"),
        ("xc-000i-000i-101l-130l-000i-000i", "pbe"),
        ("XC-001I-004I-003I-004I-000I-000I", "pbe"),
        ("XC-001L-009L-000I-000I-000I-000I", "lda-pz"),
        ("XC-001I-001I-000I-000I-000I-000I", "lda-pz"),
        ("XC-001I-012L-000I-000I-000I-000I", "lda-pw92"),
        ("XC-020L-000I-000I-000I-000I-000I", "lda-teter"),
        ("gga_x_pbe_sol+gga_c_pbe_sol", "pbesol"),
        ("XC_LDA_X XC_LDA_C_PW", "lda-pw92"),
        ("-101130", "pbe"),
        ("XC-000I-000I-116L-130L-000I-000I", None),
        ("XC-001I-004I-116L-133L-000I-000I", None),  # libxc's terms hold the local ones already
        ("XC-000I-000I-101L-130L-263L-267L", None),
        ("XC-001I-004I-003I-004I-001I-000I", None),
    ],
)
def test_a_functional_may_be_spelled_by_number(name, xc):
    assert functional_named(name) == xc
