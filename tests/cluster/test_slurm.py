import os
import shutil
import socket
import subprocess
from functools import partial

import psutil
import pytest

from mvdask.runtime import progress
from mvdask.runtime.runner import Runner
from tests.cluster.conftest import UNCAPPED, Daemons, assert_job_solved, copy_job, free_port
from tests.needs import ROOT, require
from tests.runtime.processes import in_stage, is_alive, listening_hosts, until

pytestmark = pytest.mark.slurm

CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
NodeName={host} NodeAddr=127.0.0.1 CPUs=16 RealMemory=64000
PartitionName=main Nodes=ALL Default=YES State=UP
"""


def output(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout.strip()


@pytest.fixture(scope="module")
def slurm(tmp_path_factory):
    """One node on loopback, which claims room for two of cpu.toml's jobs."""
    require(all(map(shutil.which, ("munged", "slurmctld", "slurmd", "sbatch"))), "needs SLURM")
    require(os.geteuid() == 0, "needs root, to start SLURM")
    folder = tmp_path_factory.mktemp("slurm")
    host, ports = socket.gethostname().partition(".")[0], [free_port(), free_port()]
    (folder / "slurm.conf").write_text(CONFIGURATION.format(host=host, ports=ports, folder=folder))
    (folder / "munge.key").write_bytes(os.urandom(128))
    (folder / "munge.key").chmod(0o600)
    daemons = Daemons(folder)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
        try:
            munge = ["munged", "--foreground", "--force", f"--socket={folder}/munge.socket"]
            daemons.start("munged", *munge, *files)
            until((folder / "munge.socket").exists)
            daemons.start("slurmctld", "slurmctld", "-D")
            until(lambda: "Running as primary" in daemons.log("slurmctld"))
            daemons.start("slurmd", "slurmd", "-D")
            until(lambda: output("sinfo", "-h", "-o", "%T") == "idle")
            assert listening_hosts(daemons.family()) == {"127.0.0.1"}
            yield
            output("scancel", "--partition=main")
            until(lambda: not output("squeue", "-h"))
        finally:
            daemons.close()


@pytest.fixture
def desk(slurm, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CLUSTER_INTERFACE", "lo")
    return lambda *changes: copy_job(
        "slurm/cpu.toml", tmp_path, ('"~"', f'"{tmp_path}"'), ("= 3600", "= 200"), *changes
    )


def test_the_job_file_runs_on_slurm_over_tls(desk, cli, tmp_path):
    seen = {}

    def look(event):
        if not seen:
            client = Runner().client
            pids = client.run(os.getpid)
            seen["jobs"] = set(client.run(os.getenv, "SLURM_JOB_ID").values())
            seen["protocols"] = {address[:6] for address in [client.scheduler.address, *pids]}
            workers = [psutil.Process(pid) for pid in pids.values()]
            seen["processes"] = workers + [worker.parent() for worker in workers]
            seen["hosts"] = listening_hosts([psutil.Process(), *seen["processes"]])

    with progress.listening(look):
        outcome = cli("run", desk(("workers = 4", "workers = 2"), UNCAPPED), "--quiet")
    assert_job_solved(outcome, tmp_path)
    assert len(seen["jobs"] - {None}) == 2
    assert (seen["protocols"], seen["hosts"]) == ({"tls://"}, {"127.0.0.1"})
    until(lambda: not output("squeue", "-h") and not any(map(is_alive, seen["processes"])))
    assert not list(tmp_path.glob(".dask-jobqueue*"))


def test_jobs_that_are_all_cancelled_during_a_pass_are_replaced(desk, cli, tmp_path, monkeypatch):
    monkeypatch.setattr("mvdask.runtime.scaling.LOST_SECONDS", 2.0)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))  # The workers import this test's hook.
    stages, jobs = [], set()

    def cancel_all(event):
        if event["kind"] == "begin" and event["stage"] in ("sketch", "certify"):
            running = set(output("squeue", "-h", "-t", "running", "-o", "%i").split())
            if event["stage"] not in stages:
                stages.append(event["stage"])
                jobs.update(running)
                Runner().client.run(
                    in_stage,
                    event["stage"],
                    partial(output, "scancel", "-f", "-s", "KILL", *running),
                )

    with progress.listening(cancel_all):
        outcome = cli("run", desk(("workers = 4", "workers = 1"), UNCAPPED), "--quiet")
    assert_job_solved(outcome, tmp_path)
    assert stages == ["sketch", "certify"] and len(jobs) == 2


def test_a_refused_submission_is_reported_at_once(desk, cli):
    outcome = cli("run", desk(("cores = 8", 'cores = 8\nqueue = "typo"')), "--quiet")
    assert outcome.status == 1
    assert "invalid partition" in outcome.err.lower()
    assert outcome.err.count("\n") == 1
