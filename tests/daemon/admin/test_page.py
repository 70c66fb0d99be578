"""The status page in a real browser, served by the real server from a made-up gateway."""

import contextlib
import socket
import threading

import pytest
import trio
import trio.testing

from gateway.config import HostPort
from gateway.daemon.admin.http import serve_http
from gateway.daemon.admin.pages import Pages
from gateway.errors import InputError
from gateway.problem import Problem
from gateway.status.aim import LinkAim, Reading
from gateway.status.counters import ClassCounters
from gateway.status.snapshot import ClassStatus, FarEnd, Files, Quota
from tests.browser import DESK, ON_ITS_SIDE, SMALL_PHONE, Page, chromium, pose
from tests.network import wait_for
from tests.ops.tools import link_status, needs
from tests.status.history.story import Story

pytestmark = needs("chromedriver")

MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


async def record():
    story = Story(ago_s=50, sites=["roof"])
    async with story.recorded():
        await story.play(10)
        await story.play(5, fso={"loss": 0.4})
        await story.play(5)
    await trio.sleep(1)
    async with story.recorded():
        await story.play(3)
        await story.play(4, up=False)
        await story.play(12)
    story.end()
    return story.recorder, story.status()


class MadeUpPage(Page):
    def __init__(self, browser):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            super().__init__(browser, HostPort(*probe.getsockname()))
        self.recorder, self.status = trio.run(record, clock=trio.testing.MockClock(autojump_threshold=0))
        self.aim = {
            name: LinkAim(Reading(1, 0.01, 0.6), Reading(0.75, 0.02, 0.6), None) for name in ("fso", "rf")
        }

    def change(self, **fields):
        self.status = self.status.model_copy(update=fields)

    def _status_of(self, site):
        if site and site not in self.status.sites:
            raise InputError(f"there is no site {site}: name another.")
        return self.status.sites[site] if site else self.status

    @contextlib.contextmanager
    def served(self):
        started, stop = threading.Event(), threading.Event()

        async def serve():
            async with trio.open_nursery() as nursery:
                pages = Pages(self._status_of, self.recorder.read, lambda *_: self.aim)
                await nursery.start(serve_http, self.address, pages)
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


@pytest.fixture
def page(browser):
    pose(browser, DESK)
    yield MadeUpPage(browser)
    browser.get("about:blank")


def test_it_shows_the_links_the_charts_and_the_events_from_its_own_files(page):
    with page.served():
        page.open()
        page.shows("#verdict", "Tunnel up")
        page.shows("#links", "12 of 96 Mbit/s")
        page.shows("#events", "fso had 40% loss outbound, for 5 s.")
        for span in "30 d", "1 min":
            page.press(span)
        page.shows("#events", "The gateway was not running for 1 s.")
        chart = "document.querySelectorAll('#charts figure')[1]"
        line = f"{chart}.querySelector('.plot .line')"
        wait_for(
            lambda: page.evaluate(f"{line}.getBBox().width > 200 && {line}.getBBox().height > 100"),
            "the loss",
        )
        assert page.evaluate(f"{line}.getAttribute('d')").count("M") > 1  # it breaks at the gap
        assert page.evaluate(f"[...{chart}.querySelectorAll('rect')].map((each) => each.classList[0])") == [
            "away",
            "outage",
        ]
        page.press("In ↓")
        page.browser.refresh()
        page.shows("#events", "40% loss")
        pressed = "[...document.querySelectorAll('[aria-pressed=true]')].map((each) => each.textContent)"
        assert page.evaluate(pressed) == ["Status", "In ↓", "1 min"]
        fetched = page.evaluate("performance.getEntriesByType('resource').map((each) => each.name)")
        assert {url.split("/")[2] for url in fetched} == {str(page.address)}
        assert page.browser.get_log("browser") == []


def test_a_fault_has_its_cure_and_names_stay_text_on_a_phone(page):
    fault = Problem("down", f"{MARKUP} is down", "run `ip link set eth1 up`")
    links = {MARKUP: link_status(up=False, problem=fault, interface=MARKUP), "w" * 32: link_status()}
    page.change(
        host="h" * 64, far=FarEnd(host=MARKUP), links=links, files=Files(done=7, bytes=25_000_000, missing=2)
    )
    pose(page.browser, SMALL_PHONE, "dark")
    with page.served():
        page.open()
        page.shows("#verdict", "Tunnel degraded")
        page.shows("#problems", f"{MARKUP} is down: run ip link set eth1 up.")
        page.shows("#files", "2 missing7 done, 25 MB")
        page.shows("#ends", MARKUP)
        page.shows("#events", "40% loss")
        assert page.evaluate("document.images.length") == 1  # the logo
        assert page.evaluate("document.documentElement.scrollWidth") == SMALL_PHONE[0]


