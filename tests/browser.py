"""A real browser for the pages."""

import shutil
from urllib.parse import urlsplit

import pytest

BROWSERS = ["chromium", "chromium-browser", "google-chrome"]
STAY_OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-default-apps",
    "--disable-domain-reliability",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--no-first-run",
    "--no-pings",
    "--no-proxy-server",
]


@pytest.fixture
def open_page():
    """Opens a file or a 127.0.0.1 address as a Playwright page.

    The test fails if the page logs an error, opens a dialog or asks for anything from elsewhere.
    """
    playwright = pytest.importorskip("playwright.sync_api", reason="pip install playwright")
    executable = next(filter(None, map(shutil.which, BROWSERS)), None)
    if executable is None:
        pytest.skip("put chromium on PATH to test the pages")
    faults = []

    def allow_only_local(route):
        address = urlsplit(route.request.url)
        if address.scheme == "file" or address.hostname == "127.0.0.1":
            route.continue_()
        else:
            faults.append(f"asked for {route.request.url}")
            route.abort()

    def visit(place, expects_errors=False, **page_options):
        page = browser.new_page(**page_options)
        page.set_default_timeout(60_000)
        page.route("**/*", allow_only_local)
        page.on("pageerror", lambda error: faults.append(str(error)))
        if not expects_errors:
            page.on("console", lambda entry: entry.type == "error" and faults.append(entry.text))
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.goto(place if isinstance(place, str) else place.resolve().as_uri())
        return page

    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=executable, args=STAY_OFFLINE)
        yield visit
        browser.close()
    assert faults == []
