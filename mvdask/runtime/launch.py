"""Starts a cluster of any Dask cluster class, named by its dotted path."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from copy import deepcopy
from importlib import import_module
from typing import TYPE_CHECKING, Any

from mvdask.errors import InputError, MvdaskError

if TYPE_CHECKING:
    from mvdask.runtime.cluster import Placement

LOOPBACK = "127.0.0.1"
ANY_PORT = f"{LOOPBACK}:0"
_PACKAGES = {"dask_jobqueue": "'mvdask[slurm]'", "dask_cuda": "'mvdask[cuda13]' (or cuda12)"}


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
    elif _descends(factory, "JobQueueCluster"):
        _refuse(placement, "memory_limit")
        _job_queue(placement, factory, options)
    elif _descends(factory, "LocalCluster"):
        _listen(options, placement.host, placement.dashboard_address)
        options.setdefault("worker_dashboard_address", ANY_PORT)
        given = {"n_workers": placement.workers, "memory_limit": placement.memory_limit}
        options = {name: value for name, value in given.items() if value} | options
        options.setdefault("protocol", "tls://" if placement.tls else "tcp://")
    else:
        _refuse(placement, "memory_limit", "host", "dashboard_address", "tls")
    if placement.tls:
        options.setdefault("security", True)
    return options


def launch(placement: Placement, stack: ExitStack) -> Any:
    """The running cluster, asked for its workers. `stack` will close it."""
    assert placement.cluster_class
    factory = cluster_class(placement.cluster_class)
    options = class_arguments(placement, factory)
    try:
        cluster = factory(**options)
        # dask-jobqueue removes the workers' TLS files only when it is garbage collected.
        for name in ("_job_key", "_job_cert", "_job_ca_file"):
            if file := getattr(cluster, name, None):
                stack.callback(file.close)
        stack.enter_context(cluster)
        if placement.workers and "n_workers" not in options:
            _scale(cluster, placement.workers)
    except Exception as error:
        kind = InputError if isinstance(error, TypeError | ValueError) else MvdaskError
        raise kind(
            f"{placement.cluster_class} did not start ({_cause(error)}): check its options"
        ) from None
    return cluster


def _scale(cluster: Any, workers: int) -> None:
    if not _descends(type(cluster), "SpecCluster"):
        cluster.scale(workers)
        return

    # Scaling only logs a refused submission, so submit here, where it raises.
    async def submit() -> None:
        cluster.scale(workers)
        try:
            await cluster
        except Exception:
            # Closing asserts that these have ended, and a job that never began has not.
            cluster._created.clear()
            raise

    cluster.sync(submit)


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
    for name in fields:
        if getattr(placement, name):
            raise InputError(
                f"{name} does not apply to {placement.cluster_class}: set the class's own option "
                "for it under [cluster.options]"
            )


def _is_ssh(factory: object) -> bool:
    return getattr(factory, "__module__", "") == "distributed.deploy.ssh" and callable(factory)


def _descends(factory: object, base: str) -> bool:
    return any(parent.__name__ == base for parent in getattr(factory, "__mro__", ()))


def _cause(error: Exception) -> str:
    """One line. The rest of dask-jobqueue's messages repeats the options, which may hold keys."""
    text = str(error).partition("stderr:\n")[2] or str(error)
    return next(iter(text.strip().splitlines()), type(error).__name__).rstrip(":")
