import os
import shutil
from functools import cache
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def real_run(tmp_path_factory):
    from tests.reporting.runs import make_run

    return cache(lambda name: make_run(name, tmp_path_factory.mktemp(name)))


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    found = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "chrome"])), None)
    if found is None:
        pytest.skip("Chromium is not on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=found, args=["--disable-gpu"])


@pytest.fixture
def screenshots(tmp_path):
    """Set SWITCHRAY_SCREENSHOTS to a folder to look at them."""
    return Path(os.environ.get("SWITCHRAY_SCREENSHOTS", tmp_path))
