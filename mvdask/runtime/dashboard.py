"""Adds the mvdask page to the dashboard of whatever scheduler a client is on."""

from __future__ import annotations

import logging
from functools import partial
from importlib.resources import files
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

from mvdask import __version__
from mvdask.runtime import faults

if TYPE_CHECKING:
    from distributed import Client

logger = logging.getLogger("mvdask")
# For each client: the scheduler that it found, and the version of mvdask there.
_found: WeakKeyDictionary[Client, tuple[str, str | None]] = WeakKeyDictionary()


def serve_page(client: Client) -> bool:
    """Add the page. Return whether the scheduler has our version, and so can unpickle tasks."""
    from mvdask.runtime import dashboard_plugin

    scheduler = faults.call_scheduler(client, lambda: client.scheduler.identity(n_workers=0))["id"]
    if _found.get(client, (None,))[0] != scheduler:
        html, script = (
            files(__package__).joinpath(name).read_text("utf-8")
            for name in ("page.html", "page.js")
        )
        install = partial(
            client.run_on_scheduler, dashboard_plugin.install, html, script, asynchronous=True
        )
        try:
            version = faults.call_scheduler(client, install)
        except faults.SchedulerLost:
            raise
        except Exception as error:  # A managed scheduler may refuse, and the run needs no page.
            logger.info("this scheduler cannot show the mvdask page (%s)", type(error).__name__)
            version = None
        _found[client] = scheduler, version
    return _found[client][1] == __version__


def page_link(client: Client) -> str:
    return client.dashboard_link.removesuffix("status") + "mvdask"
