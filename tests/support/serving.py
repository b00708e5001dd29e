"""Serving a store's dashboard on a free port, and sending it requests."""

import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any
from urllib.error import HTTPError
from urllib.parse import urlencode
from urllib.request import ProxyHandler, Request, build_opener

from playwright.sync_api import Browser, sync_playwright

from dashboard.server import listen
from jobs.cli.serving import serve_dashboard
from jobs.serve import ServeClock
from tests.support.commands import Roadcast

_UNUSED_BROWSER_FEATURES = (
    # Chromium prepares its address bar's pop-ups and a spare process for each window, at 2 s of CPU a test.
    "WebUIOmniboxPopup,WebUIOmniboxAimPopup,WebUIOmniboxFullPopup,InitialWebUI,WebUIReloadButton",
    "PreloadTopChromeWebUI,SpareRendererForSitePerProcess",
    # This list replaces Playwright's own, so it repeats what that one turns off.
    "AimEnabled,AvoidCorsURLLoaderRestartOnRedirect,AvoidUnnecessaryBeforeUnloadCheckSync",
    "DestroyProfileOnBrowserClose,HttpsFirstBalancedModeAutoEnable,HttpsUpgrades,LensOverlay,MediaRouter",
    "NetworkTimeServiceQuerying,OptimizationHints,PaintHolding,PreconnectToSearch",
    "SuppressFullscreenFromUnfocusedView,ThirdPartyStoragePartitioning",
)


@dataclass(frozen=True)
class Site:
    """A client of a running dashboard."""

    url: str

    def fetch(self, path: str, method: str = "GET", **headers: str) -> tuple[int, bytes]:
        try:
            with build_opener(ProxyHandler({})).open(
                Request(self.url + path, None, headers, method=method)
            ) as reply:
                return reply.status, reply.read()
        except HTTPError as error:
            return error.code, error.read()

    def api(self, route: str, expect: int = 200, **parameters: Any) -> Any:
        status, body = self.fetch(f"api/v1/{route}?{urlencode(parameters, doseq=True)}")
        assert status == expect, body
        return json.loads(body)


@contextmanager
def running_site(roadcast: Roadcast, now: str | None = None, **settings: Any) -> Iterator[Site]:
    """Serve the store's dashboard. `now`, a time with an offset, stops the dashboard's clock there."""
    pace = ServeClock() if now is None else ServeClock(datetime.fromisoformat(now).timestamp(), 0)
    with roadcast.workspace() as workspace, listen("127.0.0.1", 0) as listener:
        workspace.settings = replace(workspace.settings, **settings)
        with serve_dashboard(workspace, pace, listener):
            yield Site(f"http://127.0.0.1:{listener.getsockname()[1]}/")


@contextmanager
def chromium() -> Iterator[Browser]:
    """Launch the system's Chromium, or else Playwright's.

    It resolves no name, so it reaches only this machine.
    """
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    flags = ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    flags.append(f"--disable-features={','.join(_UNUSED_BROWSER_FEATURES)}")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=flags)
