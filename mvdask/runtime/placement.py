"""The options that say where to run, and the arguments that they give a Dask cluster class."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from dask.utils import parse_bytes

from mvdask.errors import InputError

LOOPBACK = "127.0.0.1"
ANY_PORT = f"{LOOPBACK}:0"
_PACKAGES = {
    "dask_jobqueue": "'mvdask[slurm]'",
    "dask_cuda": "'mvdask[cuda13]' (or cuda12: see mvdask doctor)",
}
# The options that apply only to a cluster that mvdask starts.
_STARTING = ("workers", "memory_limit", "host", "dashboard_address", "tls")


@dataclass(frozen=True)
class Placement:
    """Where to run: the command line's flags, or a job file's [cluster] table."""

    scheduler: str | None = None
    # How many to start, or to scale `cluster_class` to. Between [least, most], Dask adapts.
    workers: int | list[int] | None = None
    memory_limit: str | None = None
    dashboard: bool = False
    device: str = "auto"
    # A dotted path, such as "dask_jobqueue.SLURMCluster", and that class's own arguments.
    cluster_class: str | None = None
    cluster_options: Mapping[str, Any] = field(default_factory=dict, repr=False)
    # Where a scheduler that we start listens, and its dashboard ("HOST:PORT"). Loopback if None.
    host: str | None = None
    dashboard_address: str | None = None
    # Encrypt and authenticate a cluster that we start, with keys made for this run.
    tls: bool = False
    # Wait this long for this many workers (by default, for `workers`), then go on with any.
    wait_for_workers: int | None = None
    wait_seconds: float = 600.0

    @property
    def fewest_workers(self) -> int | None:
        return self.workers[0] if isinstance(self.workers, list) else self.workers

    @property
    def most_workers(self) -> int | None:
        return self.workers[-1] if isinstance(self.workers, list) else self.workers

    @property
    def wants_local_cluster(self) -> bool:
        return bool(self.dashboard or any(getattr(self, name) for name in _STARTING))

    def check(self) -> None:
        """Raise if these options could not start a cluster. Nothing is started."""
        if isinstance(ends := self.workers, list):
            is_pair = len(ends) == 2 and all(type(end) is int for end in ends)
            if not (is_pair and 0 <= ends[0] <= ends[1]):
                raise InputError(
                    "the cluster's workers must be a number, or a range such as [2, 8]"
                )
        for name in ("most_workers", "wait_for_workers", "wait_seconds"):
            if getattr(self, name) is not None and not getattr(self, name) > 0:
                raise InputError(f"the cluster's {name.removeprefix('most_')} must be above 0")
        if self.scheduler and (self.workers or self.memory_limit):
            raise InputError(
                "`workers` and `memory_limit` size a local cluster, and `scheduler` joins "
                "another: give one or the other"
            )
        for name in ("cluster_class", *_STARTING) if self.scheduler else ():
            if getattr(self, name):
                raise InputError(
                    f"{name.removeprefix('cluster_')} applies to a cluster that mvdask starts, "
                    "and scheduler joins another: give one or the other"
                )
        if self.cluster_options and not self.cluster_class:
            raise InputError("[cluster.options] are the arguments of a class: name it, as class")
        if self.tls and not find_spec("cryptography"):
            raise InputError("tls needs a package to make its keys: pip install cryptography")
        self.memory_bytes()
        if self.cluster_class:
            class_arguments(self, cluster_class(self.cluster_class))

    def memory_bytes(self) -> int | None:
        try:
            return parse_bytes(self.memory_limit) if self.memory_limit else None
        except ValueError:
            raise InputError(
                f"`memory_limit` {self.memory_limit!r} is not a size: write it as 4GB or 512MiB"
            ) from None


def cluster_class(path: str) -> Callable[..., Any]:
    module, _, name = path.rpartition(".")
    if not all(part.isidentifier() for part in path.split(".")) or not module:
        raise InputError(
            f"cluster class {path!r} is not a dotted path: write it as dask_jobqueue.SLURMCluster"
        )
    try:
        found = getattr(import_module(module), name, None)
    except ImportError as error:
        missing = (error.name or module).partition(".")[0]
        package = _PACKAGES.get(missing, missing.replace("_", "-"))
        raise InputError(
            f"cluster class {path} needs {error.name or module}, which is not installed: check "
            f"the spelling, or pip install {package}"
        ) from None
    if found is None or not (hasattr(found, "scale") or _is_ssh(found)):
        raise InputError(f"{module} has no Dask cluster class {name}: check the spelling")
    return found


def class_arguments(placement: Placement, factory: Callable[..., Any]) -> dict[str, Any]:
    """The user's options, over defaults that keep every listener on loopback."""
    options = deepcopy(dict(placement.cluster_options))
    if _is_ssh(factory):
        _refuse(placement, "workers", "tls")
        scheduler = options.setdefault("scheduler_options", {})
        worker = options.setdefault("worker_options", {})
        _listen(scheduler, placement.host, placement.dashboard_address)
        _listen(worker, None, ANY_PORT, is_remote=_is_remote(scheduler))
        if placement.memory_limit:
            worker.setdefault("memory_limit", placement.memory_limit)
    elif descends_from(factory, "JobQueueCluster"):
        _refuse(placement, "memory_limit")
        _job_queue(placement, factory, options)
    elif descends_from(factory, "LocalCluster"):
        _listen(options, placement.host, placement.dashboard_address)
        options.setdefault("worker_dashboard_address", ANY_PORT)
        given = {"n_workers": placement.fewest_workers, "memory_limit": placement.memory_limit}
        options = {name: value for name, value in given.items() if value is not None} | options
        options.setdefault("protocol", "tls://" if placement.tls else "tcp://")
    else:
        _refuse(placement, "memory_limit", "host", "dashboard_address", "tls")
    if placement.tls:
        options.setdefault("security", True)
    return options


