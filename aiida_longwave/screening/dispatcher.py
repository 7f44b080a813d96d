"""The process that starts a group's queued crystals as room comes free. It runs in the daemon, and keeps no state."""

import asyncio
import contextvars
import signal
import time
from collections import Counter
from typing import Any

from aiida import orm
from aiida.common.exceptions import NotExistent
from aiida.engine import Process
from aiida.plugins import WorkflowFactory
from plumpy import Continue

from ..engine.errors import InputError
from ..io.database import wait_for_locks
from .database import atomically, recover_session
from .members import (
    ACTIVE,
    ENDED,
    QUEUED,
    RECORD,
    RUNNING,
    Member,
    add_refusal,
    enrol,
    inputs_of,
    members_of,
    sole_access,
)
from .recovery import Reviver, mark_killed, settle, with_descendants

GLANCE, ROUND = 0.4, 4.0  # seconds between looks for an ended workflow, and between rounds when none has ended
MOST_FAILED_ROUNDS = 20
PROCESS_TYPES = [f"aiida_longwave.{path}.dispatcher.ScreenDispatcher" for path in ("screening", "workflows.screening")]
UNSEALED = {"process_type": {"in": PROCESS_TYPES}, "attributes": {"!has_key": "sealed"}}


class ScreenDispatcher(Process):
    """Not the caller of the workflows: the provenance and the archive of one crystal should not hold all the others."""

    _node_class = orm.WorkflowNode
    pause_asked = False

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("group", valid_type=orm.Str, help="The UUID of the group.")
        spec.input("most_active", valid_type=orm.Int, help="How many workflows the daemon's process slots can carry.")

    def pause(self, *arguments: Any, **keywords: Any) -> Any:
        self.pause_asked = True
        return super().pause(*arguments, **keywords)

    async def run(self) -> Any:
        wait_for_locks()
        reviver, failures, self.pause_asked = Reviver(self.runner), 0, False
        while not (self.is_killing or self.pause_asked):
            watched: list[int] | None = []
            try:
                # In an empty context no process is current, so none becomes the workflows' caller.
                watched = contextvars.Context().run(self.do_round, reviver)
                failures = 0
            except Exception:  # a busy or restarting database must not end the screen
                recover_session()
                if (failures := failures + 1) > MOST_FAILED_ROUNDS:
                    raise
                self.logger.exception("a round failed, and will be tried again")
            if watched is None:
                return None
            await self.until_one_ends(watched)
        return Continue(self.run)  # the request to kill or to pause takes effect between two steps

    async def until_one_ends(self, pks: list[int]) -> None:
        deadline = time.monotonic() + ROUND
        ended = {"id": {"in": pks}, "attributes.process_state": {"in": list(ENDED)}}
        query = orm.QueryBuilder().append(orm.WorkflowNode, filters=ended, project="id")  # slower to build than to run
        while time.monotonic() < deadline and not self.is_killing:
            await asyncio.sleep(GLANCE)
            if pks and query.all():
                return

    def do_round(self, reviver: Reviver) -> list[int] | None:
        """The PKs of the workflows to wait for, or None when nothing is left to do."""
        if reviver.is_lost(self.node.pk or 0, self.node.ctime):
            # The built-in broker drops a worker that was frozen for six seconds, and the worker never notices.
            self.logger.warning("the broker has dropped this worker, so it ends, and the daemon starts another")
            signal.raise_signal(signal.SIGTERM)
            return []
        with sole_access(wait=False) as granted:
            if not granted:
                return []
            group: Any = (
                orm.QueryBuilder().append(orm.Group, filters={"uuid": self.inputs.group.value}).first(flat=True)
            )
            if group is None or not self.is_newest(reviver):
                return None
            active = {
                pk: (state, record)
                for pk, state, record in _active_workflows()
                if state not in ENDED or not settle(orm.load_node(pk))
            }
            for process in with_descendants(list(active)):
                if process.state not in ENDED:
                    reviver.revive_if_lost(process.pk, process.changed)
            reviver.end_round()
            members = members_of(group)
            if not any(member.status in (QUEUED, RUNNING) for member in members):
                return None
            queue = [member for member in members if member.status == QUEUED]
            started = self.start_what_fits(group, queue, [record for _, record in active.values()])
            return started + [pk for pk, (state, _) in active.items() if state not in ENDED]

    def is_newest(self, reviver: Reviver) -> bool:
        """Each `screen` command submits a dispatcher, since an earlier one may have been lost. The newest goes on."""
        query = orm.QueryBuilder().append(orm.Str, filters={"attributes.value": self.inputs.group.value}, tag="group")
        others: list[Any] = query.append(orm.WorkflowNode, with_incoming="group", filters=UNSEALED).all(flat=True)
        for other in others:
            if other.pk < self.pid and reviver.is_lost(other.pk, other.mtime):
                mark_killed(other)
        return not any(
            other.pk > self.pid and other.process_state and other.process_state.value == "running" for other in others
        )

    def start_what_fits(self, group: orm.Group, queue: list[Member], active: list[dict[str, Any]]) -> list[int]:
        """The smallest shares first, since cores stand idle while the machine empties for a large one.

        Equal shares keep their order. All groups share a machine.
        """
        taken: Counter[str] = Counter()
        for record in active:
            taken[record["machine"]] += record["share"]
        started: list[int] = []
        for ticket in sorted(queue, key=lambda ticket: ticket.record["share"]):
            machine, share = ticket.record["machine"], ticket.record["share"]
            if taken[machine] + share > 1 + 1e-9:
                continue
            if len(active) + len(started) < self.inputs.most_active.value and (pk := self.start(group, ticket)):
                taken[machine] += share
                started.append(pk)
        return started

    def start(self, group: orm.Group, ticket: Member) -> int | None:
        runner: Any = self.runner
        try:
            inputs: Any = inputs_of(orm.load_node(ticket.pk)) | {"metadata": {"label": ticket.name}}
            if not inputs["code"].computer.is_configured:
                raise ValueError(f"the computer {inputs['code'].computer.label} is not configured")
            with atomically(group):
                process = runner.instantiate_process(WorkflowFactory(ticket.record["workflow"]), **inputs)
                process.close()
                enrol(process.node, group, ticket.record, replacing=[ticket.pk])
                process.node.base.extras.set(ACTIVE, group.uuid)
        except (ValueError, NotExistent) as error:
            add_refusal(group, ticket.name, ticket.record, InputError.kind, str(error), [ticket.pk])
            return None
        runner.controller.continue_process(process.pid, nowait=False, no_reply=True)
        return process.pid


def _active_workflows() -> list[Any]:
    """Of all screens: the PK, the state and the record of each."""
    query = orm.QueryBuilder().append(orm.Group, subclassing=False, tag="group")
    fields = ["id", "attributes.process_state", f"extras.{RECORD}"]
    query.append(orm.WorkChainNode, with_group="group", filters={"extras": {"has_key": ACTIVE}}, project=fields)
    return list({row[0]: row for row in query.all()}.values())  # a user may have put one into a second group
