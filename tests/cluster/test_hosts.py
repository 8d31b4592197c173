"""A scheduler and workers started from the command line, and the dashboard page on them."""

import asyncio
import json
import os
import re
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial

import psutil
import pytest
from distributed import Client

import mvdask
from mvdask.runtime import progress
from mvdask.runtime.runner import Runner, current_client
from tests.browser import browser_page
from tests.cluster.conftest import (
    CLUSTER,
    UNCAPPED,
    Daemons,
    assert_job_solved,
    copy_job,
    free_port,
    kill_families,
    tls_config,
)
from tests.runtime.processes import hold_until, in_stage, is_alive, listening_hosts, until

WORKER_OPTIONS = ("--nthreads", 1, "--memory-limit", "2GB", "--no-nanny")


def shadow(folder, source):
    """Variables under which `import mvdask` runs this source."""
    (folder / "mvdask").mkdir(parents=True)
    (folder / "mvdask/__init__.py").write_text(source)
    return {"PYTHONPATH": str(folder)}


@pytest.fixture(scope="module")
def hosts(keys, tmp_path_factory):
    """A scheduler that lacks mvdask, and two workers."""
    daemons = Daemons(tmp_path_factory.mktemp("hosts"))
    port, daemons.page = free_port(), f"127.0.0.1:{free_port()}"
    daemons.address = f"tls://127.0.0.1:{port}"
    options = ("--port", port, "--dashboard-address", daemons.page)
    lacking = shadow(daemons.folder / "bare", "raise ModuleNotFoundError('mvdask')")
    daemons.start(
        "scheduler", CLUSTER / "hosts/scheduler.sh", keys, "127.0.0.1", *options, **lacking
    )
    for name in ("first", "second"):
        daemons.start(
            name, CLUSTER / "hosts/worker.sh", keys, "127.0.0.1", daemons.address, *WORKER_OPTIONS
        )
    yield daemons
    daemons.close()


@pytest.fixture
def joined(hosts, keys):
    with tls_config(keys), Client(hosts.address, timeout=120) as client:
        client.wait_for_workers(2, timeout=120)
        yield client


def test_the_job_file_runs_there(hosts, joined, cli, tmp_path, monkeypatch):
    monkeypatch.setenv("DASK_SCHEDULER", hosts.address)
    assert_job_solved(cli("run", copy_job("hosts/joined.toml", tmp_path, UNCAPPED)), tmp_path)
    assert listening_hosts(hosts.family()) == {"127.0.0.1"}
    names = joined.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.task_prefixes))
    spans = joined.run_on_scheduler(
        lambda dask_scheduler: list(dask_scheduler.extensions["spans"].spans_search_by_tag)
    )
    assert {"sketch", "gram", "solve", "certify"} <= set(names) & set(spans)


def test_a_client_without_the_keys_is_told_so(hosts, cli, market_store):
    outcome = cli("optimize", market_store, "--scheduler", hosts.address)
    assert outcome.status == 1
    assert outcome.err.endswith("check the address, and the TLS files in Dask's configuration\n")
    assert current_client() is None


def test_a_tasks_error_leaves_no_traceback_on_the_worker(hosts, joined, market_store, tmp_path):
    store = shutil.copytree(market_store, tmp_path / "panel.zarr")
    (store / "returns/c/1/0").unlink()
    with pytest.raises(mvdask.InputError, match=r"chunk returns/c/1/0 of .* is missing"):
        mvdask.optimize(store)
    assert "Compute Failed" not in hosts.log("first") + hosts.log("second")
    with pytest.raises(ZeroDivisionError):
        joined.submit(divmod, 1, 0).result()
    assert "Compute Failed" in hosts.log("first") + hosts.log("second")


def test_the_page_follows_a_run(hosts, joined, market_store, tmp_path):
    from playwright.sync_api import expect

    store = tmp_path / "<b>bold & <i>co.zarr"
    store.symlink_to(market_store)
    title = '<img src=x onerror="document.title=1"> & co'

    def run():
        with progress.titled(title):
            return mvdask.optimize(store)

    expect.set_options(timeout=60_000)
    joined.run(in_stage, "certify", partial(hold_until, tmp_path / "go"))
    with ThreadPoolExecutor() as pool, browser_page() as page:
        running = pool.submit(run)
        try:
            until(lambda: page.goto(f"http://{hosts.page}/mvdask").ok)
            job = page.locator("section").first
            expect(job.locator("h2")).to_have_text(title)
            expect(job.locator(".stage")).to_have_text("certify")
            expect(job.locator(".status")).to_have_text("running")
            expect(job.locator(".panel")).to_have_text(str(store))
            assert job.locator("img, b, i").count() == 0
            # 1,500 assets × 2,500 periods of 4 bytes.
            rows = job.locator("tbody tr")
            expect(rows.first).to_have_text(re.compile(r"^sketch15\.0 MB[\d.]+ [kMG]B/s[\d.]+ s$"))
            expect(rows.last).to_contain_text("MB of 15.0 MB")
        finally:
            (tmp_path / "go").touch()
        best = running.result()
        expect(job.locator(".status")).to_have_text("done")
        assert float(job.locator(".gap").inner_text()) == pytest.approx(best.gap, rel=0.05, abs=0)
        heights = [float(dot.get_attribute("cy")) for dot in job.locator("circle").all()]
        assert heights[0] < heights[-1]
        menu = page.request.get(f"http://{hosts.page}/status").text()
        assert menu.count('href="mvdask"') == 1


