import shlex

import pytest

from mvdask.jobs.job import load_job
from mvdask.runtime.placement import class_arguments, cluster_class
from tests.needs import ROOT

pytestmark = pytest.mark.cuda_packages


def test_dask_cuda_accepts_the_command_of_a_slurm_job(tmp_path, monkeypatch):
    from dask_cuda.cli import worker

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CLUSTER_INTERFACE", "lo")
    placement = load_job(ROOT / "cluster/slurm/gpu.toml").placement
    factory = cluster_class(placement.cluster_class)
    options = class_arguments(placement, factory) | {"shared_temp_directory": str(tmp_path)}
    with factory(**options) as cluster:
        script = cluster.job_script()
        words = shlex.split(script.strip().splitlines()[-1])
        given = worker.make_context("worker", words[3:]).params
    assert "#SBATCH --gres=gpu:1" in script
    assert words[1:3] == ["-m", "dask_cuda.cli"]
    assert not given["preload_argv"]  # Where it puts what it does not know.
    assert (given["nthreads"], given["interface"]) == (4, "lo")
    assert given["scheduler"].startswith("tls://127.0.0.1:")
    assert given["tls_key"].startswith(str(tmp_path))
