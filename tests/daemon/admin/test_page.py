"""The status page in a real browser, served by the real server from a made-up gateway."""

import contextlib
import socket
import threading

import pytest
import trio

from gateway.config import HostPort
from gateway.daemon.admin.http import serve_http
from gateway.daemon.admin.pages import Pages
from gateway.status.history.recorder import Recorder
from gateway.status.snapshot import (
    ClassCounters,
    ClassStatus,
    Direction,
    FarEnd,
    Files,
    Problem,
    Quota,
)
from tests.browser import DESK, PHONE, chromium, pose
from tests.network import wait_for
from tests.ops.tools import link_status, needs
from tests.status.history.story import Story

pytestmark = needs("chromedriver")

MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


class Page:
    def __init__(self, browser):
        self.browser, self.story = browser, Story(Recorder(None), ago_s=45)
        self.story.play(20)
        self.story.play(5, fso={"loss": 0.4})
        self.story.play(5)
        self.snapshot = lambda: self.story.status
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            self.address = HostPort(*probe.getsockname())

    def status_of(self, site):
        return self.snapshot().sites[site] if site else self.snapshot()

    @contextlib.contextmanager
    def served(self):
        started, stop = threading.Event(), threading.Event()

        async def serve():
            async with trio.open_nursery() as nursery:
                await nursery.start(serve_http, self.address, Pages(self.status_of, self.story.recorder.read))
                started.set()
                await trio.to_thread.run_sync(stop.wait)
                nursery.cancel_scope.cancel()

        (thread := threading.Thread(target=trio.run, args=[serve])).start()
        started.wait(30)
        try:
            yield
        finally:
            stop.set()
            thread.join()

    def open(self, fragment=""):
        self.browser.get("about:blank")
        self.browser.get_log("browser")
        self.browser.get(f"http://{self.address}/{fragment}")

    def evaluate(self, expression):
        return self.browser.execute_script(f"return {expression}")

    def shows(self, selector, words):
        def text():
            return self.evaluate(f"document.querySelector('{selector}')?.textContent") or ""

        wait_for(lambda: words in text(), f"{words!r} in {selector}")

    def press(self, label):
        self.browser.find_element("xpath", f"//button[.='{label}']").click()


@pytest.fixture
def page(browser):
    pose(browser, DESK)
    return Page(browser)


def test_it_shows_the_links_the_charts_and_the_events_from_its_own_files(page):
    with page.served():
        page.open()
        page.shows("#verdict", "Tunnel up")
        page.shows("#links", "12 of 96 Mbit/s")
        page.shows("#events", "fso had 40% loss outbound, for 5 s.")
        for span in "30 d", "1 min":
            page.press(span)
        loss = "document.querySelectorAll('#charts figure')[1].querySelector('.plot .line').getBBox()"
        wait_for(
            lambda: page.evaluate(f"{loss}.width > 200 && {loss}.height > 100"), "the spell in the chart"
        )
        page.press("In ↓")
        assert page.evaluate(f"{loss}.height") == 0
        fetched = page.evaluate("performance.getEntriesByType('resource').map((each) => each.name)")
        assert {url.split("/")[2] for url in fetched} == {str(page.address)}
        assert page.browser.get_log("browser") == []


def test_a_fault_has_its_cure_and_names_stay_text_on_a_phone(page):
    fault = Problem(cause="down", message=f"{MARKUP} is down: run `ip link set eth1 up`.")
    links = {MARKUP: link_status(up=False, problem=fault, interface=MARKUP), "w" * 32: link_status()}
    status = page.story.status.model_copy(
        update={"host": "h" * 64, "far": FarEnd(host=MARKUP), "links": links}
    )
    page.snapshot = lambda: status.model_copy(update={"files": Files(done=7, bytes=25_000_000, missing=2)})
    pose(page.browser, PHONE, "dark")
    with page.served():
        page.open()
        page.shows("#verdict", "Tunnel degraded")
        page.shows("#problems", f"{MARKUP} is down: run ip link set eth1 up.")
        page.shows("#files", "2 missing7 done, 25 MB")
        page.shows("#ends", MARKUP)
        page.shows("#events", "40% loss")
        assert page.evaluate("document.images.length") == 1  # the logo
        assert page.evaluate("document.documentElement.scrollWidth") == PHONE[0]


