"""A screen as one function call."""

import time
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import count
from typing import Any

from aiida import orm

from ..convergence.protocols import load_protocol
from ..engine.errors import InputError, LongwaveError
from ..io.choices import Choices
from ..io.profiles import load_existing_profile
from ..launch.profile import find_code, load_or_create_profile
from ..reports.tables.text import printable, tally
from .daemon import daemon_runs, require_broker, start_dispatcher
from .dispatcher import UNSEALED
from .intake import Intake, Request, retry_stored
from .members import DONE, FAILED, LONGEST_LABEL, QUEUED, RUNNING, Member, find_group, members_of, sole_access
from .sources import list_sources
from .table import Row, existing_group, reason_of, results

Progress = Callable[[str], None]
POLL_SECONDS = 0.5


def screen(
    structures: Iterable[Any],
    group: str,
    *,
    wait: bool = False,
    retry_failed: bool = False,
    converge: bool = False,
    tolerance: float | None = None,
    concurrent: int | None = None,
    memory_gb: float | None = None,
    progress: Progress | None = None,
    **choices: Any,
) -> list[Row]:
    """Compute under the daemon the crystals that the group still lacks, and return its table as it then stands.

    `structures` holds folders and whatever `compute` takes; with none, the group goes on as it was asked before.
    `choices` are the keywords of `compute`, but `clean` is true by default.
    """
    progress, chosen = progress or (lambda line: None), replace(Choices(clean=True), **choices)
    if converge and tolerance is None:
        tolerance = load_protocol(chosen.protocol, "convergence")["tolerance"]
    if memory_gb is not None and not 0 < memory_gb < 1e9:
        raise InputError(f"the memory must be a number of GB above 0, not {memory_gb!r}")
    request = Request(chosen, tolerance, concurrent, None if memory_gb is None else int(memory_gb * 1e9))
    if not group.strip() or len(group) > LONGEST_LABEL or printable(group) != group:
        raise InputError(f"the name of a group must be 1 to {LONGEST_LABEL} printable characters")
    sources = list_sources(
        [structures] if isinstance(structures, str) or hasattr(structures, "__fspath__") else structures
    )
    if sources:
        request.check()
        load_or_create_profile(chosen.profile)
    elif request != Request(Choices(clean=True, profile=chosen.profile)):
        raise InputError("options apply to the structures that are listed: list them, or leave the options out")
    else:
        load_existing_profile(chosen.profile, f"there is no group {group!r}; list the structures to screen")
    require_broker()

    with sole_access(wait=True):
        if sources:
            code = find_code(chosen.code)
            stored = find_group(group) or orm.Group(group, description="A screen by aiida-longwave").store()
            Intake(stored, request, code, progress).take(sources, retry_failed)
        else:
            stored = existing_group(group)
            if retry_failed:
                retry_stored(stored)
        members = members_of(stored)
        progress(f"{group}: {tally(member.status for member in members)}")
        if unfinished := _unfinished(members):
            dispatcher = start_dispatcher(stored, progress)
            progress(f"The daemon goes on with them; `verdi process kill {dispatcher.pk}` stops it from starting more.")
    if wait and unfinished:
        _follow(stored, members, progress)
    return results(group)


def _unfinished(members: list[Member]) -> bool:
    return any(member.status in (QUEUED, RUNNING) for member in members)


def _follow(group: orm.Group, members: list[Member], progress: Progress) -> None:
    """Report each crystal as it starts and as it ends."""
    shown, paused = {(member.pk, member.status) for member in members}, set[int]()
    for poll in count():
        alive = _dispatcher_lives(group)  # first: it ends only after the last crystal has
        members = members_of(group)
        counts = Counter(member.status for member in members)
        ended = len(members) - counts[QUEUED] - counts[RUNNING]
        for member in members:
            if (member.pk, member.status) not in shown and member.status in (RUNNING, DONE, FAILED):
                shown.add((member.pk, member.status))
                cause = " [{}] {}".format(*reason_of(orm.load_node(member.pk))) if member.status == FAILED else ""
                progress(f"[{ended}/{len(members)}] {member.name}: {member.status}{cause}")
        if ended == len(members) and not alive:
            return
        if not daemon_runs():
            raise LongwaveError("the daemon has stopped; the same command goes on from here")
        if not alive:
            raise LongwaveError("the screen's dispatcher was killed or failed; the same command goes on from here")
        for pk, status in _paused_jobs() if poll % 60 == 10 else ():  # a slow query
            if pk not in paused:
                paused.add(pk)
                progress(f"Job {pk} is paused: {status}. `verdi process play {pk}` resumes it.")
        time.sleep(POLL_SECONDS * (1 + len(members) / 200))


def _dispatcher_lives(group: orm.Group) -> bool:
    query = orm.QueryBuilder().append(orm.WorkflowNode, filters=UNSEALED, tag="dispatcher")
    return bool(query.append(orm.Str, with_outgoing="dispatcher", filters={"attributes.value": group.uuid}).count())


def _paused_jobs() -> list[Any]:
    filters = {"attributes.paused": True, "attributes.process_state": "waiting"}
    return (
        orm.QueryBuilder().append(orm.CalcJobNode, filters=filters, project=["id", "attributes.process_status"]).all()
    )
