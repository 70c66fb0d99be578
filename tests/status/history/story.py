"""A made-up gateway with two busy links, which a test dictates to a recorder on trio's mock clock."""

import contextlib
import time
from collections import Counter

import trio

from gateway.problem import Problem
from gateway.status.counters import LinkCounters
from gateway.status.history.recorder import Recorder
from gateway.status.snapshot import Direction
from tests.ops.tools import gateway_status, link_status

FRAMES, FRAME_BYTES = 1000, 1500  # a second
DARK = Problem("dark", "every link is dark", "check the far end, then each link")


class Story:
    """It begins `ago_s` before now. At a hub, every site has the same one."""

    def __init__(self, path=None, ago_s=600, sites=()):
        self._epoch_s = int(time.time()) - ago_s - trio.current_time()
        self._counters, self._changes = {"fso": Counter(), "rf": Counter()}, {}
        self._began_at = self._counted_at = trio.current_time()
        self._up, self._links, self.wall_s, self.looks = True, {}, self._epoch_s + self._began_at, 0
        self.recorder = Recorder(path, self.status, self._clock)
        self.recorder.follow(sites)

    @contextlib.asynccontextmanager
    async def recorded(self):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self.recorder.run)
            yield self
            nursery.cancel_scope.cancel()

    async def play(self, seconds, *, up=True, **links):
        """A link may be given `up`, `loss`, `rate`, `frames` and any other field of its status."""
        self.status()
        self._up, self._links = up, {name: {"up": up} | links.get(name, {}) for name in self._counters}
        self.status()
        self.recorder.notice()
        await trio.sleep(seconds + 1e-6)  # just past the sample that is due then

    def events(self, since_s=3600):
        return [event for event in self.recorder.read(since_s).events if event.kind != "start"]

    def messages(self):
        return [event.message for event in self.events()]

    def status(self, _site=""):
        now = trio.current_time()
        elapsed_s, self._counted_at, self.looks = now - self._counted_at, now, self.looks + 1
        return gateway_status(
            up=self._up,
            host="roof-a",
            uptime_s=now - self._began_at,
            state_s=self._state_s("", self._up),
            problem=None if self._up else DARK,
            links={name: self._link(name, elapsed_s, **self._links.get(name, {})) for name in self._counters},
        )

    def _clock(self):
        return self.wall_s if self._epoch_s is None else self._epoch_s + trio.current_time()

    def end(self):
        """Stops the wall clock, so that the history can be read under another run of trio."""
        self.wall_s, self._epoch_s = self._clock(), None

    def _state_s(self, name, up):
        if self._changes.get(name, (None,))[0] != up:
            self._changes[name] = up, trio.current_time()
        return trio.current_time() - self._changes[name][1]

    def _link(self, name, elapsed_s, *, up=True, loss=0, rate=96, frames=FRAMES, **more):
        sent, counters = round(frames * elapsed_s), self._counters[name]
        counters.update(
            sent_datagrams=sent,
            sent_bytes=sent * FRAME_BYTES,
            lost_bytes=int(loss * sent * FRAME_BYTES),
            received_datagrams=sent,
            received_bytes=sent * FRAME_BYTES // 4,
        )
        way = {"up": up, "rate_measured": True}
        return link_status(
            up=up,
            state_s=self._state_s(name, up),
            outbound=Direction(**way, rate_mbit=rate, used_mbit=12, loss=loss if up else 1),
            inbound=Direction(**way, rate_mbit=96, used_mbit=3, loss=0 if up else 1),
            counters=LinkCounters(**counters),
            **more,
        )
