"""The members of a screen's group, and how one takes the place of another."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

from aiida import orm

from ..calculations.nodes import NODE_FORMAT_VERSION
from ..reports.tables.columns import STATUSES

# Extras of a member.
RECORD = "longwave_screen"  # key and origin; unless it was refused, also how, workflow, machine, share, accidents
ACTIVE = "longwave_active"  # the UUID of its group, while a workflow holds its share of the machine
REPLACED = "longwave_replaced"  # true once another node stands for the crystal

MEMBERS_LOCK = "longwave-screens"  # to start, replace or queue again a member of any screen
INTAKE_LOCK = "longwave-intake-{}"  # by a group's UUID; held by the command that is adding crystals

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
    group: orm.Group, name: str, record: Mapping[str, Any], replacing: Iterable[int], **content: Any
) -> None:
    """`content` is the workflow's `inputs`, or the `error` and `reason` of a refusal; and the `formula`."""
    with atomically(group):
        ticket = orm.Dict(_uuids(content) | {"format_version": NODE_FORMAT_VERSION}, label=name[:LONGEST_LABEL])
        enrol(ticket.store(), group, record, replacing)


def queue_again(group: orm.Group, workflow: Any, accidents: int = 0) -> None:
    record = workflow.base.extras.get(RECORD) | {"accidents": accidents}
    inputs = workflow.base.links.get_incoming(orm.Data).nested()
    add_ticket(group, workflow.label, record, [workflow.pk], inputs=inputs)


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
def atomically(group: orm.Group) -> Iterator[None]:
    unchanged = {"id": group.pk, "label": group.label}  # this reads, so it comes before the transaction
    with group.backend.transaction():
        # Write first: SQLite does not let a transaction that has read wait for the lock.
        group.backend.bulk_update(orm.EntityTypes.GROUP, [unchanged])
        yield


def _uuids(value: Any) -> Any:
    if isinstance(value, orm.Node):
        return value.store().uuid
    return value if isinstance(value, str) else {name: _uuids(each) for name, each in value.items()}