def test_the_meter_follows_the_beam_and_says_when_the_gateway_is_lost(page):
    fso = {"loss": 0.25}
    pose(page.browser, PHONE)
    page.snapshot = lambda: page.story.play(1, fso=fso) or page.story.status
    with page.served():
        page.open("#aim")
        page.shows("#reading", "100%")
        page.press("Arrives there")
        page.shows("#reading", "75%")
        shown_s = page.story.status.uptime_s  # the very first reading is too short to be a best
        wait_for(lambda: page.story.status.uptime_s >= shown_s + 2, "a whole further reading")
        page.press("Tone off")
        fso["loss"] = 0.5
        page.shows("#reading", "50%")
        page.shows("#best", "75%")
        assert page.browser.get_log("browser") == []
    page.shows("#lost", "No answer from the gateway")
    page.shows("#reading", "–")

    lit = link_status(outbound=Direction(up=True, receive_dbm=-21.5))
    page.snapshot = lambda: page.story.status.model_copy(update={"links": {"fso": lit}, "uptime_s": 1})
    with page.served():
        page.shows("#reading", "-21.5 dBm")
        assert page.evaluate("document.getElementById('lost').hidden")
        assert page.evaluate("document.documentElement.scrollWidth") == PHONE[0]


def test_a_metered_link_shows_its_role_and_its_quota_on_a_phone(page):
    def metered(used_gb, cause=None, **changes):
        quota = Quota(limit_bytes=20e9, used_bytes=used_gb * 1e9, renews_in_s=12 * 86400)
        return link_status(quota=quota, problem=cause and Problem(cause=cause, message="a cure"), **changes)

    links = {
        "lte": metered(3.25, role="reserve"),
        "sat": metered(17, "quota-low"),
        "dsl": metered(20, "quota", up=False, role="drained"),
    }
    page.snapshot = lambda: page.story.status.model_copy(update={"links": links})
    pose(page.browser, PHONE)
    with page.served():
        page.open()
        for words in "Reserve", "3.3 GB of 20 GB used · starts again in 12 d", "Quota low", "Quota spent":
            page.shows("#links", words)
        assert page.evaluate("document.documentElement.scrollWidth") == PHONE[0]
        assert page.browser.get_log("browser") == []


def test_each_class_has_its_rate_delay_and_drops_on_a_phone(page):
    counters = ClassCounters(offered_packets=1)
    video = ClassStatus(offered_mbit=50, sent_mbit=45, delay_ms=12, loss=0.1, counters=counters)
    classes = {"video": video, "best_effort": ClassStatus()}
    page.snapshot = lambda: page.story.status.model_copy(update={"classes": classes})
    pose(page.browser, PHONE)
    with page.served():
        page.open()
        page.shows("#classes", "Video45 of 50 Mbit/s12 ms10%Best effort0 Mbit/s–0%")
        assert page.evaluate("document.documentElement.scrollWidth") == PHONE[0]
        assert page.browser.get_log("browser") == []


def test_a_hub_lists_its_sites_worst_first_and_leads_to_each(page):
    well = page.story.status
    sites = {"roof": well, "van1": well.model_copy(update={"up": False, "links": {}})}
    page.snapshot = lambda: well.model_copy(update={"links": {"wan": link_status()}, "sites": sites})
    pose(page.browser, PHONE)
    with page.served():
        page.open()
        page.shows(".sites tr:nth-child(2)", "van1")
        page.shows(".sites tr:nth-child(3)", "2/2")
        assert page.evaluate("document.documentElement.scrollWidth") == PHONE[0]
        page.browser.get(page.evaluate("document.querySelector('.sites tr:nth-child(3) a').href"))
        page.shows("#links", "12 of 96 Mbit/s")
        assert page.browser.get_log("browser") == []
