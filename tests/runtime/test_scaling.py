"""Batch jobs are submitted again, whoever ended them."""

import asyncio
from types import SimpleNamespace

from mvdask.runtime import scaling


class Queue:
    """A cluster whose one job waits in the queue, so that its worker is never seen."""

    def __init__(self):
        self.scheduler, self.submitted = SimpleNamespace(workers={}), 0
        self.worker_spec, self.workers = {"job": {}}, {"job": object()}

    def __await__(self):
        self.submitted += 1
        self.workers["job"] = object()
        return asyncio.sleep(0).__await__()


def test_a_waiting_job_that_dask_cancels_is_submitted_again_once(monkeypatch):
    monkeypatch.setattr(scaling, "SECONDS_BETWEEN_LOOKS", 0)
    cluster = Queue()

    async def submissions():
        watching, counts = asyncio.ensure_future(scaling._replace(cluster)), []
        for _ in range(2):
            for _ in range(20):
                await asyncio.sleep(0)
            counts.append(cluster.submitted)
            del cluster.workers["job"]
        watching.cancel()
        return counts

    assert asyncio.run(submissions()) == [0, 1]
