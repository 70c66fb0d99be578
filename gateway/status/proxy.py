"""What status says of the proxy."""

from gateway.datapath import ProxyState, Reading
from gateway.status.snapshot import ProxyStatus

FAR_RTT_NS = 40_000_000
GAINING_BYTES = 100_000  # in a round trip: slow start takes three to get there


def describe_proxy(reading: Reading) -> ProxyStatus | None:
    counted = reading.io.proxy
    if counted.state == ProxyState.OFF and not counted.opened:
        return None
    return ProxyStatus(**vars(counted) | {"state": str(counted.state)})


def would_gain(reading: Reading) -> bool:
    """Whether the proxy is off, and a link is so far and so fast that new connections are slow to fill it."""
    return reading.io.proxy.state == ProxyState.OFF and any(
        link.up
        and (rtt_ns := link.rtt_ns - link.queue_ns) >= FAR_RTT_NS
        and link.rate_measured
        and link.rate_bps / 8e9 * rtt_ns >= GAINING_BYTES
        for link in reading.datapath.links
    )
