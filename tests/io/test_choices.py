"""From a user's choices to the inputs of the engine."""

import io

import numpy as np
import pytest
from aiida import orm
from aiida_pseudo.data.pseudo import PseudoPotentialData
from aiida_pseudo.groups.family import CutoffsPseudoPotentialFamily, PseudoPotentialFamily

from aiida_longwave.convergence.protocols import PROTOCOLS
from aiida_longwave.engine.errors import InputError
from aiida_longwave.engine.pseudo import builtin_content, builtin_cutoffs
from aiida_longwave.engine.system.crystal import Crystal
from aiida_longwave.io.choices import Choices
from aiida_longwave.io.plan import make_plan
from aiida_longwave.io.structures.nodes import to_structure
from aiida_longwave.workflows.dispersion import DispersionWorkChain


def family_of(kind, label, symbols):
    nodes = [PseudoPotentialData(io.BytesIO(builtin_content(symbol, "pbe")), filename=symbol) for symbol in symbols]
    for node, symbol in zip(nodes, symbols, strict=True):
        node.element = symbol
    family = kind(label=label).store()
    family.add_nodes([node.store() for node in nodes])
    return family


def test_each_protocol_asks_for_more_than_the_one_before(aluminium_phosphide):
    settings = [make_plan(aluminium_phosphide, Choices(protocol=name)).settings for name in PROTOCOLS]
    assert settings[0].kmesh < settings[1].kmesh < settings[2].kmesh
    for name, each in zip(PROTOCOLS, settings, strict=True):
        unstrained = make_plan(aluminium_phosphide, Choices(protocol=name, properties=["quadrupoles"])).settings
        assert each.ecut > unstrained.ecut == max(builtin_cutoffs(symbol, each.xc)[name] for symbol in ("Al", "P"))


def test_a_cell_is_reduced_unless_a_mesh_or_a_grid_refers_to_it(silicon):
    positions = [[0, 0, 0], [0.125, 0.25, 0.25], [0.5, 0, 0], [0.625, 0.25, 0.25]]
    double = Crystal(silicon.lattice * [[2], [1], [1]], ("Si",) * 4, positions)
    reduced = make_plan(double, Choices())
    assert len(reduced.structure.computed) == 2
    assert any("primitive" in note for note in reduced.notes)
    assert len(make_plan(double, Choices(kmesh=(1, 2, 2))).structure.computed) == 4
    assert len(make_plan(double, Choices(ecut=4, fft_grid=(36, 18, 18))).structure.computed) == 4


def test_the_functional_follows_the_files_and_a_mismatch_is_a_warning(aluminium_phosphide, tmp_path):
    file = tmp_path / "aluminium"
    file.write_bytes(builtin_content("Al", "pbe"))
    job = make_plan(aluminium_phosphide, Choices(pseudos={"Al": file}))
    assert (job.settings.xc, job.pseudos["P"].xc, job.notes) == ("pbe", "pbe", [])
    job = make_plan(aluminium_phosphide, Choices(pseudos={"Al": file, "Si": file}, xc="lda-teter"))
    assert job.notes == [
        "The pseudopotential of Al was made for pbe, not for lda-teter.",
        "The pseudopotential given for Si is not used: the crystal has no Si.",
    ]


def test_a_family_gives_its_nodes_and_its_cutoff_for_the_protocol(code, aluminium_phosphide, silicon):
    family = family_of(CutoffsPseudoPotentialFamily, "it's a family", ["Al", "P"])
    for stringency, rydberg in (("normal", 30), ("low", 20)):
        cutoffs = {"Al": rydberg - 4, "P": rydberg}
        family.set_cutoffs({s: {"cutoff_wfc": e, "cutoff_rho": 4 * e} for s, e in cutoffs.items()}, stringency, "Ry")
    for protocol, ecut in (("fast", 10), ("balanced", 15), ("stringent", 15)):
        builder = DispersionWorkChain.get_builder_from_protocol(
            code, aluminium_phosphide, protocol, family=family.label, properties=["quadrupoles"]
        )
        assert (builder.settings["ecut"], builder.settings["xc"]) == (ecut, "pbe")
        assert builder.pseudos["P"].uuid == family.get_pseudo("P").uuid
    with pytest.raises(InputError, match="has no pseudopotential for Si"):
        make_plan(silicon, Choices(family=family.label))
    with pytest.raises(InputError, match="no pseudopotential family 'absent'"):
        make_plan(silicon, Choices(family="absent"))


def test_a_family_without_cutoffs_leaves_them_to_the_pseudopotentials(profile, silicon):
    family_of(PseudoPotentialFamily, "plain", ["Si"])
    job = make_plan(silicon, Choices(family="plain", properties=["quadrupoles"]))
    assert job.settings.ecut == builtin_cutoffs("Si", "pbe")["balanced"]


def test_a_stored_structure_is_found_by_pk_or_uuid_and_stays_the_input(code, silicon):
    node = to_structure(silicon).store()
    for identifier in (node, node.pk, str(node.pk), node.uuid, node.uuid[:13]):
        assert DispersionWorkChain.get_builder_from_protocol(code, identifier, ecut=4).structure.uuid == node.uuid
    assert np.allclose(make_plan(node.pk, Choices(ecut=4)).structure.computed.lattice, silicon.lattice)
    with pytest.raises(InputError, match="is a Dict, not a StructureData"):
        make_plan(orm.Dict().store().pk, Choices())
    for absent in ("99999999", "9" * 30, "abcdef01-2345"):
        with pytest.raises(InputError, match="no file or stored node"):
            make_plan(absent, Choices())


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"protocol": "best"}, "unknown protocol"),
        ({"properties": ["colour"]}, "colour"),
        ({"properties": []}, "one or more"),
        ({"masses": {"Si": float("nan")}}, "mass of Si"),
        ({"pseudos": {"Si": "absent.upf"}}, "absent.upf: cannot read"),
        ({"settings": {"smearing": 0.1}}, "unknown settings: smearing"),
        ({"ecut": 0}, "ecut must be"),
        ({"xc": "b3lyp"}, "functional"),
        ({"threads": 0}, "threads must be"),
    ],
)
def test_bad_choices_are_refused_by_name(silicon, choices, message):
    with pytest.raises(InputError, match=message):
        make_plan(silicon, Choices(**choices))
