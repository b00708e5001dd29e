import os
from contextlib import ExitStack

import pytest
from playwright.sync_api import Error

from tests.support.serving import chromium


@pytest.fixture(scope="module")
def browser():
    with ExitStack() as stack:
        try:
            found = stack.enter_context(chromium())
        except Error as error:
            reason = f"Chromium is not installed: {error.message.splitlines()[0]}"
            pytest.fail(reason) if os.environ.get("CI") else pytest.skip(reason)
        yield found


@pytest.fixture
def complaints():
    """All that the browser logs as an error, and every dialog. A test that expects some clears them."""
    found = []
    yield found
    assert found == []


@pytest.fixture
def page(browser, complaints):
    """In a zone that is no network's."""
    with browser.new_context(
        timezone_id="Pacific/Auckland", viewport={"width": 1280, "height": 800}
    ) as context:
        page = context.new_page()
        page.on("console", lambda message: message.type == "error" and complaints.append(message.text))
        page.on("pageerror", lambda error: complaints.append(str(error)))
        page.on("dialog", lambda dialog: (complaints.append(dialog.message), dialog.dismiss()))
        yield page
