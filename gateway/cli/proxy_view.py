"""What `status` says of the proxy."""

from collections.abc import Iterator

from gateway.status.snapshot import Status

_STATES = {
    "unanswered": "not in use, since the far end has not agreed. It needs a release that has the proxy",
    "blocked": "not in use, since its sockets do not work here. It needs CAP_NET_ADMIN, and a firewall that "
    "lets this host open connections through the tunnel",
}


def proxy_lines(status: Status) -> Iterator[str]:
    if proxy := status.proxy:
        counts = f"streams {proxy.connections:,} now and {proxy.opened:,} so far, as packets {proxy.plain:,}"
        yield f"proxy: {_STATES.get(proxy.state, proxy.state)}; {counts}"
    if status.suggests_proxy:
        yield "--proxy would make new connections quicker on these links; a restart would then reset them"
