"""What a screen queues and refuses, and the share of the machine that each crystal gets. No daemon runs here."""

import gc
import os
import sqlite3
import sys
import threading
import weakref
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest
from aiida import orm
from aiida.plugins import WorkflowFactory
from ase import Atoms
from ase.build import bulk

from aiida_longwave.engine.errors import InputError, TooLarge
from aiida_longwave.io.choices import Choices
from aiida_longwave.io.plan import make_plan
from aiida_longwave.io.structures.nodes import to_structure
from aiida_longwave.screening import intake
from aiida_longwave.screening.dispatcher import ScreenDispatcher
from aiida_longwave.screening.intake import Budget, Intake, Request, list_structures
from aiida_longwave.screening.members import QUEUED, Member, find_group, inputs_of, members_of
from aiida_longwave.screening.screen import screen


@pytest.fixture
def take(code, tiny, request):
    group = orm.Group(request.node.name).store()

    def run(structures, choices=None, **rest):
        request = Request(Choices(**tiny | (choices or {})), **rest)
        list(Intake(group, request, code, list(list_structures(structures))).take(False, print))
        return members_of(group)

    return run


@pytest.mark.parametrize(
    ("crystals", "threads", "concurrent", "expected"),
    [(100, None, None, (16, 1)), (4, None, None, (4, 4)), (100, 5, None, (3, 5)), (100, None, 2, (2, 8))],
)
def test_the_cores_are_shared_out(code, monkeypatch, crystals, threads, concurrent, expected):
    monkeypatch.setattr(intake, "usable_cores", lambda: 16)
    found = Budget.of(code, Choices(threads=threads), crystals, concurrent, None)
    assert (found.places, found.threads) == expected


def test_memory_lowers_the_number_of_crystals_at_once(silicon):
    job = make_plan(silicon, Choices(ecut=30, kmesh=(20, 20, 20)))
    roomy = Budget("local", places=8, threads=1, ranks=1, memory=10**13)
    least, in_memory = roomy.needs(job, job.settings)
    assert in_memory > 3 * least and roomy.allot(job, job.settings)[0] == 1 / 8

    share, options = replace(roomy, memory=3 * in_memory).allot(job, job.settings)
    assert share == 1 / 2 and options["memory_bytes"] >= in_memory
    share, options = replace(roomy, memory=3 * least).allot(job, job.settings)
    assert share == 1 / 2 and least <= options["memory_bytes"] < in_memory  # it streams
    with pytest.raises(TooLarge):
        replace(roomy, memory=least - 1).allot(job, job.settings)


@pytest.mark.parametrize(("threads", "expected"), [(None, 2), (1, 1)])
def test_the_memory_of_two_places_brings_their_cores(take, tiny, silicon, monkeypatch, threads, expected):
    monkeypatch.setattr(intake, "usable_cores", lambda: 2)
    choices = tiny | {"ecut": 30, "kmesh": (20, 20, 20), "threads": threads}
    job = make_plan(silicon, Choices(**choices))
    memory = 2 * Budget("local", 2, 1, 1, None).needs(job, job.settings).in_memory
    (member,) = take([silicon], choices, concurrent=2, memory=memory)
    assert (member.record["share"], inputs_of(orm.load_node(member.pk))["options"]["threads"]) == (1, expected)


@pytest.mark.parametrize(
    ("running", "queued", "started"),
    [([1 / 3], [1, 1 / 3, 1 / 3, 1 / 3], [2, 3]), ([1 / 3], [1], []), ([], [1, 1], [1]), ([], [2 / 3, 1 / 3], [2, 1])],
)
def test_a_crystal_that_needs_the_whole_machine_holds_up_no_smaller_one(running, queued, started):
    active, waiting = ([{"machine": "local", "share": share} for share in shares] for shares in (running, queued))
    queue = [Member(pk, str(pk), QUEUED, record) for pk, record in enumerate(waiting, 1)]
    dispatcher = SimpleNamespace(most_active=48, start=lambda _, ticket: ticket.pk)
    assert ScreenDispatcher.start_what_fits(dispatcher, None, queue, active) == started


def test_a_crystal_is_known_by_its_name_content_and_settings(take, write_silicon, tmp_path):
    path = write_silicon(tmp_path / "here" / "Si.vasp", 5.4)
    (first,) = take([path, path])
    assert take([path.parent.rename(tmp_path / "moved")]) == [first]
    assert len(take([write_silicon(path, 5.5)])) == 2
    assert len(take([path], {"ecut": 5})) == 3
    members = take([path], {"ecut": 5, "options": {"max_wallclock_seconds": 60}})
    assert len(members) == 3 and inputs_of(orm.load_node(members[-1].pk))["options"]["max_wallclock_seconds"] == 60


def test_another_pressure_is_another_crystal(take, silicon):
    asked = [{"relax": True, "pressure": 5.0}, {"relax": True}, {"relax": True, "pressure": 5.0}]
    assert [len(take([silicon], choices)) for choices in asked] == [1, 2, 2]


def test_the_daemon_gets_a_crystal_before_the_next_file_is_read(code, tiny, write_silicon, tmp_path, monkeypatch):
    files, events, plans = [write_silicon(tmp_path / f"{n}.vasp", 5.4 + n / 100) for n in range(4)], [], []

    def spy(structure, choices):
        gc.collect(0)
        assert sum(plan() is not None for plan in plans) <= 1  # so the memory does not grow
        events.append(structure.name)
        plans.append(weakref.ref(plan := make_plan(structure, choices)))
        return plan

    monkeypatch.setattr(intake, "make_plan", spy)
    monkeypatch.setattr(sys.modules[screen.__module__], "_start_dispatcher", lambda *_: events.append("start") or True)
    assert [row["status"] for row in screen(files, "streamed", **tiny)] == ["queued"] * 4
    assert events == ["0.vasp", "start", "1.vasp", "2.vasp", "3.vasp"]


