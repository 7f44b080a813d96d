"""Notices at once that a job on this machine has ended. Waiting for AiiDA's next poll costs half a second."""

import asyncio
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Any

import psutil
from aiida import orm
from aiida.engine import JobManager

from .profile import runs_here

_GLANCE_SECONDS, _GLANCES_A_POLL = 0.03, 70


class WatchingJobManager(JobManager):
    @contextmanager
    def request_job_info_update(self, authinfo: orm.AuthInfo, job_id: Hashable) -> Iterator[asyncio.Future[Any]]:
        request = asyncio.ensure_future(self._job_info(authinfo, job_id))
        try:
            yield request
        finally:
            request.cancel()

    async def _job_info(self, authinfo: orm.AuthInfo, job_id: Hashable) -> Any:
        """None for a job that has ended, as a scheduler answers."""
        for _ in range(_GLANCES_A_POLL * runs_here(authinfo.computer)):
            if _has_ended(int(str(job_id))):
                return None
            await asyncio.sleep(_GLANCE_SECONDS)
        with super().request_job_info_update(authinfo, job_id) as request:
            return await request


def _has_ended(pid: int) -> bool:
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.Error as error:
        return isinstance(error, psutil.NoSuchProcess)
