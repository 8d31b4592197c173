"""What the benchmarks share: simulated stores, timing, reads, small clusters and peak memory."""

from __future__ import annotations

import argparse
import compileall
import contextlib
import statistics
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING
from unittest import mock

import psutil

if TYPE_CHECKING:
    from distributed import Client

PAPER_ASSETS, PAPER_PERIODS = 5440, 48_374
REAL_PANELS = Path(__file__).resolve().parents[2] / "shared" / "data" / "panels"


def arguments(description: str | None) -> argparse.ArgumentParser:
    # The simulated problems choose by sample means, and every run would be warned of it.
    warnings.filterwarnings("ignore", "the (return|risk) in sample")
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    scratch = Path(tempfile.gettempdir()) / "mvdask-benchmarks"
    parser.add_argument("--scratch", type=Path, default=scratch, help="stores are kept here")
    parser.add_argument("--scale", type=float, default=1.0, help="shrink the simulated panels")
    parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu")
    return parser


def simulated(scratch: Path, assets: int, periods: int, scale: float = 1.0) -> Path:
    """A simulated store, written on first use."""
    import mvdask

    assets, periods = max(int(assets * scale), min(assets, 20)), max(int(periods * scale), 500)
    store = scratch / f"{assets}x{periods}.zarr"
    if not (store / "zarr.json").exists():
        mvdask.synth(store, assets=assets, periods=periods)
    return store


def compile_bytecode() -> None:
    """As pip has done for the peers. An editable install has none until Python may write it."""
    import mvdask

    compileall.compile_dir(Path(mvdask.__file__).parent, quiet=1)


def bare_read(store: str | Path) -> None:
    """Every chunk through Zarr, on two threads, with nothing kept or computed."""
    import zarr

    returns = zarr.open_group(store, mode="r")["returns"]

    def read_chunk(start: int) -> None:
        returns[start : start + returns.chunks[0]]

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(read_chunk, range(0, returns.shape[0], returns.chunks[0])))


def peak_memory() -> int:
    """The most that this process has held. Off Linux, what it holds now."""
    status = Path("/proc/self/status")
    if not status.exists():
        return psutil.Process().memory_info().rss
    # Not getrusage, whose peak is inherited from the parent.
    return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def medians(works: dict[str, Callable[[], object]], repeats: int) -> dict[str, float]:
    """Each is run once to warm it. They take turns, so that drift hits all alike."""
    rounds = [{name: seconds(work) for name, work in works.items()} for _ in range(repeats + 1)]
    return {name: statistics.median(times[name] for times in rounds[1:]) for name in works}


@contextlib.contextmanager
def reads_of_returns() -> Iterator[list[int]]:
    """The length of every read of a chunk file, taken below all of mvdask's readers."""
    from mvdask.panel.location import Location
    from mvdask.panel.mapped import MappedChunks

    lengths: list[int] = []

    def counted(name: str) -> object:
        read = getattr(Location, name)

        def counting(self: Location, key: str, *rest: object) -> object:
            data = read(self, key, *rest)
            if key.startswith("returns/"):
                lengths.append(len(data))
            return data

        return mock.patch.object(Location, name, counting)

    def mapped(self: MappedChunks, *place: int) -> memoryview | None:
        if (data := real(self, *place)) is not None:
            lengths.append(len(data))
        return data

    real = MappedChunks._mapped
    with counted("read"), counted("read_into"), mock.patch.object(MappedChunks, "_mapped", mapped):
        yield lengths


@dataclass(frozen=True)
class Finished:
    # None if it was stopped at the time limit.
    status: int | None
    out: str
    err: str
    seconds: float
    # The most resident memory of all its processes together, and how many there ever were.
    peak_bytes: int
    processes: int


def watch(command: Sequence[object], limit: float = 3600) -> Finished:
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
        started = time.perf_counter()
        process = psutil.Popen([str(word) for word in command], stdout=out, stderr=err)
        peak, seen, status = 0, set(), None
        while status is None and time.perf_counter() - started < limit:
            with contextlib.suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                seen |= {member.pid for member in family}
                peak = max(peak, sum(member.memory_info().rss for member in family))
            with contextlib.suppress(psutil.TimeoutExpired, subprocess.TimeoutExpired):
                status = int(process.wait(0.05))
        elapsed = time.perf_counter() - started
        if status is None:
            process.kill()
            process.wait()
        out.seek(0)
        err.seek(0)
        return Finished(status, out.read(), err.read(), elapsed, peak, len(seen))


@contextlib.contextmanager
def single_thread_workers(count: int, memory_limit: str | None = None) -> Iterator[Client]:
    """A cluster on loopback. Its client is current only inside `as_current()`."""
    from distributed import Client

    from mvdask.runtime.cluster import start_on_cpus
    from mvdask.runtime.placement import Placement

    with (
        start_on_cpus(count, 1, Placement(memory_limit=memory_limit)) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def peak_worker_memory(client: Client) -> int:
    """The most that any one worker has held."""
    return max(client.run(peak_memory).values())


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print("\n| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        print("| " + " | ".join(str(cell) for cell in row) + " |", flush=True)
