"""Notices at once that a job on this machine has ended. Waiting for AiiDA's next poll costs half a second."""

import asyncio
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Any

import psutil
from aiida import orm
from aiida.engine import JobManager

from .profile import runs_here

_GLANCE_SECONDS = 0.03


class WatchingJobManager(JobManager):
    @contextmanager
    def request_job_info_update(self, authinfo: orm.AuthInfo, job_id: Hashable) -> Iterator[asyncio.Future[Any]]:
        with super().request_job_info_update(authinfo, job_id) as request:
            if runs_here(authinfo.computer):
                _answer_when_ended(request, int(str(job_id)))
            yield request


def _answer_when_ended(request: asyncio.Future[Any], pid: int) -> None:
    """With None, as a scheduler answers for a job that it no longer has."""
    if request.done():
        return
    try:
        ended = psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.Error as error:
        ended = isinstance(error, psutil.NoSuchProcess)
    if ended:
        request.set_result(None)
    else:
        request.get_loop().call_later(_GLANCE_SECONDS, _answer_when_ended, request, pid)
