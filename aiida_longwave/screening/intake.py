"""Giving each crystal that a group still lacks a ticket, or a record of why it was refused."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from aiida import orm
from aiida.plugins import WorkflowFactory

from ..convergence.protocols import load_protocol
from ..convergence.scan import Ladders
from ..engine.errors import InputError, LongwaveError
from ..engine.pseudo.elements import SYMBOLS
from ..engine.settings import Settings
from ..engine.system.crystal import Crystal
from ..io.choices import Choices
from ..io.plan import Plan, make_plan, stages_for
from ..io.pseudos.choice import choose_pseudos
from ..io.result_file import formula
from ..io.structures.kinds import kind_masses
from ..properties.masses import atomic_masses
from ..reports.tables.text import printable
from .budget import Budget
from .members import FAILED, QUEUED, REFUSED, Member, add_refusal, add_ticket, members_of, queue_again
from .naming import Names, digest, origin_of, rounded_cell, takes_place_of, telling_settings
from .sources import Source


@dataclass(frozen=True)
class Request:
    """What to do with each crystal."""

    choices: Choices
    tolerance: float | None = None  # of a convergence study; None computes once
    concurrent: int | None = None
    memory: int | None = None  # bytes

    def check(self) -> None:
        """Raise what would be wrong with every crystal, before each is blamed for it."""
        choices = self.choices
        load_protocol(choices.protocol)
        stages_for(choices.properties)
        atomic_masses((), choices.masses)
        _, xc = choose_pseudos([key for key in choices.pseudos if key in SYMBOLS], choices)  # others name kinds
        given = {
            name: x for name in ("ecut", "kmesh", "kshifts", "fft_grid") if (x := getattr(choices, name)) is not None
        }
        Settings.from_dict({"xc": xc, "ecut": 1, "kmesh": (1, 1, 1)} | given | dict(choices.settings))
        for name in ("tolerance", "concurrent", "memory"):
            if (value := getattr(self, name)) is not None and not 0 < value < float("inf"):
                raise InputError(f"{name} must be a number above 0, not {value!r}")


class Candidate(NamedTuple):
    key: str  # the same whenever the same numbers are asked for
    origin: str
    name: str
    outcome: Plan | LongwaveError


class Intake:
    """Use it under `sole_access`."""

    def __init__(self, group: orm.Group, request: Request, code: Any, progress: Callable[[str], None]) -> None:
        self.group, self.request, self.code, self.progress = group, request, code, progress
        self.members = {member.record["key"]: member for member in members_of(group)}
        self.workflow = "longwave.dispersion" if request.tolerance is None else "longwave.convergence"
        choices = request.choices
        self.how = digest(
            code.uuid,
            choices.threads,
            choices.options,
            choices.clean,
            choices.cache,
            request.concurrent,
            request.memory,
        )
        self.names = Names(self.members.values())

    def take(self, sources: Sequence[Source], retry_failed: bool) -> None:
        budget = Budget.of(self.code, self.request.choices, len(sources), self.request.concurrent, self.request.memory)
        candidates = {each.key: each for each in (self.prepare(source, budget) for source in sources)}
        failures = [m for key, m in self.members.items() if key not in candidates and m.status in (FAILED, REFUSED)]
        for key, candidate in candidates.items():
            member = self.members.get(key)
            if member is None or self.is_due(member, candidate.outcome, retry_failed):
                mended = [old for old in failures if takes_place_of(old, candidate.name, candidate.origin)]
                failures = [old for old in failures if old not in mended]
                self.record(candidate, budget, [old.pk for old in (member, *mended) if old])

    def prepare(self, source: Source, budget: Budget) -> Candidate:
        origin = origin_of(source)
        try:
            job = make_plan(source.structure, budget.applied_to(self.request.choices))
            masses = job.choices.masses if job.node is None else kind_masses(job.node, job.choices.masses)
        except LongwaveError as error:
            name = source.name or self.names.of(origin, _title(source.structure))
            if source.name:  # the folder may move
                error = type(error)(str(error).replace(str(source.structure), name))
            return Candidate(digest(name, error.kind, printable(str(error))), origin, name, error)
        choices, crystal = job.choices, job.crystal
        pseudos = {symbol: pseudo.digest for symbol, pseudo in job.pseudos.items()}
        masses = {symbol: mass for symbol, mass in masses.items() if symbol in pseudos}
        asked = [sorted(choices.properties or ()), masses, choices.relax, self.request.tolerance]
        key = digest(
            source.identity, rounded_cell(crystal), crystal.symbols, pseudos, telling_settings(job.settings), asked
        )
        name = source.name or self.names.of(origin, printable(job.name) or formula(crystal.symbols))
        return Candidate(key, origin, name, job)

    def is_due(self, member: Member, outcome: Plan | LongwaveError, retry_failed: bool) -> bool:
        if member.status == QUEUED:
            return member.record["how"] != self.how
        if member.status == REFUSED:
            return isinstance(outcome, Plan)  # it may fit now
        return member.status == FAILED and retry_failed

    def record(self, candidate: Candidate, budget: Budget, replacing: list[int]) -> None:
        name, outcome, identity = candidate.name, candidate.outcome, {"key": candidate.key, "origin": candidate.origin}
        try:
            if isinstance(outcome, LongwaveError):
                raise outcome
            share, inputs = self.inputs_for(replace(outcome, name=name), budget)
        except LongwaveError as error:
            self.progress(f"{name}: refused [{error.kind}] {printable(str(error))}")
            add_refusal(self.group, name, identity, error.kind, str(error), replacing)
            return
        record = identity | {"how": self.how, "workflow": self.workflow, "machine": budget.machine, "share": share}
        add_ticket(self.group, name, record | {"accidents": 0}, inputs, replacing)
        for note in outcome.notes:
            if "is not used" not in note:  # no crystal of a screen has every element
                self.progress(f"{name}: {note}")

    def inputs_for(self, job: Plan, budget: Budget) -> tuple[float, dict[str, Any]]:
        workchain: Any = WorkflowFactory(self.workflow)
        builder, heaviest = workchain.get_builder_from_plan(self.code, job), job.settings
        if self.request.tolerance is not None:
            builder.tolerance, builder.max_concurrent = orm.Float(self.request.tolerance), orm.Int(1)
            heaviest = replace(heaviest, ecut=Ladders.of(builder.scan.get_dict(), job.settings).cutoffs[-1])
        share, options = budget.allot(job, heaviest)
        asked = builder.options.get_dict()
        builder.options = orm.Dict(asked | options | {name: asked[name] for name in asked.keys() & {"memory_bytes"}})
        return share, {port: value for port, value in builder.items() if port != "metadata" and not _is_empty(value)}


def retry_stored(group: orm.Group) -> None:
    """Queue every failed workflow of the group again, with the inputs that it had."""
    for member in members_of(group):
        if member.status == FAILED:
            queue_again(group, orm.load_node(member.pk))


def _is_empty(value: Any) -> bool:
    return value is None or (isinstance(value, Mapping) and not value)


def _title(structure: Any) -> str:
    """Of what could not be made a job."""
    if hasattr(structure, "get_chemical_symbols"):
        return formula(structure.get_chemical_symbols()) or "Atoms"
    if isinstance(structure, Crystal):
        return formula(structure.symbols)
    return printable(str(getattr(structure, "uuid", structure)))