def test_the_meter_keeps_its_best_and_its_choices_and_shows_no_old_figure(page):
    def read(reading):
        page.aim = page.aim | {"rf": LinkAim(Reading(), reading, None)}

    with page.served():
        page.open("#aim")
        page.shows("#reading", "100%")
        for label in "rf", "Arrives there", "Tone off":
            page.press(label)
        page.shows("#best", "75%")
        read(Reading(1, margin=0.2, over_s=9))
        page.shows("#meaning", "(±20 in 9 s)")
        read(Reading(0.5, 0.02, 0.6))
        page.shows("#reading", "50%")
        assert (page.text("#best"), page.browser.title) == ("Best 75%", "50% · rf · raptor-gw")
        page.browser.refresh()
        page.shows("#reading", "50%")
        page.shows("#aim", "Tone on")
        read(Reading(0.5, 0.02, 0.6, dbm=-21.5))
        page.shows("#reading", "-21.5 dBm")
        for size in SMALL_PHONE, ON_ITS_SIDE:
            pose(page.browser, size)
            parts = "[...document.querySelectorAll('button, #best')]"
            lowest = f"Math.max(...{parts}.map((each) => each.getBoundingClientRect().bottom))"
            assert page.evaluate(lowest) <= size[1], "nothing needs scrolling to"
        page.change(up=False, problem=Problem("wrong-key", "hellos arrive under another key", "copy it"))
        read(Reading(unknown="the ends have not met"))
        page.shows("#meaning", "Not known: the ends have not met. Hellos arrive under another key.")
        assert page.text("#reading") == "–"
        page.browser.get_log("browser")  # of the tone that was held back
        page.assert_fits()
        read(Reading(0.5, 0.02, 0.6))
        page.shows("#reading", "50%")
    page.shows("#lost", "No answer from the gateway")
    page.shows("#reading", "–")


def test_a_hidden_meter_drops_its_figure_and_one_in_sight_keeps_the_screen_on(page):
    def hide(hidden):
        page.evaluate(
            f"void Object.defineProperty(document, 'hidden', {{value: {hidden}, configurable: true}})"
        )
        page.evaluate("document.dispatchEvent(new Event('visibilitychange'))")

    with page.served():
        page.open("#aim")
        page.shows("#reading", "100%")
        hide("true")
        assert (page.text("#reading"), page.browser.title) == ("–", "Paused · raptor-gw")
        page.evaluate("delete Navigator.prototype.wakeLock")  # as over HTTP from another host
        hide("false")
        page.shows("#reading", "100%")
        wait_for(
            lambda: page.evaluate("document.querySelector('video').currentTime > 0"), "the video to play"
        )


def test_roles_quotas_and_classes_are_shown_in_whole_words_on_a_phone(page):
    def metered(used_gb, cause=None, **changes):
        quota = Quota(limit_bytes=20e9, used_bytes=used_gb * 1e9, renews_in_s=12 * 86400)
        return link_status(quota=quota, problem=cause and Problem(cause, "it is so", "a cure"), **changes)

    links = {
        "lte": metered(3.25, role="reserve", over_tcp=True),
        "sat": metered(17, "quota-low"),
        "dsl": metered(20, "quota", up=False, role="drained"),
    }
    counters = ClassCounters(offered_packets=1)
    video = ClassStatus(offered_mbit=500, sent_mbit=450, delay_ms=120, loss=0.1, counters=counters)
    page.change(links=links, classes={"video": video, "background": ClassStatus()})
    with page.served():
        page.open()
        for words in (
            "Reserve",
            "3.3 GB of 20 GB used · starts again in 12 d",
            "Quota low",
            "Quota spent",
            "over TCP",
        ):
            page.shows("#links", words)
        page.shows("#classes", "Video450 of 500120 ms10%Background0––")
        page.assert_fits()


def test_a_hub_leads_to_each_site_s_own_charts_and_says_when_one_is_removed(page):
    lossy = link_status(problem=Problem("lossy", "it loses 30% of its inbound frames", "check the aim"))
    sites = {
        "ambulance12": page.status.model_copy(update={"up": False, "links": {}, "state_s": 175}),
        "van2": page.status.model_copy(update={"links": {"starlink": lossy}}),
        "roof": page.status,
    }
    page.change(links={"wan": link_status()}, sites=sites)
    with page.served():
        page.open()
        page.shows(".sites tr:nth-child(2)", "ambulance12Down for 2 min 55 s")
        page.shows(".sites tr:nth-child(3)", "Degradedstarlink: it loses 30% of its inbound frames")
        page.shows("#charts", "all sites")
        page.assert_fits()
        page.browser.get(page.evaluate("document.querySelector('.sites tr:nth-child(4) a').href"))
        page.shows("#links", "12 of 96 Mbit/s")
        page.shows("#events", "roof/fso had 40% loss")
        assert page.evaluate("document.querySelectorAll('.plot .line[d*=L]').length") == 8
        assert page.evaluate("document.querySelectorAll('.plot rect.outage').length") == 4
        page.assert_fits()
        page.change(sites={})
        page.shows("#lost", "There is no site roof: name another.")
