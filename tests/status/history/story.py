"""A made-up gateway with two busy links, whose seconds a test dictates to a recorder."""

import time
from collections import Counter

from gateway.status.snapshot import Direction, LinkCounters, Problem
from tests.ops.tools import gateway_status, link_status

FRAMES, FRAME_BYTES = 1000, 1500
DARK = Problem(cause="dark", message="every link is dark: check the far end, then each link.")


class Story:
    """It begins `ago_s` before now."""

    def __init__(self, recorder, ago_s=600):
        self.recorder, self.wall_s, self._uptime_s = recorder, time.time() - ago_s, 0
        self._counters, self._changes = {"fso": Counter(), "rf": Counter()}, {}
        self.status = None

    def play(self, seconds, *, up=True, **links):
        """A link may be given `up`, `loss`, `rate`, `rtt_ms` and any other field of its status."""
        for _ in range(seconds):
            self._uptime_s += 1
            self.wall_s += 1
            self.status = gateway_status(
                up=up,
                host="roof-a",
                uptime_s=self._uptime_s,
                state_s=self._state_s("", up),
                problem=None if up else DARK,
                links={name: self._link(name, **{"up": up} | links.get(name, {})) for name in self._counters},
            )
            self.recorder.record(self.status, self.wall_s)

    def messages(self, since_s=3600):
        return [event.message for event in self.recorder.read(since_s).events]

    def _state_s(self, name, up):
        if self._changes.get(name, (None,))[0] != up:
            self._changes[name] = up, self._uptime_s - 1
        return self._uptime_s - self._changes[name][1]

    def _link(self, name, *, up, loss=0, rate=96, **more):
        sent_bytes, counters = FRAMES * FRAME_BYTES, self._counters[name]
        counters.update(
            sent_datagrams=FRAMES,
            sent_bytes=sent_bytes,
            lost_bytes=int(loss * sent_bytes),
            received_datagrams=FRAMES,
        )
        return link_status(
            up=up,
            state_s=self._state_s(name, up),
            outbound=Direction(
                up=up, rate_mbit=rate, rate_measured=True, used_mbit=12, loss=loss if up else 1
            ),
            inbound=Direction(up=up, rate_mbit=96, rate_measured=True, used_mbit=3),
            counters=LinkCounters(**counters),
            **more,
        )
