"""How true speedtest is, and what the history and open status pages cost. Needs root, iperf3 and Chromium.

python -m tests.benchmarks.watching [clear|fades|fog|cellular|pages|meters|disk|hub_disk|picture ...]
"""

import json
import re
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path
from unittest import mock

import structlog
import trio
import trio.testing

from gateway.lab.wire import LASER, RADIO, Step
from gateway.status.history.file import HistoryFile
from gateway.status.history.recorder import SITE_STEPS_S
from gateway.status.history.samples import TUNNEL, Sample
from gateway.status.history.store import RINGS, SampleRow
from tests.benchmarks.load import cpu_seconds, new_site
from tests.browser import chromium, pose
from tests.network import INNER_B, wait_for
from tests.ops.tools import ROOT
from tests.status.history.story import Story

ADDRESS = "127.0.0.1:9464"
PAGES, WATCHED_S = 10, 15


def call(site, interval_s=0.02):
    """Pings of a call's size, rate and mark. The function that it returns ends them."""
    ping = site.a.start(f"ping -n -i {interval_s} -s 160 -Q 184 {INNER_B}")

    def hang_up():
        ping.stop(signal.SIGINT)
        answers = {
            int(number): float(ms) for number, ms in re.findall(r"seq=(\d+).*time=([\d.]+)", ping.log())
        }
        times = sorted(answers.values())
        return {
            "pings": max(answers),
            "lost": max(answers) - len(answers),
            "p99_ms": times[len(times) * 99 // 100],
        }

    return hang_up


def beside_iperf3(fso, rf):
    """speedtest comes first, so that it meets links whose rates are not yet known."""
    with new_site() as site:
        site.emulate({"fso": fso, "rf": rf})
        tx, _ = site.tunnel()
        hang_up = call(site)
        result = json.loads(site.a.run(f"raptor-gw speedtest --json --control {tx.control}"))
        found = {
            "speedtest": [result["outbound_mbit"], result["inbound_mbit"]],
            "call": hang_up(),
            "iperf3": [],
        }
        server = site.b.start("iperf3 --server --forceflush")
        for turn, option in enumerate(("", "--reverse")):
            wait_for(lambda turn=turn: server.log().count("listening") > turn)
            report = json.loads(site.a.run(f"iperf3 --client {INNER_B} --json --time 5 --omit 1 {option}"))
            found["iperf3"].append(round(report["end"]["sum_received"]["bits_per_second"] / 1e6, 1))
        return found


def clear():
    return beside_iperf3(LASER, RADIO)


def fades():
    return beside_iperf3(LASER.but(weather=[Step(20), Step(10, loss=1)]), RADIO)


def fog():
    return beside_iperf3(LASER.but(loss=1), RADIO)


def cellular():
    def modem(mbps, delay_ms):
        return RADIO.but(mbps=mbps, delay_ms=delay_ms, loss=0.005)

    return beside_iperf3((modem(10, 20), modem(40, 20)), (modem(5, 30), modem(25, 30)))


def open_pages(fragment):
    """The share of a core that the gateway takes before and with them."""
    with new_site() as site:
        site.emulate({"fso": LASER, "rf": RADIO})
        tx, _ = site.tunnel(tx=f"--metrics {ADDRESS}")
        hang_up = call(site, 0.1)

        def percent():
            before = cpu_seconds(tx)
            time.sleep(WATCHED_S)
            return round(100 * (cpu_seconds(tx) - before) / WATCHED_S, 1)

        def watch():
            with chromium() as browser:
                for _ in range(PAGES):
                    browser.switch_to.new_window("window")
                    browser.get(f"http://{ADDRESS}/{fragment}")
                    if not fragment:  # the charts that are fetched most often
                        wait_for(lambda: browser.find_elements("css selector", "[value='1m']"))[0].click()
                    browser.execute_script("performance.setResourceTimingBufferSize(1e5)")
                share, fetches = percent(), []
                for window in browser.window_handles[1:]:
                    browser.switch_to.window(window)
                    fetches.append(
                        browser.execute_script("return performance.getEntriesByType('resource').length")
                    )
                return {"with_percent": share, "fewest_fetches": min(fetches)}

        return {"without_percent": percent()} | site.a.call(watch) | {"call": hang_up()}


def pages():
    return open_pages("")


def meters():
    return open_pages("#aim")


def disk(sites=0):
    """A full history of two busy links for each: its size, and what an hour more writes and takes."""

    def written_bytes():
        return int(re.search(r"wchar: (\d+)", Path("/proc/self/io").read_text())[1])

    async def in_no_time(function, *arguments, **_):
        return function(*arguments)

    async def an_hour():
        async with Story(path, ago_s=0, sites=names).recorded() as story:
            await story.play(3600)

    names = [f"van{number}" for number in range(sites)]
    thinning = next(step_s for most, step_s in SITE_STEPS_S.items() if sites <= most)
    with tempfile.TemporaryDirectory() as folder, mock.patch("trio.to_thread.run_sync", in_no_time):
        path, now, sample = Path(folder, "history"), int(time.time()), Sample(*[0.123] * len(Sample._fields))
        rows = (
            SampleRow(step, f"{site}{link}", at, sample)
            for step, reach in RINGS.items()
            for at in range((now - reach) // step * step + step, now, step)
            for site in ["", *(f"{name}/" for name in names if at % (step * thinning) == 0)]
            for link in (TUNNEL, "fso", "rf")
        )
        structlog.configure(logger_factory=structlog.ReturnLoggerFactory())
        with closing(HistoryFile(path)) as file:
            file.save(rows, [])
        before, cpu_s = written_bytes(), time.process_time()
        trio.run(an_hour, clock=trio.testing.MockClock(autojump_threshold=0))
        return {
            "mb_a_day": round(24 * (written_bytes() - before) / 1e6),
            "files_mb": round(sum(each.stat().st_size for each in Path(folder).iterdir()) / 1e6, 1),
            "core_percent": round((time.process_time() - cpu_s) / 36, 2),
        }


def hub_disk():
    return disk(1000)


def picture():
    """Draws docs/img/page.png from the demo, as its fog lifts."""
    line = [sys.executable, "-m", "gateway", "demo", "--seconds", "64", "--metrics", ADDRESS]
    with chromium() as browser, subprocess.Popen(line, stdout=subprocess.PIPE, text=True) as demo:
        next(printed for printed in demo.stdout if "clear again" in printed)
        pose(browser, (1100, 900))
        browser.get(f"http://{ADDRESS}/")
        wait_for(lambda: browser.find_elements("css selector", "[value='1m']"))[0].click()
        time.sleep(6)
        bottom = browser.execute_script(
            "return document.querySelector('figure').getBoundingClientRect().bottom"
        )
        pose(browser, (1100, round(bottom) + 11))
        browser.save_screenshot(ROOT / "docs" / "img" / "page.png")
        demo.communicate()


if __name__ == "__main__":
    benchmarks = {
        each.__name__: each for each in (clear, fades, fog, cellular, pages, meters, disk, hub_disk)
    }
    for chosen in sys.argv[1:] or benchmarks:
        print(chosen, json.dumps((benchmarks | {"picture": picture})[chosen]()), flush=True)