def test_a_ticket_waits_while_the_daemon_writes(take, profile, silicon, monkeypatch):
    database, add_ticket = Path(profile.storage_config["filepath"]) / "database.sqlite", intake.add_ticket

    def while_another_writes(*arguments, **content):
        other = sqlite3.connect(database, check_same_thread=False)
        other.execute("BEGIN IMMEDIATE")
        threading.Timer(1, other.close).start()
        add_ticket(*arguments, **content)

    monkeypatch.setattr(intake, "add_ticket", while_another_writes)
    assert [member.status for member in take([silicon])] == ["queued"]


def test_a_crystal_that_was_too_large_is_taken_with_more_memory(take, silicon):
    (refused,) = take([silicon], memory=10**6)
    assert (refused.name, orm.load_node(refused.pk)["error"]) == ("Si", "TOO_LARGE")
    assert [member.status for member in take([silicon], memory=10**10)] == ["queued"]


def test_polymorphs_without_a_file_keep_their_own_rows(take):
    diamond, hexagonal = bulk("Si"), bulk("SiSi", "wurtzite", a=3.8)
    assert [(m.name, m.status) for m in take([diamond], memory=10**6)] == [("Si", "refused")]
    assert [(m.name, m.status) for m in take([hexagonal])] == [("Si", "refused"), ("Si-2", "queued")]
    assert [(m.name, m.status) for m in take([diamond.copy()], {"ecut": 5})] == [("Si-2", "queued"), ("Si", "queued")]


def test_unusable_atoms_and_isotopes_are_not_taken_for_each_other(take, silicon):
    odd = [Atoms("AlSi", cell=[6, 6, 6], positions=[[0, 0, 0], [x, 2, 2]], pbc=True) for x in (1, 2)]
    isotopes = [to_structure(silicon, [orm.Kind(symbols="Si", mass=mass)] * 2) for mass in (29, 30)]
    mixed = to_structure(silicon, [orm.Kind(symbols="Si", name=f"Si{mass}", mass=mass) for mass in (29, 30)])
    members = take([*odd, *isotopes, mixed])
    expected = {"AlSi": "refused", "AlSi-2": "refused", "Si": "queued", "Si-2": "queued", mixed.uuid: "refused"}
    assert {member.name: member.status for member in members} == expected
    assert take([*odd, *isotopes, mixed][::-1]) == members


def test_a_failure_gives_way_to_its_own_file_alone(take, write_silicon, tmp_path):
    (tmp_path / "a").mkdir()
    (tmp_path / "a" / "Si.vasp").write_text("broken")
    take([tmp_path / "a"])
    assert [m.status for m in take([write_silicon(tmp_path / "b" / "Si.vasp", 5.4)])] == ["refused", "queued"]
    (tmp_path / "a").rename(tmp_path / "moved")
    assert [m.status for m in take([write_silicon(tmp_path / "moved" / "Si.vasp", 5.5)])] == ["queued", "queued"]


def test_relaxing_and_converging_is_one_workflow_with_one_job_at_a_time(take, silicon):
    (member,) = take([silicon], {"relax": True}, tolerance=0.03)
    inputs = inputs_of(orm.load_node(member.pk))
    assert member.record["workflow"] == "longwave.convergence"
    assert [inputs[name].value for name in ("relax", "tolerance", "max_concurrent")] == [True, 0.03, 1]
    ports = WorkflowFactory(member.record["workflow"]).spec().inputs
    assert ports.validate(ports.pre_process(inputs)) is None


def test_odd_files_are_recorded_once(take, write_silicon, tmp_path):
    write_silicon(tmp_path / os.fsdecode(b"latin\xe9\n.vasp"), 5.4)
    write_silicon(tmp_path / ".hidden" / "Si.vasp", 5.4)
    (tmp_path / "binary").write_bytes(bytes(range(256)))
    (tmp_path / "dangling").symlink_to("nowhere")
    os.mkfifo(tmp_path / "pipe")
    members = take([tmp_path, tmp_path / "absent.cif", "999999999"])
    assert {member.name: member.status for member in members} == {
        "latin\\udce9\\n.vasp": "queued",
        **dict.fromkeys(["binary", "dangling", "absent.cif", "999999999"], "refused"),
    }
    assert take([tmp_path, tmp_path / "absent.cif", "999999999"]) == members


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"properties": ["colour"]}, "colour"),
        ({"ecut": -1}, "ecut"),
        ({"pseudos": {"Si": "absent.upf"}}, "absent.upf"),
        ({"family": "absent"}, "no pseudopotential family"),
        ({"code": "absent"}, "code"),
        ({"tolerance": 0}, "tolerance"),
        ({"memory_gb": float("nan")}, "memory"),
    ],
)
def test_a_bad_option_is_not_blamed_on_the_crystals(profile, silicon, options, message):
    with pytest.raises(InputError, match=message):
        screen([silicon], "never made", **options)
    assert find_group("never made") is None


def test_nothing_to_screen(profile, tmp_path):
    for structures, options, message in [([tmp_path], {}, "no files"), ([], {}, "no group"), ([], {"ecut": 5}, "list")]:
        with pytest.raises(InputError, match=message):
            screen(structures, "never made", **options)
