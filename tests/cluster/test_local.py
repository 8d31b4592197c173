"""The cluster that a command starts on this machine."""

import os
import signal
import sys

import pandas as pd
import psutil
import pytest

from mvdask.errors import InputError, MvdaskError
from mvdask.runtime.cluster import connect
from mvdask.runtime.placement import Placement, class_arguments, cluster_class
from mvdask.runtime.runner import Runner
from tests.runtime.processes import (
    assert_least_variance,
    is_alive,
    listening_hosts,
    stored_returns,
    until,
)

SLURM = {"cluster_class": "dask_jobqueue.SLURMCluster"}


@pytest.mark.parametrize(
    ("send", "number"),
    [(os.killpg, signal.SIGINT), (os.kill, signal.SIGTERM)],
    ids=["Ctrl-C", "SIGTERM"],
)
def test_stopping_a_command_leaves_no_process(daemons, tmp_path, send, number):
    shape = ("--assets", 500, "--periods", 2_800_000, "--out", "panel.zarr")
    # A test run in the background inherits an ignored SIGINT, which a terminal's command does not.
    program = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
        "from mvdask.cli import main; main()"
    )
    command = daemons.start("synth", sys.executable, "-c", program, "synth", *shape, "--workers", 1)
    until(lambda: any(tmp_path.glob("panel.zarr/returns/c/*/0")) or command.poll() is not None)
    family = daemons.family()
    assert len(family) > 1
    assert listening_hosts(family) == {"127.0.0.1"}
    send(command.pid, number)
    assert command.wait(120) == 1
    until(lambda: not any(map(is_alive, family)), seconds=10)
    assert daemons.log("synth").endswith("error: interrupted\n")
    assert "Traceback" not in daemons.log("synth")


def test_a_class_is_scaled_and_speaks_tls():
    options = {"processes": False, "threads_per_worker": 1}
    placement = Placement(
        cluster_class="distributed.LocalCluster", cluster_options=options, workers=3, tls=True
    )
    with connect(placement):
        addresses = [worker.address for worker in Runner().workers]
        assert listening_hosts([psutil.Process()]) == {"127.0.0.1"}
    assert [address.rpartition(":")[0] for address in addresses] == ["tls://127.0.0.1"] * 3


@pytest.mark.parametrize("workers", ["[0, 2]", "[3, 2]", "[1]", "[0, 0]", "[1, 2.5]"])
def test_a_job_takes_a_range_of_workers(workers, cli, tmp_path):
    (job := tmp_path / "job.toml").write_text(
        f"""store = "panel.zarr"
        synth = {{ assets = 5, periods = 96 }}
        optimize = {{ out = "weights.csv" }}
        [cluster]
        class = "distributed.LocalCluster"
        workers = {workers}
        options = {{ processes = false, threads_per_worker = 1 }}"""
    )
    outcome = cli("run", job, "--quiet")
    if workers != "[0, 2]":
        assert outcome.status == 2 and "workers must be" in outcome.err
        return
    assert outcome.status == 0, outcome.err
    weights = pd.read_csv(tmp_path / "weights.csv", index_col=0)["weight"]
    assert_least_variance(weights, stored_returns(tmp_path / "panel.zarr"))


def test_waiting_for_workers_ends():
    options = {"processes": False, "n_workers": 0}
    local = {"cluster_class": "distributed.LocalCluster", "wait_seconds": 0.1}
    with (
        pytest.raises(MvdaskError, match=r"no worker joined in 0\.1 s"),
        connect(Placement(**local, cluster_options=options)),
    ):
        pass
    short = Placement(**local, cluster_options=options | {"n_workers": 1}, wait_for_workers=2)
    with pytest.warns(match="only 1 of 2 workers"), connect(short):
        assert len(Runner().workers) == 1


@pytest.mark.parametrize(
    ("given", "host", "flags"),
    [
        ({}, "127.0.0.1", ["--dashboard-address", "127.0.0.1:0", "--host", "127.0.0.1"]),
        ({"host": "login1"}, "login1", ["--dashboard-address", "127.0.0.1:0"]),
        ({"cluster_options": {"interface": "ib0"}}, None, ["--dashboard-address", "127.0.0.1:0"]),
    ],
)
def test_a_job_queue_stays_on_loopback_unless_told(given, host, flags):
    options = class_arguments(Placement(**SLURM, **given), cluster_class(SLURM["cluster_class"]))
    assert options["scheduler_options"].get("host") == host
    assert options["scheduler_options"]["dashboard_address"] == "127.0.0.1:0"
    assert options["worker_extra_args"] == flags


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"cluster_class": "SLURMCluster"}, "not a dotted path"),
        ({"cluster_class": "dask_jobqueue.SlurmCluster"}, "has no Dask cluster class"),
        ({"cluster_class": "dask_nowhere.Cluster"}, "dask_nowhere, which is not installed"),
        ({**SLURM, "scheduler": "tcp://127.0.0.1:1"}, "give one or the other"),
        ({**SLURM, "memory_limit": "4GB"}, "memory_limit does not apply"),
        ({"cluster_options": {"cores": 2}}, "name it, as class"),
        ({"memory_limit": "plenty"}, "is not a size"),
        ({"workers": 0}, "must be above 0"),
    ],
)
def test_a_placement_that_cannot_start_is_refused(fields, message):
    with pytest.raises(InputError, match=message):
        Placement(**fields).check()


def test_a_misspelt_option_is_named_without_the_others_values():
    options = {"cores": 1, "memory": "1GB", "qeue": "x", "job_script_prologue": ["export K=hush"]}
    with pytest.raises(InputError) as refusal, connect(Placement(**SLURM, cluster_options=options)):
        pass
    assert "qeue" in str(refusal.value)
    assert "hush" not in str(refusal.value)
