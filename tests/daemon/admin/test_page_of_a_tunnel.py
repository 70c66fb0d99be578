"""The status page of a real tunnel, in a real browser."""

import re
import time

from tests.browser import SMALL_PHONE, Page, chromium, pose
from tests.network import INNER_B, wait_for
from tests.ops.tools import needs

ADDRESS = "127.0.0.1:9464"  # in a namespace of the test's own


def settles_at(page, percent):
    """Within 5 points, for ten looks in a row."""

    def is_steady():
        for _ in range(10):
            shown = re.fullmatch(r"(\d+)%", page.text("#reading"))
            if not shown or abs(int(shown[1]) - percent) > 5:
                return False
            time.sleep(0.15)
        return True

    wait_for(is_steady, f"a steady {percent}%")


@needs("chromedriver")
def test_the_page_is_true_after_a_minute_idle_and_under_traffic(site):
    links = site.emulate()
    tx, _ = site.tunnel(tx=f"--metrics {ADDRESS}")

    def look():
        with chromium() as browser:
            page = Page(browser, ADDRESS)
            pose(browser, SMALL_PHONE)
            time.sleep(max(60 - tx.status().state_s, 0))
            page.open()
            page.shows("#verdict", "Tunnel up")
            page.shows("#events", "The gateway started")
            page.press("Aim")
            settles_at(page, 100)
            links["fso"].change(loss=0.75)
            for way in "Arrives there", "Arrives here":
                page.press(way)
                settles_at(page, 25)
            assert int(page.text("#best").removeprefix("Best ").removesuffix("%")) < 35

            links["fso"].change(loss=0.4)
            site.a.start(f"ping -q -i 0.002 -s 1400 {INNER_B}")
            settles_at(page, 60)
            page.press("Status")
            page.shows("#problems", "it loses")
            page.shows("#events", "% loss outbound")
            page.assert_fits()
            for link in links.values():
                link.change(loss=1)
            page.shows("#verdict", "Tunnel down")
            page.shows("#verdict", "Sending0 Mbit/s")
            page.shows("#events", "The tunnel was down for at least")

    site.a.call(look)
