"""A report in a real browser. `make browser` runs this; it needs Chromium and its driver on the PATH."""

import os
import shutil

import pytest
from selenium import webdriver

import epiopt

QUIET = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
QUIET += ["--disable-component-update", "--disable-sync"]
HOSTILE = "<img src=x onerror=\"document.title='ran'\">"


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    epiopt.run("lowest-peak", {"title": HOSTILE, "model.labels.I": HOSTILE}, out=folder / "out")
    options, program, driver = webdriver.ChromeOptions(), shutil.which("chromium"), shutil.which("chromedriver")
    assert program and driver, "install the packages chromium and chromium-driver"
    options.binary_location = program
    root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in [*QUIET, f"--user-data-dir={folder / 'profile'}", *["--no-sandbox"] * root]:
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chromium:
        chromium.get((folder / "out" / "report.html").as_uri())
        yield chromium


@pytest.mark.parametrize("width", [1280, 360])
def test_the_page_fits_the_window_and_shows_its_mathematics_and_figures(browser, width):
    metrics = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)

    def value(script):
        return browser.execute_script(f"return {script}")

    assert value("document.documentElement.scrollWidth") <= width
    assert value("document.querySelector('.answer').getBoundingClientRect().bottom") < 800
    top, bottom = value("[...document.querySelector('mfrac').children].map(part => part.getBoundingClientRect())")
    assert top["bottom"] <= bottom["top"]
    assert value("document.querySelector('svg rect').getBoundingClientRect().width") > 25
    meanings = value(
        "[...document.querySelectorAll('.noted td:last-child')].map(td => td.getBoundingClientRect().right)"
    )
    assert meanings and max(meanings) <= width
    assert min(value("[...document.images].map(image => image.naturalWidth)")) > 400


def test_nothing_runs_and_nothing_is_fetched(browser):
    assert browser.title == HOSTILE
    assert not browser.execute_script("return performance.getEntriesByType('resource')")
    assert not browser.get_log("browser")
