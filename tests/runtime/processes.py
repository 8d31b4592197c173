"""Real scheduler and worker processes that start in an instant, for tests that kill them."""

import asyncio
import multiprocessing
import os
import signal
import time

import numpy as np
import psutil
import xarray as xr

# Imported once, by the process that the others are forked from.
PRELOADED = ["distributed", "tests.runtime.warm", __name__]


def until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (outcome := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return outcome


class Processes:
    def __init__(self, scratch):
        self._context = multiprocessing.get_context("forkserver")
        self._context.set_forkserver_preload(PRELOADED)
        self._scratch = str(scratch)
        self.started = []

    def scheduler(self, **options):
        """Its address and its process."""
        here, there = self._context.Pipe()
        process = self._start(_scheduler, there, options)
        assert here.poll(120)
        return here.recv(), process

    def worker(self, client, folder=None, threads=1, waits=True):
        """The address of a new worker, once it has joined. `folder` is its working directory."""
        here, there = self._context.Pipe()
        self._start(_worker, there, client.scheduler.address, self._scratch, folder, threads)
        assert here.poll(120)
        address = here.recv()
        until(lambda: not waits or address in client.nthreads())
        return address

    def close(self):
        for process in self.started:
            process.kill()
            process.join()

    def _start(self, target, *arguments):
        process = self._context.Process(target=target, args=arguments, daemon=True)
        process.start()
        self.started.append(process)
        return process


def _serve(make, pipe):
    async def main():
        async with make() as server:
            pipe.send(server.address)
            await server.finished()

    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    asyncio.run(main())


def _scheduler(pipe, options):
    from distributed import Scheduler

    _serve(lambda: Scheduler(host="127.0.0.1", dashboard_address="127.0.0.1:0", **options), pipe)


def _worker(pipe, scheduler, scratch, folder, threads):
    from distributed import Worker
    from threadpoolctl import threadpool_limits

    threadpool_limits(1)
    if folder:
        os.chdir(folder)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": "2GB"}
    _serve(lambda: Worker(scheduler, nthreads=threads, local_directory=scratch, **options), pipe)


def in_stage(stage, action):
    """Run on a worker: from now on, call `action()` whenever a task of `stage` reports progress."""
    from dask.utils import key_split
    from distributed.worker import thread_state

    from mvdask.risk import screening
    from mvdask.runtime.progress import Meter

    def hook(name):
        real = getattr(Meter, name)
        real = getattr(real, "real", real)

        def method(self, value):
            real(self, value)
            if key_split(thread_state.key) == stage:
                action()

        method.real, method.__name__ = real, name
        setattr(Meter, name, method)

    hook("read")
    hook("gap")
    if stage == "screen":
        # Its task is too short to report progress.
        find = getattr(screening.leading_loadings, "real", screening.leading_loadings)
        screening.leading_loadings = lambda *given: action() or find(*given)
        screening.leading_loadings.real = find


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def die_once(marker):
    """Only the first process to get here dies."""
    try:
        open(marker, "x").close()
    except FileExistsError:
        return
    die()


def hold_until(marker):
    until(lambda: os.path.exists(marker))


def listening_hosts(processes):
    return {
        connection.laddr.ip
        for process in processes
        for connection in process.net_connections("inet")
        if connection.status == psutil.CONN_LISTEN
    }


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def stored_returns(store):
    return xr.open_zarr(store)["returns"].to_pandas()


def assert_least_variance(weights, returns):
    """The optimality condition on the simplex, in NumPy: no asset has a lower marginal risk."""
    x = np.array([weights.get(asset, 0.0) for asset in returns.columns])
    centred = returns.to_numpy(float) - returns.to_numpy(float).mean(axis=0)
    marginal = centred.T @ (centred @ x)
    assert x.min() >= 0
    assert abs(x.sum() - 1) < 1e-12
    assert 2 * (1 - marginal.min() / (marginal @ x)) <= 1e-8
