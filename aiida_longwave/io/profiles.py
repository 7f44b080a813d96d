"""Opening the AiiDA profile that a user names."""

from aiida.common import exceptions
from aiida.manage import Profile, get_manager
from aiida.manage.configuration import get_config

from ..engine.errors import InputError
from .database import wait_for_locks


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
    except exceptions.AiidaException as error:
        raise InputError(f"the AiiDA profile cannot be loaded: {error}") from None
    wait_for_locks()
    return profile
