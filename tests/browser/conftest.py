import os
import re
import shutil
import subprocess

import pytest
from selenium import webdriver

from tests.browser.driving import Browser
from tests.federation import FEDSPN, Federation, small_sites


@pytest.fixture(scope="session")
def demo():
    """The addresses that `fedspn demo --browser` prints: the researcher's, and the site's."""
    unseen = {
        k: v for k, v in os.environ.items() if k not in ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER")
    }
    child = subprocess.Popen(
        [FEDSPN, "demo", "--browser"], env=unseen, stdout=subprocess.PIPE, text=True
    )
    try:
        urls = (match[0] for line in child.stdout if (match := re.search(r"http://\S+", line)))
        yield next(urls), next(urls)
    finally:
        child.terminate()
        child.communicate()


@pytest.fixture(scope="session")
def chromium(tmp_path_factory):
    options, downloads = webdriver.ChromeOptions(), tmp_path_factory.mktemp("downloads")
    options.binary_location = shutil.which("chromium")
    quiet = ("gpu", "quic", "background-networking", "component-update", "sync", "dev-shm-usage")
    flags = ["headless", "no-first-run", "hide-scrollbars", *(f"disable-{each}" for each in quiet)]
    for flag in flags + ["no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    options.add_experimental_option("prefs", {"download.default_directory": str(downloads)})
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver, downloads


@pytest.fixture
def researcher(demo, chromium):
    return Browser(*chromium, demo[0])


@pytest.fixture
def approver(demo, chromium):
    return Browser(*chromium, demo[1])


@pytest.fixture(scope="session")
def manual(tmp_path_factory):
    """Sites a, b and c hold shares. Site c approves by hand. Site d only gives data."""
    path = tmp_path_factory.mktemp("manual")
    federation = Federation(path, small_sites(path, 4), holders=3)
    with federation.settings("c") as config:
        config["policy"]["approval"] = "manual"
    with federation:
        yield federation
