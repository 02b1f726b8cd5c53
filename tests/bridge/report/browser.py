"""Chromium, watched for errors and for anything that a page fetches."""

import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import sync_playwright

_BROWSER = next(
    filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
)
needs_browser = pytest.mark.skipif(not _BROWSER, reason="needs Chromium")


@contextmanager
def watched_page(origin="file:", **context):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=_BROWSER)
        page, faults = browser.new_page(**context), []
        page.on("pageerror", faults.append)
        page.on("console", lambda one: one.type != "error" or faults.append(one.text))
        page.on(
            "request",
            lambda one: (
                (one.is_navigation_request() and one.url.startswith(origin))
                or faults.append(one.url)
            ),
        )
        yield page
        browser.close()
    assert faults == []