def _job_queue(placement: Placement, factory: Any, options: dict[str, Any]) -> None:
    import dask

    def setting(name: str) -> Any:
        section = options.get("config_name") or options.get("job_cls", factory.job_cls).config_name
        return deepcopy(options.get(name) or dask.config.get(f"jobqueue.{section}.{name}", None))

    scheduler = options["scheduler_options"] = setting("scheduler_options") or {}
    _listen(scheduler, placement.host, placement.dashboard_address, bool(setting("interface")))
    extra = options["worker_extra_args"] = setting("worker_extra_args") or []
    flags = {word.split("=")[0] for argument in extra for word in str(argument).split()}
    if "--dashboard-address" not in flags:
        extra += ["--dashboard-address", ANY_PORT]
    if not (_is_remote(scheduler) or flags & {"--host", "--interface", "--listen-address"}):
        extra += ["--host", LOOPBACK]


def _listen(
    options: dict[str, Any], host: str | None, dashboard: str | None, is_remote: bool = False
) -> None:
    if host or not (is_remote or "interface" in options):
        options.setdefault("host", host or LOOPBACK)
    options.setdefault("dashboard_address", dashboard or ANY_PORT)


def _is_remote(scheduler: dict[str, Any]) -> bool:
    return scheduler.get("host") != LOOPBACK


def _refuse(placement: Placement, *fields: str) -> None:
    """Raise if any of these options is set, since the cluster class cannot honour it."""
    for name in fields:
        if getattr(placement, name):
            raise InputError(
                f"{name} does not apply to {placement.cluster_class}: set the class's own option "
                "for it under [cluster.options]"
            )


def _is_ssh(factory: object) -> bool:
    return getattr(factory, "__module__", "") == "distributed.deploy.ssh" and callable(factory)


def descends_from(factory: object, base: str) -> bool:
    return any(parent.__name__ == base for parent in getattr(factory, "__mro__", ()))
