"""The scalar part plus L·S times the spin-orbit part must be a file's whole operator."""

import hashlib
from pathlib import Path

import numpy as np
import pytest

from aiida_longwave.engine.errors import PseudopotentialError
from aiida_longwave.engine.pseudo import builtin_content, read_pseudopotential
from aiida_longwave.engine.pseudo.elements import SYMBOLS
from aiida_longwave.io.pseudos.choice import mismatch_warnings
from tests.engine import model_atom as model
from tests.engine.model_atom import LINEAR, LOGARITHMIC, block, kernel, projector, read, rows, transform

# l, j, the index of the Gaussian, and the strength. The two d projectors are one function.
BY_J = ((0, 0.5, 0, 5.9), (1, 0.5, 0, 2.5), (1, 1.5, 1, 2.8), (2, 1.5, 0, -1.2), (2, 2.5, 0, -1.0))


def upf2():
    text = model.upf2().replace(".false.", ".true.").replace('proj="4"', 'proj="5"')
    head, tail = text[: text.index("<PP_BETA")], text[text.index("<PP_RHOATOM") :]
    for i, (l, j, n, _) in enumerate(BY_J, 1):
        head += block(f"PP_BETA.{i}", LINEAR * projector(LINEAR, l, n), f' angular_momentum="{l}"')
        head += f'<PP_RELBETA.{i} lll="{l}" jjj="{j}"/>\n'
    return head + block("PP_DIJ", 2 * np.diag([row[3] for row in BY_J]).ravel()) + tail


def upf1():
    text = model.upf1().replace("\n0 4\n", "\n0 5\n")
    head, tail = text[: text.index("<PP_BETA")], text[text.index("<PP_RHOATOM") :]
    head = head.replace("<PP_INFO>", "<PP_INFO>\nGenerated with a Fully-Relativistic Calculation")
    for i, (l, _, n, _) in enumerate(BY_J, 1):
        values = rows(LOGARITHMIC * projector(LOGARITHMIC, l, n), numbered=False)
        head += f"<PP_BETA>\n{i} {l}\n{len(LOGARITHMIC)}\n{values}</PP_BETA>\n"
    couplings = "".join(f"{i} {i} {2 * row[3]}\n" for i, row in enumerate(BY_J, 1))
    totals = "".join(f"{l} {j}\n" for l, j, _, _ in BY_J)
    tail += f"<PP_ADDINFO>\n3S 1 0 0.5 2\n{totals}-7 100 14 0.01\n</PP_ADDINFO>"
    return f"{head}<PP_DIJ>\n5\n{couplings}</PP_DIJ>\n{tail}"


def psp8():
    text = model.psp8(extension=3).replace("switch\n", "switch\n1 1 1 nprojso\n")
    local = "4\n" + rows(LINEAR, model.local(LINEAR))
    blocks = "".join(f"{l} 0.3\n" + rows(LINEAR, LINEAR * projector(LINEAR, l)) for l in (1, 2, 3))
    return text.replace(local, local + blocks)


def kernels(channels):
    return {channel.l: kernel(channel) for channel in channels}


def model_kernel(l, n, strength):
    values = transform(projector(LINEAR, l, n), l)
    return strength * np.outer(values, values)


@pytest.mark.parametrize("write", [upf1, upf2])
def test_each_j_gets_its_own_potential_back(write):
    pseudo = read(write())
    scalar, spin_orbit = kernels(pseudo.channels), kernels(pseudo.spin_orbit)
    for l, j, n, strength in BY_J:
        l_dot_s = (j * (j + 1) - l * (l + 1) - 0.75) / 2
        assert scalar[l] + l_dot_s * spin_orbit.get(l, 0) == pytest.approx(model_kernel(l, n, strength), abs=1e-6)
    assert [len(channel.projectors) for channel in pseudo.channels] == [1, 2, 1]
    assert [channel.projectors for channel in pseudo.spin_orbit] == [c.projectors for c in pseudo.channels[1:]]


