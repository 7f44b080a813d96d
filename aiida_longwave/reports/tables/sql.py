"""The table in any SQL database that SQLAlchemy reaches. Every value is a bound parameter."""

from collections.abc import Sequence
from typing import Any
from uuid import NAMESPACE_URL, uuid5

import sqlalchemy as sql
from sqlalchemy.exc import SQLAlchemyError

from ...engine.errors import InputError, WriteFailed
from .columns import FORMAT_VERSION, Row, columns_of, type_of
from .text import flat

TABLE = "longwave_results"
SQL_TYPES: dict[type, Any] = {int: sql.Integer, float: sql.Double}


def open_database(url: str) -> sql.Engine:
    """No message repeats the URL, which may hold a password."""
    try:
        address = sql.make_url(url)
        if address.drivername in ("postgresql", "postgres"):
            address = address.set(drivername="postgresql+psycopg")  # the driver that AiiDA brings
        return sql.create_engine(address, poolclass=sql.NullPool)
    except ImportError as error:
        raise InputError(f"the driver of that database is not installed: {error}") from None
    except (SQLAlchemyError, ValueError):
        raise InputError("--sql needs a URL such as sqlite:///results.db or postgresql://user@host/database") from None


def write_database(rows: Sequence[Row], engine: sql.Engine, group: str | None) -> None:
    """In one transaction, these rows replace those last written for `group` and any others with their UUIDs."""
    columns = [sql.Column("uuid", sql.String(36), primary_key=True)]
    columns += [
        sql.Column(name, SQL_TYPES.get(type_of(name, rows), sql.Text)) for name in columns_of(rows) if name != "uuid"
    ]
    columns += [sql.Column("group_name", sql.String(255)), sql.Column("format_version", sql.Integer)]  # type: ignore[arg-type]
    table = sql.Table(TABLE, sql.MetaData(), *columns)
    added, keyed = {"group_name": group, "format_version": FORMAT_VERSION}, {}
    for row in rows:  # a file may have no UUID, or be a copy of another
        is_own = row["uuid"] and row["uuid"] not in keyed
        key = row["uuid"] if is_own else str(uuid5(NAMESPACE_URL, f"{group}/{row['file']}"))
        keyed[key] = {name: flat(value) for name, value in row.items()} | added | {"uuid": key}
    try:
        with engine.begin() as connection:
            table.create(connection, checkfirst=True)
            _add_missing_columns(table, connection)
            connection.execute(table.delete().where(table.c.group_name == group))
            if rows:
                same = table.delete().where(table.c.uuid == sql.bindparam("wanted"))
                connection.execute(same, [{"wanted": key} for key in keyed])
                connection.execute(table.insert(), list(keyed.values()))
    except SQLAlchemyError as error:
        cause = str(getattr(error, "orig", error)).strip().partition("\n")[0]
        raise WriteFailed(f"cannot write to the database: {cause}") from None


def _add_missing_columns(table: sql.Table, connection: sql.Connection) -> None:
    present = {column["name"] for column in sql.inspect(connection).get_columns(TABLE)}
    if not {"uuid", "group_name", "format_version"} <= present:
        raise InputError(f"the database has a table {TABLE} that aiida-longwave did not write; it is left as it is")
    for column in table.columns:
        if column.name not in present:
            connection.exec_driver_sql(f"ALTER TABLE {TABLE} ADD {sql.schema.CreateColumn(column).compile(connection)}")
