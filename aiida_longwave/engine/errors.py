"""Every way in which a calculation is known to fail. The message is meant for the user."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager


class LongwaveError(Exception):
    """`kind` names the failure in `result.json`, and is its CalcJob exit code after `ERROR_`."""

    kind = "FAILED"


class InputError(LongwaveError, ValueError):
    """Unusable input: the command exits with status 2."""

    kind = "INVALID_INPUT"


class OverlappingAtoms(InputError):
    kind = "OVERLAPPING_ATOMS"


class OddElectrons(InputError):
    kind = "ODD_ELECTRONS"


class PseudopotentialError(InputError):
    kind = "PSEUDOPOTENTIAL"


class NoGap(LongwaveError):
    kind = "NO_GAP"


class NotConverged(LongwaveError):
    kind = "NOT_CONVERGED"


class TooLarge(LongwaveError):
    """The job needs more memory than it may use, even with its wavefunctions on disk."""

    kind = "TOO_LARGE"


class OutOfMemory(LongwaveError):
    kind = "OUT_OF_MEMORY"


class Interrupted(LongwaveError):
    """Stopped by the wall time or by SIGTERM, with a checkpoint written."""

    kind = "INTERRUPTED"


class UnreadableParent(LongwaveError):
    """An earlier stage's file is missing, truncated, of a later format or of another calculation."""

    kind = "UNREADABLE_PARENT"


class WriteFailed(LongwaveError):
    kind = "WRITE_FAILED"


_LIMITS = {
    errno.ENOSPC: (WriteFailed, "the disk is full"),
    errno.EDQUOT: (WriteFailed, "the disk quota is used up"),
    errno.EMFILE: (LongwaveError, "too many files are open: raise `ulimit -n`, or use fewer threads"),
    errno.ENFILE: (LongwaveError, "the system has too many open files"),
    errno.EAGAIN: (LongwaveError, "no further process can start: raise `ulimit -u`, or use fewer threads"),
    errno.ENOMEM: (OutOfMemory, "the calculation ran out of memory"),
}


@contextmanager
def naming_limits() -> Iterator[None]:
    """Turns a limit of the system into an error that says which it is."""
    try:
        yield
    except (OSError, MemoryError) as error:
        if (number := getattr(error, "errno", errno.ENOMEM)) not in _LIMITS:
            raise
        kind, message = _LIMITS[number]
        raise kind(message) from None
