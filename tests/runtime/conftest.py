import pytest
from distributed import Client

from tests.runtime.processes import Processes, in_stage, stored_returns


@pytest.fixture(scope="package")
def processes(tmp_path_factory):
    started = Processes(tmp_path_factory.mktemp("workers"))
    yield started
    started.close()


@pytest.fixture(scope="package")
def _scheduler(processes):
    return processes.scheduler()[0]


@pytest.fixture
def pair(processes, _scheduler):
    """The current client, on two workers that the test may kill."""
    with Client(_scheduler) as client:
        if extra := list(client.nthreads())[2:]:
            client.retire_workers(extra)
        while len(client.nthreads()) < 2:
            processes.worker(client)
        yield client
        client.run(in_stage, None, None, on_error="ignore")


@pytest.fixture(scope="package")
def market(market_store):
    return stored_returns(market_store)