@pytest.mark.parametrize("write", [psp8, model.hgh, model.cp2k_with_spin_orbit])
def test_formats_that_list_the_spin_orbit_part(write):
    pseudo = read(write())
    for l in (1, 2, 3):
        assert kernels(pseudo.spin_orbit)[l] == pytest.approx(model_kernel(l, 0, 0.3), abs=1e-6)
        assert kernels(pseudo.channels)[l] == pytest.approx(model_kernel(l, 0, model.CHANNELS[l][1]), abs=1e-6)
    if write is psp8:
        assert pseudo.core_density(np.zeros(1))[0, 0] == pytest.approx(0.7)


def test_a_gaussian_that_only_k_couples_stays_out_of_the_scalar_part():
    pseudo = read(model.full_matrices())
    (scalar,), spin_orbit = pseudo.channels[1].projectors, pseudo.spin_orbit[0]
    assert spin_orbit.couplings.tolist() == [[0.3, 0.1], [0.1, 0.2]]
    assert spin_orbit.projectors[0] is scalar


@pytest.mark.parametrize(
    ("text", "cause"),
    [(upf1().partition("<PP_ADDINFO")[0], "ends before PP_ADDINFO"), (upf2().replace('"2.5"', '"3.5"'), "j other")],
    ids=["cut", "wrong j"],
)
def test_missing_or_impossible_j_is_refused(text, cause):
    with pytest.raises(PseudopotentialError, match=cause):
        read(text)


@pytest.mark.parametrize("name", ["Al.lda-fr", "Sb-d.lda-fr"])
def test_two_formats_of_one_relativistic_potential_agree(shared, name):
    upf, psp8 = (read((shared / "pseudos" / f"{name}.{suffix}").read_bytes()) for suffix in ("upf", "psp8"))
    for part in ("channels", "spin_orbit"):
        first, second = kernels(getattr(upf, part)), kernels(getattr(psp8, part))
        assert first.keys() == second.keys() >= {1, 2}
        for l in first:  # the psp8 file leaves out its weakest projectors
            assert first[l] == pytest.approx(second[l], abs=1e-4 * abs(kernels(upf.channels)[l]).max())


def test_scalar_entries_of_the_table_are_byte_for_byte_those_of_the_first_release():
    everything = b"".join(builtin_content(symbol, xc) for xc in ("lda-pz", "pbe") for symbol in SYMBOLS[:86])
    assert hashlib.sha256(everything).hexdigest() == "6347c752a357b64e9f1dee7a6863c3bd3e19701a389c86be9f03468fa7584fb8"


@pytest.mark.parametrize(("xc", "without"), [("lda-pz", "H He Li"), ("pbe", "H He Li Be Na")])
def test_the_tables_spin_orbit_part_leaves_the_scalar_part_alone(xc, without):
    for symbol in SYMBOLS[:86]:
        scalar, whole = (read(builtin_content(symbol, xc, flag)) for flag in (False, True))
        assert not scalar.spin_orbit and bool(whole.spin_orbit) == (symbol not in without.split())
        assert all(np.array_equal(kernel(a), kernel(b)) for a, b in zip(scalar.channels, whole.channels, strict=True))


@pytest.mark.parametrize(("symbol", "xc", "name"), [("Pb", "lda-pz", "82pb.4.hgh"), ("Sb", "pbe", "51Sb_pbe-q5")])
def test_the_tables_spin_orbit_part_is_that_of_abinits_files(symbol, xc, name):
    if not (path := Path("/usr/share/abinit/psp", name)).exists():
        pytest.skip("Debian's abinit-data is not installed")
    ours, theirs = read(builtin_content(symbol, xc, spin_orbit=True)), read_pseudopotential(path.read_bytes(), name)
    for l in (1, 2):
        assert kernels(ours.spin_orbit)[l] == pytest.approx(kernels(theirs.spin_orbit)[l], abs=1e-4)


def test_a_run_says_which_part_it_takes():
    relativistic, scalar = {"Si": read(upf2())}, {"Si": read(model.upf2())}
    assert "scalar part is used" in mismatch_warnings(relativistic, "lda-pw92")[0]
    assert "no spin-orbit part" in mismatch_warnings(scalar, "lda-pw92", spin_orbit=True)[0]
    assert mismatch_warnings(relativistic, "lda-pw92", spin_orbit=True) == mismatch_warnings(scalar, "lda-pw92") == []
