"""Worker processes: forks of this one as ranks, or a new interpreter where this one must not fork.

One machine is shared by forks, not threads: the kernels last tens of microseconds, and handing Python's lock from
thread to thread takes about as long.
"""

import ctypes
import mmap
import os
import pickle
import signal
import socket
import subprocess
import sys
import traceback
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from functools import partial, reduce
from itertools import accumulate
from typing import Any, NoReturn, TypeVar

from ..errors import LongwaveError, OutOfMemory, naming_limits
from .process import own_process
from .ranks import World

T = TypeVar("T")

_SET_PARENT_DEATH_SIGNAL = 1
_LAST_WORDS = 400  # bytes


class _Lost(Exception):
    """The process at the other end of a socket has ended. Only its parent can tell why."""


class Forks:
    """A world in which the root has a socket to every other rank. Without sockets it is this process alone."""

    def __init__(self, rank: int = 0, size: int = 1, sockets: Sequence[socket.socket] = ()) -> None:
        self.rank, self.size, self._sockets = rank, size, sockets

    def allgather(self, value: Any) -> list[Any]:
        found = self._through_root(value, list, lambda values, rank: [*values[:rank], None, *values[rank + 1 :]])
        found[self.rank] = value
        return found

    def allreduce(self, value: Any, op: Callable[[Any, Any], Any]) -> Any:
        return self._through_root(value, lambda values: reduce(op, values))

    def bcast(self, value: Any) -> Any:
        return self._through_root(None, lambda _: value)

    def _through_root(
        self, value: Any, combine: Callable[[list[Any]], Any], reply: Callable[[Any, int], Any] = lambda x, _: x
    ) -> Any:
        if self.rank:
            _send(self._sockets[0], value)
            return _receive(self._sockets[0])
        result = combine([value, *map(_receive, self._sockets)])
        for rank, line in enumerate(self._sockets, 1):
            _send(line, reply(result, rank))
        return result


def run_forked(function: Callable[[World, World], T], team_sizes: Sequence[int]) -> T:
    """Calls `function(world, team)` in a process for each member of each team, and returns what it gives in this one.

    No fork outlives the call.
    """
    count, children, parent = sum(team_sizes), [], os.getpid()
    teams = [range(end - size, end) for size, end in zip(team_sizes, accumulate(team_sizes), strict=True)]

    def pair() -> list[socket.socket]:
        return [stack.enter_context(end) for end in socket.socketpair()]

    def worlds(rank: int) -> tuple[Forks, Forks]:
        """Closes the others' ends, so that the death of a process shows."""
        team = next(team for team in teams if rank in team)
        to_world = [everyone[rank][1]] if rank else [near for near, _ in everyone.values()]
        to_team = [within[rank][1]] if rank in within else [within[other][0] for other in team[1:]]
        for end in {end for ends in (*everyone.values(), *within.values()) for end in ends} - {*to_world, *to_team}:
            end.close()
        return Forks(rank, count, to_world), Forks(team.index(rank), len(team), to_team)

    with naming_limits(), ExitStack() as stack:
        everyone = {rank: pair() for rank in range(1, count)}
        within = {rank: pair() for team in teams for rank in team[1:]}
        last_words = stack.enter_context(mmap.mmap(-1, _LAST_WORDS))
        try:
            for rank in range(1, count):
                with warnings.catch_warnings():  # `can_fork` has ruled out the threads that Python warns of
                    warnings.simplefilter("ignore", DeprecationWarning)
                    child = os.fork()
                if not child:
                    _serve(lambda: function(*worlds(rank)), parent, last_words)  # noqa: B023 (called at once)
                children.append(child)
            with suppress(_Lost):
                return function(*worlds(0))
        finally:
            statuses = [_end(child) for child in children]
        raise _cause_of_loss(statuses, last_words[:].rstrip(b"\0"))


