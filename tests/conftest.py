import os

import pytest


@pytest.hookimpl(wrapper=True, optionalhook=True)
def pytest_xdist_auto_num_workers():
    """One worker more than there are cores, since many tests wait for a browser or a process."""
    return 1 + (yield)


@pytest.fixture(scope="module")
def chromium():
    """The system's Chromium. Without one the test is skipped, unless CI has required it."""
    import browser

    if browser.chromium() is None:
        required = os.environ.get("ADMM_EKI_REQUIRE_BROWSER") == "1"
        (pytest.fail if required else pytest.skip)(browser.INSTALL)
    with browser.launch() as running:
        yield running
