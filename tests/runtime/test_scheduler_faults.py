import os
import signal
import threading
from functools import partial

import pytest
from distributed import Client

import mvdask
from mvdask.runtime import faults, progress
from tests.runtime.processes import assert_least_variance, hold_until, in_stage


@pytest.mark.parametrize("fate", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "frozen"])
def test_a_lost_scheduler_ends_the_command(cli, processes, market_store, monkeypatch, fate):
    address, scheduler = processes.scheduler()
    with Client(address) as client:
        processes.worker(client)
        client.run(in_stage, "gram", partial(os.kill, scheduler.pid, fate))
    monkeypatch.setattr(faults, "SECONDS_BETWEEN_LOOKS", 0.05)
    if fate == signal.SIGSTOP:
        monkeypatch.setattr(faults, "PATIENCE_SECONDS", 1.5)
    outcome = cli("optimize", market_store, "--scheduler", address, "--quiet")
    assert outcome.status == 1
    assert outcome.err.startswith("error: the Dask scheduler was lost")
    assert outcome.err.count("\n") == 1


def test_a_scheduler_that_refuses_the_page_still_runs_the_job(processes, market_store, market):
    with Client(processes.scheduler(blocked_handlers=["run_function"])[0]) as client:
        processes.worker(client)
        assert_least_variance(mvdask.optimize(market_store).weights, market)


def test_cancelled_tasks_end_the_run_in_one_line(pair, market_store, tmp_path):
    def cancel(dask_scheduler, client):
        keys = [task.key for task in dask_scheduler.clients[client].wants_what]
        dask_scheduler.stimulus_cancel(keys, client, force=True, reason="by hand", msg=None)

    cancelling = threading.Thread(target=partial(pair.run_on_scheduler, cancel, client=pair.id))

    def at_first_read(event):
        if event["kind"] == "read" and cancelling.ident is None:
            cancelling.start()

    pair.run(in_stage, "sketch", partial(hold_until, tmp_path / "go"))
    with (
        progress.listening(at_first_read),
        pytest.raises(mvdask.MvdaskError, match="were cancelled on the cluster"),
    ):
        mvdask.optimize(market_store)
    (tmp_path / "go").touch()
    cancelling.join()
