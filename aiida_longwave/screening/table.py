"""Stored results as rows: one for each workflow that a user started, and one for each crystal that has none yet."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime
from typing import Any

from aiida import orm

from ..calculations.nodes import NODE_FORMAT_VERSION
from ..calculations.ports import FAILURES
from ..calculations.results import PREFIX, WORKFLOWS, result_from_outputs
from ..engine.errors import InputError
from ..io.assembly import scalars
from ..io.result_file import Result
from ..io.stored import load_existing_profile
from ..launch.stopping import settle_abandoned_runs
from ..properties.formulas import formula, usual_formula
from ..reports.tables.columns import PLATE_MEANS, Row, complete_rows
from ..reports.tables.rows import summary_columns, up_to_date
from ..reports.tables.selection import Selection
from ..reports.tables.text import printable
from .members import FAILED, RECORD, REPLACED, find_group, status_of

ENDING = [f"attributes.{name}" for name in ("process_state", "exit_status", "exit_message", "exception")]
MOST_READINGS = 20
RESULTS_AT_ONCE = 100
LATER_SCALARS = "longwave_later_scalars"  # an extra of a workflow that an earlier release ran


def results(
    group: str | None = None,
    *,
    elements: Iterable[str] = (),
    space_group: str | int | None = None,
    where: Iterable[str] = (),
    sort: str | None = None,
    descending: bool = False,
    limit: int | None = None,
    profile: str | None = None,
) -> list[Row]:
    """One dictionary for each crystal of the group, or of the whole profile. A value that was not computed is None.

    `where` holds conditions such as "gap_ev > 1" or "status = done", and `sort` is a column such as "abs(mu_plate)".
    """
    selection = Selection.of(elements, space_group, where, sort, descending, limit)
    load_existing_profile(profile, "there are no results yet: there is no AiiDA profile")
    settle_abandoned_runs()
    stored = None if group is None else existing_group(group)
    tickets = _ticket_rows(stored)
    for _ in range(MOST_READINGS):  # a crystal that starts between two queries would be in both, or in neither
        workflows, before, tickets = _workflow_states(stored), tickets, _ticket_rows(stored)
        if tickets == before:
            break
    rows = _workflow_rows(stored, workflows) + tickets
    return selection.apply(complete_rows(sorted(rows, key=lambda row: (row["name"], row["created"], row["uuid"]))))


def stored_results(uuids: Sequence[str]) -> Iterator[Result]:
    """In this order, for rows that have a formula. Many share a query, where `load_result` makes five for each."""
    for start in range(0, len(uuids), RESULTS_AT_ONCE):
        batch, query = uuids[start : start + RESULTS_AT_ONCE], orm.QueryBuilder()
        query.append(orm.WorkChainNode, filters={"uuid": {"in": batch}}, project=["uuid", "id"], tag="node")
        for label in ("summary", "tensors"):
            query.append(orm.Data, with_incoming="node", edge_filters={"label": label}, project="*")
        found = {str(uuid): nodes for uuid, *nodes in query.all()}
        for uuid in batch:
            pk, summary, tensors = found[uuid]
            yield up_to_date(result_from_outputs(summary, tensors) | {"provenance": {"uuid": uuid, "pk": pk}})


def existing_group(name: str) -> orm.Group:
    if printable(name) == name and (group := find_group(name)) is not None:
        return group
    names = orm.QueryBuilder().append(orm.Group, subclassing=False, project="label").all(flat=True)
    raise InputError(f"there is no group {name!r}; the groups are: {', '.join(map(repr, sorted(names))) or 'none'}")


def reason_of(workflow: Any) -> tuple[str, str]:
    return _reason(workflow.process_state.value, workflow.exit_status, workflow.exit_message, workflow.exception)


def _reason(state: str, status: int | None, message: str | None, exception: str | None) -> tuple[str, str]:
    """The name of the failure, and its cause in words."""
    if state != "finished":
        return state.upper(), printable((exception or "the workflow was killed").strip().rpartition("\n")[2])
    return FAILURES[status][0].kind if status in FAILURES else f"EXIT_{status}", printable(message or "")


def _workflows(group: orm.Group | None, project: list[str]) -> orm.QueryBuilder:
    query, filters = orm.QueryBuilder(), {"process_type": {"in": WORKFLOWS}}
    if group is None:
        return query.append(orm.WorkChainNode, filters=filters, project=project, tag="node")
    query.append(orm.Group, filters={"id": group.pk}, tag="group")
    return query.append(orm.WorkChainNode, with_group="group", filters=filters, project=project, tag="node")


def _workflow_states(group: orm.Group | None) -> list[Any]:
    fields = ["id", "uuid", "label", "ctime", "process_type", f"extras.{REPLACED}", f"extras.{LATER_SCALARS}"]
    return _workflows(group, fields + ENDING).all()


def _workflow_rows(group: orm.Group | None, states: list[Any]) -> list[Row]:
    """The values are read after the states, so a workflow that is done has them."""
    query = _workflows(group, ["id"])
    query.append(orm.Node, with_incoming="node", edge_filters={"label": "scalars"}, project="attributes")
    values: dict[int, dict[str, Any]] = dict(query.all())
    query, fields = _workflows(group, ["id"]), [f"attributes.{name}" for name in ("structure", "settings", "masses")]
    query.append(orm.Node, with_incoming="node", edge_filters={"label": "summary"}, project=fields)
    summaries = {pk: parts for pk, *parts in query.all()}

    points = set()  # of a study, which has its own row
    if group is None:
        query, ours = _workflows(None, []), {"process_type": {"in": WORKFLOWS}}
        points = set(query.append(orm.WorkChainNode, with_incoming="node", filters=ours, project="id").all(flat=True))

    rows, attempted = [], _input_formulas(group) if any(state[0] not in values for state in states) else {}
    for pk, uuid, name, time, kind, replaced, later, *ending in states:
        if replaced or pk in points:
            continue
        row = values.get(pk, {})
        if row.pop("format_version", 0) > NODE_FORMAT_VERSION:
            raise InputError(f"workflow {uuid} was made by a later version of aiida-longwave")
        if row and pk in summaries:
            row |= summary_columns(row, *summaries[pk]) | {"formula": usual_formula(row["formula"])}
            if "mu_L_total" in row and "bulk_modulus" in row and "mu_plate" not in row:
                row |= later or _later_scalars(str(uuid))
        else:
            row["input_formula"] = attempted.get(pk)
        row |= _identity(uuid, name, time) | {"workflow": kind.removeprefix(PREFIX)}
        row["status"] = status_of(ending[0] or "created", ending[1])
        if row["status"] == FAILED:
            row["error"], row["reason"] = _reason(*ending)
        rows.append(row)
    return rows


def _later_scalars(uuid: str) -> Row:
    """The plate means and marks that a run's release did not know. They are kept, since reading its tensors is slow."""
    found = scalars(next(stored_results([uuid])))
    later = {name: value for name, value in found.items() if name.startswith(PLATE_MEANS) or name == "quality"}
    node = orm.load_node(uuid=uuid)
    if not node.backend.read_only:
        node.base.extras.set(LATER_SCALARS, later)
    return later


