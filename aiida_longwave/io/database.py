"""Waiting for a locked SQLite database. This is the only module that reaches beneath AiiDA's ORM.

SQLite lets nobody write while somebody reads, and fails after 5 s. AiiDA has no setting for that time, so it is set on
each connection, through SQLAlchemy's events. SQLite's write-ahead log would avoid the wait, but `verdi storage backup`
does not copy it, and it is unsafe on the network file systems of clusters.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from aiida.manage import get_manager
from sqlalchemy import event
from sqlalchemy.exc import OperationalError

from ..engine.errors import LongwaveError

PATIENCE_SECONDS = 600


def wait_for_locks() -> None:
    """From now on this interpreter waits for the loaded profile's database. PostgreSQL needs nothing."""
    storage: Any = get_manager().get_profile_storage()
    session = storage.get_session()
    engine = session.get_bind()
    if engine.dialect.name == "sqlite" and not event.contains(engine, "checkout", _be_patient):
        event.listen(engine, "checkout", _be_patient)
        _be_patient(session.connection().connection.driver_connection)


@contextmanager
def naming_database_failures() -> Iterator[None]:
    """One line for a database that stays locked, is full or is gone."""
    try:
        yield
    except OperationalError as error:
        hint = "; another program is holding it open" if "locked" in str(error.orig) else ""
        raise LongwaveError(f"AiiDA's database cannot be used: {error.orig}{hint}") from None


def _be_patient(connection: Any, *_: Any) -> None:
    connection.execute(f"PRAGMA busy_timeout = {round(1000 * PATIENCE_SECONDS)}")