def test_the_page_tells_of_a_client_that_vanished(hosts, joined):
    from urllib.request import ProxyHandler, build_opener

    def newest():
        with build_opener(ProxyHandler({})).open(f"http://{hosts.page}/mvdask.json") as reply:
            return json.load(reply)["runs"][0]["status"]

    with Client(hosts.address):
        Runner().__enter__()
        assert newest() == "running"
    until(lambda: newest() == "client lost")


@pytest.mark.parametrize(
    ("source", "fault"),
    [
        ("raise ModuleNotFoundError('mvdask')", "lacks mvdask"),
        ("__version__ = '0.0.1'", "has mvdask 0.0.1"),
    ],
)
def test_a_strange_worker_is_reported_first(
    hosts, keys, joined, daemons, market_store, source, fault
):
    known = set(joined.nthreads())
    command = (CLUSTER / "hosts/worker.sh", keys, "127.0.0.1", hosts.address, *WORKER_OPTIONS)
    worker = daemons.start("stranger", *command, **shadow(daemons.folder / "path", source))
    [address] = until(lambda: set(joined.nthreads()) - known)
    with pytest.raises(mvdask.InputError, match=f"^worker {address} {fault}: install mvdask"):
        mvdask.optimize(market_store)
    worker.kill()
    until(lambda: set(joined.nthreads()) == known)


@contextmanager
def ssh_server(folder):
    """An SSH server on loopback that runs commands for one new key. Yields how to reach it."""
    import asyncssh

    key, host_key = (asyncssh.generate_private_key("ssh-ed25519") for _ in range(2))
    key.write_private_key(folder / "key")
    started = []

    async def run(session):
        pipe = asyncio.subprocess.PIPE
        process = await asyncio.create_subprocess_shell(session.command, stdout=pipe, stderr=pipe)
        with suppress(psutil.NoSuchProcess):
            started.append(psutil.Process(process.pid))
        while line := await process.stderr.readline():
            if not session.is_closing():
                session.stderr.write(line.decode())
        session.exit(await process.wait())

    async def listen():
        allowed = asyncssh.import_authorized_keys(key.export_public_key().decode())
        return await asyncssh.listen(
            "127.0.0.1",
            port=0,
            server_host_keys=[host_key],
            authorized_client_keys=allowed,
            process_factory=run,
        )

    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, daemon=True).start()
    server = asyncio.run_coroutine_threadsafe(listen(), loop).result()
    known = folder / "known_hosts"
    known.write_text(f"[127.0.0.1]:{server.get_port()} {host_key.export_public_key().decode()}")
    try:
        yield (
            f'connect_options = {{ port = {server.get_port()}, client_keys = ["{folder}/key"], '
            f'known_hosts = "{known}", agent_path = "", config = [] }}'
        )
    finally:
        kill_families(started)
        loop.call_soon_threadsafe(server.close)


@pytest.mark.filterwarnings("ignore:DSA is deprecated")
def test_the_job_file_runs_over_ssh(keys, cli, tmp_path, monkeypatch):
    monkeypatch.setenv("SCHEDULER_HOST", "127.0.0.1")
    monkeypatch.setenv("WORKER_HOST", "127.0.0.1")
    seen = {}

    def look(event):
        if not seen:
            client = Runner().client
            pids = [client.run_on_scheduler(os.getpid), *client.run(os.getpid).values()]
            seen["processes"] = [psutil.Process(pid) for pid in pids]
            seen["hosts"] = listening_hosts(seen["processes"])
            seen["address"] = client.scheduler.address

    with tls_config(keys), ssh_server(tmp_path) as connecting, progress.listening(look):
        table = ("[cluster.options]", f"[cluster.options]\n{connecting}")
        outcome = cli("run", copy_job("hosts/ssh.toml", tmp_path, table, UNCAPPED), "--quiet")
        assert_job_solved(outcome, tmp_path)
        until(lambda: not any(map(is_alive, seen["processes"])))
    assert seen["address"].startswith("tls://")
    assert seen["hosts"] == {"127.0.0.1"}
