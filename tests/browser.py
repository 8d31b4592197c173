"""A real browser: Playwright, driving the system's Chromium."""

import shutil
from contextlib import contextmanager
from urllib.parse import urlsplit

from tests.needs import require

# Chromium makes no calls of its own, and can resolve no name.
OFFLINE = [
    "--disable-background-networking",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


@contextmanager
def browser_page(width=1200, height=800, **context_options):
    """A page. Leaving the block fails if it had a script error or asked for anything remote."""
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    require(chromium, "needs Chromium")
    from playwright.sync_api import sync_playwright

    faults = []

    def note_remote(request):
        if urlsplit(request.url).hostname not in (None, "127.0.0.1"):
            faults.append(f"the page asked for {request.url}")

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=OFFLINE)
        try:
            page = browser.new_page(viewport={"width": width, "height": height}, **context_options)
            page.on("pageerror", lambda error: faults.append(f"script error: {error}"))
            page.on("request", note_remote)
            yield page
        finally:
            browser.close()
    assert not faults, faults