def run_apart(function: Callable[..., T], arguments: tuple[Any, ...], progress: Callable[[str], None] | None) -> T:
    """`function(*arguments, progress)` in a new interpreter, which has no other threads and so may fork."""
    start = f"import sys; sys.path[:] = sys.argv[3:]; import {__name__} as forks; forks._serve_apart()"
    with naming_limits(), ExitStack() as stack:
        near, far = map(stack.enter_context, socket.socketpair())
        command = [sys.executable, "-c", start, *map(str, (far.fileno(), os.getpid(), *sys.path))]
        worker = stack.enter_context(subprocess.Popen(command, stdin=subprocess.DEVNULL, pass_fds=[far.fileno()]))
        stack.callback(worker.kill)
        far.close()
        try:
            _send(near, (function, arguments))
            while isinstance(message := _receive(near), str):
                if progress:
                    progress(message)
        except _Lost:
            raise _cause_of_loss([worker.wait()]) from None
    if isinstance(message, Exception):
        raise message
    return message[0]


def _serve_apart() -> None:
    line = socket.socket(fileno=int(sys.argv[1]))
    _become_worker(int(sys.argv[2]))
    function, arguments = _receive(line)
    try:
        _send(line, [function(*arguments, partial(_send, line))])
    except Exception as error:
        if not isinstance(error, LongwaveError):
            error.add_note(traceback.format_exc())
        _send(line, error)


def _serve(function: Callable[[], Any], parent: int, last_words: mmap.mmap) -> NoReturn:
    """The root reports every failure. `Runtime.together` hands it most, and the rest it finds in `last_words`."""
    try:
        _become_worker(parent)
        with suppress(_Lost), naming_limits():
            function()
    except Exception as error:
        kind, words = (error.kind, str(error)) if isinstance(error, LongwaveError) else ("", repr(error))
        last_words[:] = f"{kind} {words}".encode().ljust(_LAST_WORDS, b"\0")[:_LAST_WORDS]
    finally:
        os._exit(0)


def _become_worker(parent: int) -> None:
    own_process()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    ctypes.CDLL(None).prctl(_SET_PARENT_DEATH_SIGNAL, int(signal.SIGKILL))
    if os.getppid() != parent:
        os._exit(0)


def _end(child: int) -> int:
    """The exit status, or minus the signal. A child that was already dying keeps its own."""
    with suppress(ProcessLookupError, ChildProcessError):
        os.kill(child, signal.SIGKILL)
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    return 0


def _cause_of_loss(statuses: list[int], last_words: bytes = b"") -> LongwaveError:
    if number := next((-status for status in statuses if status < 0 and status != -signal.SIGKILL), 0):
        name = {each.value: each.name for each in signal.Signals}.get(number, f"signal {number}")
        return LongwaveError(f"a worker process died of {name} ({signal.strsignal(number)})")
    if last_words:
        kind, _, words = last_words.decode(errors="replace").partition(" ")
        return (OutOfMemory if kind == OutOfMemory.kind else LongwaveError)(f"a worker process failed: {words}")
    if -signal.SIGKILL in statuses:
        return OutOfMemory("a worker process was killed by SIGKILL, most likely for want of memory")
    return LongwaveError(f"a worker process ended early, with status {max(statuses)}")


def _send(line: socket.socket, value: Any) -> None:
    """Arrays go as they lie in memory, with no copy."""
    buffers: list[pickle.PickleBuffer] = []
    rest = pickle.dumps(value, 5, buffer_callback=buffers.append)
    header = pickle.dumps((rest, [buffer.raw().nbytes for buffer in buffers]))
    try:
        line.sendall(len(header).to_bytes(8) + header)
        for buffer in buffers:
            line.sendall(buffer.raw())
    except ConnectionError:
        raise _Lost from None


def _receive(line: socket.socket) -> Any:
    rest, sizes = pickle.loads(_read(line, int.from_bytes(_read(line, 8))))
    return pickle.loads(rest, buffers=[_read(line, size) for size in sizes])


def _read(line: socket.socket, size: int) -> bytearray:
    content = bytearray(size)
    rest = memoryview(content)
    with suppress(ConnectionError):
        while rest and (received := line.recv_into(rest, flags=socket.MSG_WAITALL)):
            rest = rest[received:]
    if rest:
        raise _Lost
    return content
