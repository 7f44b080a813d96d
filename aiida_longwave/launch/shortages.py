"""One line for what the machine lacks: room on a disk, open files, or AiiDA's database."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager

from ..engine.errors import LongwaveError, WriteFailed

UNWRITABLE = "; its disk may be full, or too many files open"


def shortage(error: BaseException | None) -> LongwaveError | None:
    """The first one among the error's causes, since it is followed by many errors that hide it."""
    if error is None or isinstance(error, LongwaveError):
        return None
    if earlier := shortage(error.__cause__ or error.__context__):
        return earlier
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return WriteFailed(f"cannot write {error.filename or 'a file'}: {error.strerror}")
    if isinstance(error, OSError) and error.errno in (errno.EMFILE, errno.ENFILE):
        return LongwaveError("too many open files; raise the limit, as with `ulimit -n 1024`")
    if type(error).__name__ == "OperationalError":  # the name that every database driver gives it
        name, cause = getattr(error, "sqlite_errorname", ""), str(error).partition("\n")[0]
        hint = "; another program is holding it open" if name == "SQLITE_BUSY" else ""
        hint = UNWRITABLE if "IOERR" in name or "CANTOPEN" in name else hint
        return LongwaveError(f"AiiDA's database cannot be used: {cause}{hint}")
    if type(error).__name__ == "PendingRollbackError":  # all that is left of a failure that AiiDA has swallowed
        return LongwaveError(f"AiiDA's database cannot be written{UNWRITABLE}")
    return None


@contextmanager
def naming_shortages() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise shortage(error) or error from None
