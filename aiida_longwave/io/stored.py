"""Opening a profile, and the inputs that come from its database or go into it."""

import hashlib
import io
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from aiida import orm
from aiida.common.exceptions import AiidaException, MultipleObjectsError, NotExistent
from aiida.manage import Profile, get_config, get_manager
from aiida_pseudo.data.pseudo import PseudoPotentialData
from sqlalchemy import event

from ..convergence.protocols import load_protocol
from ..engine.errors import InputError, PseudopotentialError
from ..engine.system.crystal import Crystal
from .choices import Choices
from .pseudos.choice import PseudoFile
from .structures.nodes import pseudos_by_element, to_crystal

SHORTEST_UUID = 8
PATIENCE_SECONDS = 600


def load_existing_profile(name: str | None, if_none: str = "there is no AiiDA profile") -> Profile:
    manager = get_manager()
    try:
        if name is not None or manager.get_profile() is None:
            config = get_config(create=True)
            if name is None and not config.profiles:
                raise InputError(if_none)
            if (name or config.default_profile_name) not in config.profile_names:
                wanted = "default AiiDA profile" if name is None else f"AiiDA profile {name!r}"
                raise InputError(f"there is no {wanted}; the profiles are: {', '.join(config.profile_names) or 'none'}")
        profile = manager.load_profile(name)
        manager.get_profile_storage()
    except AiidaException as error:
        raise InputError(f"the AiiDA profile cannot be loaded: {error}") from None
    wait_for_locks()
    return profile


def wait_for_locks() -> None:
    """From now on this interpreter waits for a locked SQLite database, where it would fail after 5 s.

    AiiDA has no setting for that time. SQLite's write-ahead log would avoid the wait, but `verdi storage backup` does
    not copy it, and it is unsafe on the network file systems of clusters.
    """
    storage: Any = get_manager().get_profile_storage()
    session = storage.get_session()
    engine = session.get_bind()
    if engine.dialect.name == "sqlite" and not event.contains(engine, "checkout", _be_patient):
        event.listen(engine, "checkout", _be_patient)
        _be_patient(session.connection().connection.driver_connection)


def _be_patient(connection: Any, *_: Any) -> None:
    connection.execute(f"PRAGMA busy_timeout = {round(1000 * PATIENCE_SECONDS)}")


def find_node(identifier: int | str, profile: str | None = None) -> orm.Node:
    """By PK, or by UUID or its beginning."""
    text, absent = str(identifier), f"no file or stored node is called {identifier}"
    load_existing_profile(profile, absent)
    if text.isdecimal() and len(text) < 19:  # a longer number would overflow the query, which ends the session
        with suppress(NotExistent):
            return orm.load_node(pk=int(text))
    if len(text) >= SHORTEST_UUID:
        try:
            with suppress(NotExistent, ValueError):
                return orm.load_node(uuid=text)
        except MultipleObjectsError:
            raise InputError(f"more than one node has a UUID that begins with {identifier}") from None
    raise InputError(absent)


def stored_structure(structure: Any, profile: str | None) -> tuple[Crystal, orm.StructureData]:
    node = structure if isinstance(structure, orm.Node) else find_node(structure, profile)
    if not isinstance(node, orm.StructureData):
        raise InputError(f"node {node.pk} is a {type(node).__name__}, not a StructureData")
    return to_crystal(node), node


def choices_by_element(choices: Choices, structure: orm.StructureData) -> Choices:
    """With pseudopotentials that were given by kind name under their elements."""
    return replace(choices, pseudos=pseudos_by_element(structure, choices.pseudos))


def family_pseudos(choices: Choices, symbols: Iterable[str]) -> dict[str, tuple[Any, float | None]]:
    """For each element the family's node, and the cutoff in Hartree that it recommends for the protocol, if any."""
    from aiida_pseudo.groups.family import PseudoPotentialFamily

    absent = f"there is no pseudopotential family {choices.family!r}; `aiida-pseudo install` adds one"
    load_existing_profile(choices.profile, absent)
    family: Any = orm.QueryBuilder().append(PseudoPotentialFamily, filters={"label": choices.family}).first(flat=True)
    if family is None:
        raise PseudopotentialError(absent)
    available = family.get_cutoff_stringencies() if hasattr(family, "get_cutoff_stringencies") else ()
    stringency = next((name for name in load_protocol(choices.protocol)["stringencies"] if name in available), None)
    found = {}
    for symbol in symbols:
        if symbol not in family.elements:
            raise PseudopotentialError(f"the family {choices.family!r} has no pseudopotential for {symbol}")
        cutoff = None
        if available:
            cutoff = family.get_recommended_cutoffs(elements=symbol, stringency=stringency, unit="hartree")[0]
        found[symbol] = family.get_pseudo(symbol), cutoff and round(cutoff, 6)
    return found


def pseudo_node(symbol: str, file: PseudoFile) -> orm.SinglefileData:
    """One node serves every run with the same file, so that a query from it finds them all."""
    if file.node is not None:
        return file.node
    filters = {"attributes.md5": hashlib.md5(file.content, usedforsecurity=False).hexdigest()}
    query = orm.QueryBuilder().append(PseudoPotentialData, filters=filters | {"attributes.element": symbol}, tag="file")
    node: Any = query.order_by({"file": "id"}).first(flat=True)
    if node is None:
        node = PseudoPotentialData(io.BytesIO(file.content), filename=file.name)
        node.element = symbol
    return node
