"""The members of a screen's group, and how one takes the place of another."""

import fcntl
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

from aiida import orm
from aiida.manage import get_manager
from aiida.manage.configuration import AiiDAConfigDir

from ..calculations.nodes import NODE_FORMAT_VERSION
from ..reports.tables.conditions import STATUSES
from ..reports.tables.text import printable
from .database import atomically

# Extras of a member.
RECORD = (
    "longwave_screen"  # key and origin; unless the input was refused, also how, workflow, machine, share, accidents
)
ACTIVE = "longwave_active"  # the UUID of its group, while a workflow holds its share of the machine
REPLACED = "longwave_replaced"  # true once another node stands for the crystal

ENDED = ("finished", "excepted", "killed")
QUEUED, RUNNING, DONE, FAILED, REFUSED = STATUSES
LONGEST_LABEL = 255


class Member(NamedTuple):
    pk: int
    name: str
    status: str
    record: dict[str, Any]


def find_group(name: str) -> Any:
    """By its exact name: `load_group` would read a name such as 12 as a PK."""
    query = orm.QueryBuilder().append(orm.Group, subclassing=False, filters={"label": {"==": name}})
    return query.first(flat=True)


def members_of(group: orm.Group) -> list[Member]:
    """Oldest first. Nodes that a user put into the group are no members."""
    fields = ["id", "label", f"extras.{RECORD}", "extras." + ACTIVE]
    fields += ["attributes.process_state", "attributes.exit_status", "attributes.error"]
    query = orm.QueryBuilder().append(orm.Group, filters={"id": group.pk}, tag="group")
    query.append(orm.Node, with_group="group", filters={"extras": {"has_key": RECORD}}, project=fields)
    return [
        Member(pk, name, RUNNING if active else status_of(state, exit_status, error), record)
        for pk, name, record, active, state, exit_status, error in sorted(query.all(), key=lambda row: row[0])
    ]


def status_of(state: str | None, exit_status: int | None, refusal: str | None = None) -> str:
    if state is None:
        return REFUSED if refusal else QUEUED
    if state not in ENDED:
        return RUNNING
    return DONE if state == "finished" and exit_status == 0 else FAILED


def add_ticket(
    group: orm.Group, name: str, record: Mapping[str, Any], inputs: Mapping[str, Any], replacing: Iterable[int]
) -> None:
    """`inputs` are those of the workflow: nodes, and namespaces of nodes."""
    with atomically(group):
        enrol(_stored_dict(name, {"inputs": _uuids(inputs)}), group, record, replacing)


def add_refusal(
    group: orm.Group, name: str, record: Mapping[str, Any], kind: str, reason: str, replacing: Iterable[int]
) -> None:
    identity = {field: record[field] for field in ("key", "origin") if field in record}
    with atomically(group):
        enrol(_stored_dict(name, {"error": kind, "reason": printable(reason)}), group, identity, replacing)


def queue_again(group: orm.Group, workflow: Any, accidents: int = 0) -> None:
    record = workflow.base.extras.get(RECORD) | {"accidents": accidents}
    inputs = workflow.base.links.get_incoming(orm.Data).nested()
    add_ticket(group, workflow.label, record, inputs, replacing=[workflow.pk])


def enrol(node: orm.Node, group: orm.Group, record: Mapping[str, Any], replacing: Iterable[int]) -> None:
    """Call within a transaction, so that a crystal never has two members or none."""
    node.base.extras.set(RECORD, {**record, "format_version": NODE_FORMAT_VERSION})
    group.add_nodes(node)
    for old in map(orm.load_node, replacing):
        old.base.extras.reset({name: x for name, x in old.base.extras.items() if name != ACTIVE} | {REPLACED: True})
        group.remove_nodes(old)


def inputs_of(ticket: Any) -> dict[str, Any]:
    def load(uuids: Any) -> Any:
        return orm.load_node(uuid=uuids) if isinstance(uuids, str) else {name: load(x) for name, x in uuids.items()}

    return load(ticket["inputs"])


@contextmanager
def sole_access(wait: bool) -> Iterator[bool]:
    """Whether this process alone may now change the profile's screens. The lock dies with its holder."""
    profile: Any = get_manager().get_profile()
    with (AiiDAConfigDir.get() / f"longwave-screen-{profile.uuid}.lock").open("w") as handle:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except BlockingIOError:
            yield False
        else:
            yield True


def _stored_dict(name: str, content: dict[str, Any]) -> orm.Dict:
    return orm.Dict(content | {"format_version": NODE_FORMAT_VERSION}, label=name[:LONGEST_LABEL]).store()


def _uuids(inputs: Any) -> Any:
    return inputs.store().uuid if isinstance(inputs, orm.Node) else {name: _uuids(x) for name, x in inputs.items()}
