"""What the datapath's tests share. They all run on the virtual clock."""

import random

from gateway.lab.wire import LASER, RADIO, Step

# A gigabit costs real time to simulate, and little depends on it.
BEAM = LASER.but(mbps=250, buffer_bytes=250_000, tick_ms=0.1)
MAST = RADIO.but(mbps=24, buffer_bytes=100_000, tick_ms=0.1)
LINKS = {"fso": BEAM, "rf": MAST}
PAYLOAD_SHARE = 1438 / 1538


def flicker(seed, *, lit_ms=20, dark_ms=10):
    """Light and dark by turns, each for a random time with the given mean."""
    rng = random.Random(seed)
    return [
        Step(0.1 + rng.expovariate(1 / mean_ms), loss=loss)
        for _ in range(200)
        for mean_ms, loss in ((lit_ms, 0), (dark_ms, 1))
    ]


def share(net, *flows):
    """Of what the links could have carried since the last start_measuring."""
    return sum(flow.mbps for flow in flows) / (net.capacity_mbps() * PAYLOAD_SHARE)


def measure(net, *, after_ms, for_ms):
    net.run(after_ms)
    net.start_measuring()
    net.run(for_ms)


def total(end, field):
    return sum(getattr(link, field) for link in end.statistics().links)


def assert_all_arrives(net, *flows):
    """Stops the flows, and waits for every packet. A flow that is starved has no `lost`, so that won't do."""
    for flow in flows:
        flow.stop()
    net.run_until(lambda: all(flow.delivered == flow.sent for flow in flows), within_ms=1000)
    assert all(flow.delivered for flow in flows)
