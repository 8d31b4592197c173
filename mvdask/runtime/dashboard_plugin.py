"""The scheduler's side of the dashboard page.

It is pickled by value for a scheduler that may lack mvdask, so it imports nothing of ours.
"""

from __future__ import annotations

import json
import math
import sys
import time
from contextlib import suppress
from typing import Any

import cloudpickle
from distributed.diagnostics.plugin import SchedulerPlugin
from tornado import web

NAME = "mvdask"
MOST_RUNS, MOST_STAGES, MOST_GAPS = 10, 30, 400
POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'unsafe-inline'; connect-src 'self'; "
    "img-src 'self'"
)


class ProgressPlugin(SchedulerPlugin):
    """Collects the runs' progress events into the state that the page shows."""

    def __init__(self) -> None:
        self.runs: dict[str, dict[str, Any]] = {}
        self.files: dict[str, str] = {}

    def log_event(self, topic: str, msg: Any) -> None:
        if topic != NAME or not isinstance(msg, dict):
            return
        kind, now = msg.get("kind"), time.monotonic()
        if kind == "open":
            run = {"title": msg["title"], "client": msg["client"], "began": now, "ended": None}
            self.runs[msg["run"]] = run | {"status": "running", "stages": {}, "gaps": []}
            over = [key for key, run in self.runs.items() if run["ended"]]
            for key in over[:-MOST_RUNS]:
                del self.runs[key]
        if (run := self.runs.get(msg.get("run", ""), {})) == {}:
            return
        stages = run["stages"]
        if kind == "panel":
            run["panel"] = msg["panel"]
        elif kind == "close":
            _close(run, msg["status"], now)
        elif kind == "begin":
            begun = {"name": msg["stage"], "total": msg["total"], "began": now}
            stages[msg["step"]] = begun | {"read": 0, "seconds": None, "done": False}
            if len(stages) > MOST_STAGES:
                del stages[next(iter(stages))]
        elif (stage := stages.get(msg["step"])) is None:
            return
        elif kind == "read":
            stage["read"] += msg["bytes"]
        elif kind == "end":
            stage["seconds"], stage["done"] = msg["seconds"], True
        elif kind == "gap" and math.isfinite(msg["gap"]):
            run["gaps"].append([msg["gap"], stage["name"], msg["step"]])
            if len(run["gaps"]) > MOST_GAPS:
                del run["gaps"][1:-1:2]

    def remove_client(self, scheduler: Any, client: str) -> None:
        for run in self.runs.values():
            if run["client"] == client and not run["ended"]:
                _close(run, "client lost", time.monotonic())

    def state(self) -> list[dict[str, Any]]:
        """Running jobs first, and the newest first."""
        now = time.monotonic()
        shown = []
        for run in sorted(self.runs.values(), key=lambda run: (bool(run["ended"]), -run["began"])):
            until = run["ended"] or now
            stages = [
                stage | {"seconds": stage["seconds"] or until - stage["began"]}
                for stage in run["stages"].values()
            ]
            shown.append(run | {"seconds": until - run["began"], "stages": stages})
        return shown


def _close(run: dict[str, Any], status: str, now: float) -> None:
    run["status"], run["ended"] = status, now


class PageHandler(web.RequestHandler):
    def initialize(self, scheduler: Any, kind: str) -> None:
        self._scheduler, self._kind = scheduler, kind

    def get(self) -> None:
        plugin = self._scheduler.plugins[NAME]
        self.set_header("Content-Type", f"{self._kind}; charset=utf-8")
        self.set_header("Content-Security-Policy", POLICY)
        self.set_header("X-Content-Type-Options", "nosniff")
        self.set_header("Cache-Control", "no-store")
        if self._kind in plugin.files:
            self.write(plugin.files[self._kind])
            return
        workers, threads = len(self._scheduler.workers), self._scheduler.total_nthreads
        self.write(json.dumps({"workers": workers, "threads": threads, "runs": plugin.state()}))


def install(html: str, script: str, dask_scheduler: Any) -> str | None:
    """Add the page to the scheduler, once. Return the version of mvdask there, if any."""
    if NAME not in dask_scheduler.plugins:
        plugin = ProgressPlugin()
        plugin.files = {"text/html": html, "text/javascript": script}
        dask_scheduler.add_plugin(plugin, name=NAME)
        application = dask_scheduler.http_application
        prefixes = {"", *(getattr(each, "prefix", "") for each in application.applications)}
        kinds = {"": "text/html", ".js": "text/javascript", ".json": "application/json"}
        routes = [
            (f"{prefix}/{NAME}{suffix}", PageHandler, {"scheduler": dask_scheduler, "kind": kind})
            for prefix in prefixes
            for suffix, kind in kinds.items()
        ]
        application.add_handlers(r".*", routes)
        # Dask offers no way into its menu, and the page works without an entry there.
        with suppress(Exception):
            status = application.applications[0].applications["/status"].application
            status.handlers[0]._func.args[1]["pages"].append(NAME)
    try:
        import mvdask
    except ImportError:
        return None
    return getattr(mvdask, "__version__", None)


cloudpickle.register_pickle_by_value(sys.modules[__name__])
