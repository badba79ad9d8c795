"""Outside programs that check what is written. CI must have them; elsewhere their tests are skipped."""

import os
import shutil
import subprocess
from contextlib import contextmanager
from importlib import import_module

import pytest


def program(*names):
    if path := next(filter(None, map(shutil.which, names)), None):
        return path
    return (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{names[0]} is not installed")


def verify_fits(folder, pattern="*.fits"):
    paths = sorted(folder.glob(pattern))
    assert paths
    for path in paths:
        command = [program("fitsverify"), path.name]
        report = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
        assert "0 warning(s) and 0 error(s)" in report.stdout, report.stdout + report.stderr


@contextmanager
def chromium(width=1280, height=900):
    """Yield a headless browser that can resolve no host."""
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = program("chromium", "chromium-browser", "google-chrome")
    switches = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-sync"
    for switch in [*switches.split(), "disable-component-update", "disable-dev-shm-usage"]:
        options.add_argument(f"--{switch}")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND")
    options.add_argument(f"--window-size={width},{height}")
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(program("chromedriver"))) as browser:
        yield browser


def errors(browser):
    """Return the script errors and the blocked or failed requests since the last call."""
    return [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"]


def client(module):
    """Import a program that reads our files."""
    return import_module(module) if os.environ.get("CI") else pytest.importorskip(module)
