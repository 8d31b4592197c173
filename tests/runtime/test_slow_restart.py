"""A local cluster that mvdask starts keeps a worker that is slow to come back."""

import os
import signal
import time

import dask
import pytest
from distributed import Client

from mvdask.runtime.cluster import connect
from mvdask.runtime.placement import Placement


@pytest.mark.slow
def test_a_restart_may_outlast_dasks_patience():
    hasty = dask.config.set({"distributed.deploy.lost-worker-timeout": "10ms"})
    with hasty, connect(Placement(workers=1, device="cpu")):
        client = Client.current()
        [first] = client.run(os.getpid).values()
        os.kill(first, signal.SIGKILL)
        time.sleep(0.5)
        assert len(client.cluster.workers) == 1
        assert client.submit(os.getpid).result(timeout=120) != first
