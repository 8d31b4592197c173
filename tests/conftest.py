import gc
import json
from typing import NamedTuple

import pytest

import mvdask
from mvdask.cli import main

# Deployments, killed processes and whole real panels.
SLOW = ("cluster/", "runtime/", "ingestion/test_safety", "portfolio/test_real_panels")
SLOW += ("jobs/test_pipelines", "pipelines/test_reproduce_paper", "pipelines/test_tutorial")
# Long searches, and whole processes.
SLOW += ("methods/test_cardinality", "cli/test_commands.py::test_the_demo")
# Many random mandates, each against its oracle.
SLOW += ("mandate/test_dated", "mandate/test_books", "solver/test_extreme", "methods/test_routes")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.removeprefix("tests/").startswith(SLOW):
            item.add_marker("slow")


def pytest_collection_finish():
    # The libraries' millions of objects need not be looked at in each garbage collection.
    gc.freeze()


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def cli(capsys):
    """Runs the command line in this process."""

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Outcome(stop.value.code or 0, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def market_store(tmp_path_factory):
    """Wide enough to be screened, in three chunks. Tests must not change it."""
    store = tmp_path_factory.mktemp("market") / "panel.zarr"
    mvdask.synth(store, assets=1500, periods=2500, seed=1)
    return store


@pytest.fixture(scope="session")
def _two_processes():
    from distributed import LocalCluster

    loopback = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(
        n_workers=2, threads_per_worker=1, memory_limit="2GB", host="127.0.0.1", **loopback
    ) as cluster:
        yield cluster


@pytest.fixture
def client(_two_processes):
    """The current client, on two worker processes that tests share and must not harm."""
    from distributed import Client

    with Client(_two_processes) as client:
        yield client
