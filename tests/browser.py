"""Debian's Chromium, without a window, and kept from every address but those that a test gives it."""

import contextlib
import os
import shutil

from selenium import webdriver

from tests.network import wait_for

SMALL_PHONE, PHONE, ON_ITS_SIDE, DESK = (320, 568), (390, 780), (667, 320), (1280, 900)
_FLAGS = """
--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
--disable-component-update --disable-sync --no-proxy-server --hide-scrollbars
"""
# The words that a line break parts, other than at a hyphen or a slash.
_BROKEN_WORDS = """
const walker = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT);
const [range, broken] = [new Range(), []];
while (walker.nextNode())
  for (const word of walker.currentNode.data.matchAll(/\\w+/g)) {
    range.setStart(walker.currentNode, word.index);
    range.setEnd(walker.currentNode, word.index + word[0].length);
    if (range.getClientRects().length > 1) broken.push(word[0]);
  }
return broken;
"""


@contextlib.contextmanager
def chromium():
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    for flag in _FLAGS.split() + ["--no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(flag)
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as browser:
        yield browser


def pose(browser, size, scheme="light", scale=1):
    metrics = {"width": size[0], "height": size[1], "deviceScaleFactor": scale, "mobile": min(size) < 600}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
    features = [{"name": "prefers-color-scheme", "value": scheme}]
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"features": features})


class Page:
    """The status page at this address."""

    def __init__(self, browser, address):
        self.browser, self.address = browser, address

    def open(self, fragment=""):
        self.browser.get("about:blank")
        self.browser.get_log("browser")
        self.browser.get(f"http://{self.address}/{fragment}")

    def evaluate(self, expression):
        return self.browser.execute_script(f"return {expression}")

    def text(self, selector):
        return self.evaluate(f"document.querySelector('{selector}')?.textContent") or ""

    def shows(self, selector, words):
        wait_for(lambda: words in self.text(selector), f"{words!r} in {selector}")

    def press(self, label):
        wait_for(lambda: self.browser.find_elements("xpath", f"//button[.='{label}']"), label)[0].click()

    def assert_fits(self):
        for size in SMALL_PHONE, PHONE, ON_ITS_SIDE:
            pose(self.browser, size)
            wait_for(
                lambda size=size: self.evaluate("document.documentElement.scrollWidth") == size[0],
                "the width",
            )
            assert not (broken := self.browser.execute_script(_BROKEN_WORDS)), (size, broken)
        assert self.browser.get_log("browser") == []
