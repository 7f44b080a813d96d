"""Running a process in this interpreter, with live progress and a clean end on Ctrl-C."""

import asyncio
import signal
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import plumpy
from aiida import orm
from aiida.engine import AiiDAPersister, ProcessBuilder, Runner
from plumpy.futures import unwrap_kiwi_future

from ..calculations.exit_codes import FAILURES
from ..engine.errors import InputError, LongwaveError
from ..io.database import naming_database_failures, wait_for_locks
from .abandoned import RunRecord, settle_abandoned_runs
from .event_loop import event_loop
from .jobs import stop_jobs
from .relay import JobLogs, Progress, log_into
from .remote_control import RemoteControl
from .switchboard import Switchboard

TICK_SECONDS = 0.1
SUBMISSION_SECONDS = 10.0
TRANSPORT_GAVE_UP = "Pausing after failed transport task"  # how AiiDA begins the status of such a job


def run_in_foreground(builder: ProcessBuilder, progress: Progress | None = None) -> orm.ProcessNode:
    """The node of the ended process, failed or not. After Ctrl-C all is killed before KeyboardInterrupt is raised."""
    progress = progress or (lambda line: None)
    with naming_database_failures(), log_into(progress):
        wait_for_locks()
        settle_abandoned_runs(progress)
        with _catching_signals() as signals, event_loop() as loop:
            if loop.get_exception_handler() is None:
                loop.set_exception_handler(_unless_on_a_node)
            node = plumpy.run_until_complete(loop, _Run(loop, signals, progress).run(builder))
            if signals():
                raise KeyboardInterrupt
    return node


def raise_if_failed(node: orm.ProcessNode) -> None:
    """Raise the engine's error that stands behind the node's exit code."""
    if node.is_finished_ok:
        return
    error = FAILURES[node.exit_status][0] if node.exit_status in FAILURES else LongwaveError
    cause = node.exit_message or node.exception or node.process_status or "the workflow did not finish"
    raise error(f"{cause} (see `verdi process report {node.pk}`)")


class _Run:
    def __init__(self, loop: asyncio.AbstractEventLoop, signals: Callable[[], int], progress: Progress) -> None:
        self.signals, self.progress = signals, progress
        self.switchboard = Switchboard()
        self.next_look = 0.0
        self.logs = JobLogs(self.switchboard, progress)
        self.runner = Runner(poll_interval=5, loop=loop, communicator=self.switchboard, persister=_NoCheckpoints())

    async def run(self, builder: ProcessBuilder) -> orm.ProcessNode:
        others, reason = asyncio.all_tasks(), "The foreground run was interrupted."
        with RemoteControl(self.switchboard) as control, ExitStack() as stack:
            record = RunRecord()
            stack.callback(lambda: record.close(settled=not self.switchboard.alive))
            try:
                root = self.runner.instantiate_process(builder)
            except ValueError as error:
                raise InputError(str(error)) from None
            record.name(root.node)
            stepping = asyncio.ensure_future(root.step_until_terminated())
            try:
                self.progress(f"Recording as {root.node.process_label} {root.node.pk}")
                while not stepping.done() and not self.signals():
                    control.listen()
                    record.beat()
                    await asyncio.wait([stepping], timeout=TICK_SECONDS)
                    self.logs.relay()
                    if cause := control.kill_message or self.stuck():
                        reason = cause
                        break
                if stepping.done():
                    stepping.result()
            finally:
                await self.end(others, reason)
        return root.node

    def stuck(self) -> str | None:
        """AiiDA pauses a job whose computer stays out of reach. A command should end instead."""
        if time.monotonic() < self.next_look:
            return None
        self.next_look = time.monotonic() + 5
        for pk, followed in self.logs.followed.items():
            if followed.job.paused and (status := followed.job.process_status or "").startswith(TRANSPORT_GAVE_UP):
                return f"process {pk} cannot go on: {status}"
        return None

    async def end(self, others: set[asyncio.Task[Any]], reason: str) -> None:
        """End the tasks that step the processes, then the schedulers' jobs, then the processes, children first."""
        deadline = time.monotonic() + SUBMISSION_SECONDS
        while self.is_submitting() and time.monotonic() < deadline and not self.hurry():
            await asyncio.sleep(0.02)  # a job that is submitted but has no number yet could not be stopped
        while tasks := asyncio.all_tasks() - others:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
        nodes = self.alive()
        if any(isinstance(node, orm.CalcJobNode) and node.get_job_id() for node in nodes):
            with suppress(Exception):  # a failing `progress` may be why the run ends
                self.progress("Stopping the jobs. Ctrl-C now would not wait for their checkpoints.")
        stop_jobs(nodes, self.hurry)
        controller: Any = self.runner.controller
        for node in reversed(nodes):
            reply = controller.kill_process(node.pk, reason, force_kill=True)
            await asyncio.wrap_future(unwrap_kiwi_future(reply))

    def alive(self) -> list[Any]:
        return [orm.load_node(pk) for pk in self.switchboard.alive]

    def is_submitting(self) -> bool:
        jobs = [node for node in self.alive() if isinstance(node, orm.CalcJobNode) and not node.paused]
        return any((job.process_status or "").endswith("task: submit") and not job.get_job_id() for job in jobs)

    def hurry(self) -> bool:
        return self.signals() > 1


class _NoCheckpoints(AiiDAPersister):
    """Only the daemon resumes a process from one, and `verdi process repair` would hand it a run that is alive."""

    def save_checkpoint(self, process: Any, tag: str | None = None) -> None:
        pass


def _unless_on_a_node(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """Why a process was killed or failed stands on its node; asyncio would print it again."""
    if not isinstance(context.get("future"), plumpy.SavableFuture):
        loop.default_exception_handler(context)


@contextmanager
def _catching_signals() -> Iterator[Callable[[], int]]:
    """Yields a function that counts the signals to stop. One that is ignored, as under nohup, stays so.

    A calcfunction takes SIGINT for itself while it runs, but Python writes every signal to the wake-up socket.
    """
    numbers = [n for n in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP) if signal.getsignal(n) != signal.SIG_IGN]
    count, first = 0, 0.0

    def signals() -> int:
        nonlocal count, first
        with suppress(BlockingIOError):
            # `timeout` and launchers pass one signal on twice, which is no sign of impatience.
            if set(reader.recv(4096)) & set(numbers) and (not count or time.monotonic() > first + 1):
                count, first = count + 1, first or time.monotonic()
        return count

    with ExitStack() as stack:
        reader, writer = map(stack.enter_context, socket.socketpair())
        reader.setblocking(False)
        writer.setblocking(False)
        stack.callback(signal.set_wakeup_fd, signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False))
        for number in numbers:
            stack.callback(signal.signal, number, signal.signal(number, lambda *_: None))
        yield signals