def _input_formulas(group: orm.Group | None) -> dict[int, str]:
    """By the PK of each workflow that has not ended well."""
    query, fields = _workflows(group, ["id"]), ["attributes.kinds", "attributes.sites"]
    unfinished, failed = {"attributes": {"!has_key": "exit_status"}}, {"attributes.exit_status": {">": 0}}
    query.add_filter("node", {"or": [unfinished, failed]})
    query.append(orm.StructureData, with_outgoing="node", edge_filters={"label": "structure"}, project=fields)
    found = {}
    for pk, kinds, sites in query.all():
        symbols = {kind["name"]: kind["symbols"][0] for kind in kinds}
        found[pk] = formula(symbols[site["kind_name"]] for site in sites)
    return found


def _ticket_rows(group: orm.Group | None) -> list[Row]:
    fields = ["uuid", "label", "ctime", "attributes.error", "attributes.reason", "attributes.formula"]
    query = orm.QueryBuilder().append(orm.Group, filters={} if group is None else {"id": group.pk}, tag="group")
    current = {"extras": {"and": [{"has_key": RECORD}, {"!has_key": REPLACED}]}}
    rows = {}
    query.append(orm.Dict, with_group="group", filters=current, project=fields)
    for uuid, name, time, error, reason, attempted in query.all():
        rows[uuid] = _identity(uuid, name, time) | {
            "status": status_of(None, None, error),
            "error": error,
            "reason": reason,
            "input_formula": attempted,
        }
    return list(rows.values())


def _identity(uuid: str, name: str, time: datetime) -> Row:
    """No PK: it would differ in a profile that imported the same nodes."""
    return {"uuid": str(uuid), "name": printable(name), "created": time.astimezone(UTC).isoformat(timespec="seconds")}
