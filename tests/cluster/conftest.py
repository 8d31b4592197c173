import os
import shutil
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pandas as pd
import psutil
import pytest

from tests.needs import ROOT, require
from tests.runtime.processes import assert_least_variance, stored_returns

CLUSTER = ROOT / "cluster"


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def family(processes):
    members = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            members += [process, *process.children(recursive=True)]
    return members


def kill_families(processes):
    """Any of them may end by itself meanwhile."""
    for member in family(processes):
        with suppress(psutil.NoSuchProcess):
            member.kill()


class Daemons:
    """Commands started for a test, each with a log. They and their children end with it."""

    def __init__(self, folder):
        self.folder = folder
        self._started = []

    def start(self, name, *command, **variables):
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        with open(self.folder / f"{name}.log", "w") as log:
            process = psutil.Popen(
                [str(word) for word in command],
                env={**os.environ, "PATH": path, **variables},
                cwd=self.folder,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        self._started.append(process)
        return process

    def log(self, name):
        return (self.folder / f"{name}.log").read_text()

    def family(self):
        return family(self._started)

    def close(self):
        kill_families(self._started)
        for process in self._started:
            process.wait()


@pytest.fixture
def daemons(tmp_path):
    started = Daemons(tmp_path)
    yield started
    started.close()


@pytest.fixture(scope="package")
def keys(tmp_path_factory):
    """The folder that make-keys.sh makes."""
    require(shutil.which("openssl"), "needs openssl")
    folder = tmp_path_factory.mktemp("tls") / "our keys"
    subprocess.run([CLUSTER / "hosts/make-keys.sh", folder], check=True, capture_output=True)
    return folder


def tls_config(keys):
    """What sourcing tls.env tells Dask."""
    import dask

    listed = subprocess.check_output(["bash", "-c", '. "$0/tls.env"; env -0', keys], text=True)
    variables = dict(entry.split("=", 1) for entry in listed.split("\0") if entry)
    found = dask.config.collect_env(variables)["distributed"]["comm"]
    return dask.config.set({"distributed.comm": dask.config.merge(_comm(), found)})


def _comm():
    import dask

    return dask.config.get("distributed.comm")


def copy_job(name, folder, *changes):
    text = (CLUSTER / name).read_text()
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    path = folder / Path(name).name
    path.write_text(text)
    return path


# The files' cap binds, and the oracle is for the plain simplex.
UNCAPPED = ("max_weight = 0.05", "")


def assert_job_solved(outcome, folder):
    assert outcome.status == 0, outcome.err
    [path] = folder.glob("out/*/weights.csv")
    weights = pd.read_csv(path, index_col=0)["weight"]
    assert_least_variance(weights, stored_returns(folder / "data/panel.zarr"))
