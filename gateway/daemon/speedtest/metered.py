"""Keeps the links that may cost money out of a test, by draining them at both ends."""

import contextlib
import time
from collections.abc import Callable, Iterator

from gateway.errors import GatewayError
from gateway.tunnel.links.link import Link
from gateway.tunnel.session.tunnel import Tunnel


def is_metered(link: Link) -> bool:
    return link.role in ("backup", "reserve") or link.quota(time.monotonic()) is not None


def require_a_free_link(tunnel: Tunnel) -> None:
    if not any(link.up and link.role == "active" and not is_metered(link) for link in tunnel.links.values()):
        raise GatewayError(
            "only links that may be metered work: mend another, or give --metered to use them."
        )


@contextlib.contextmanager
def spared(tunnel: Tunnel, seconds: float, tell_far_end: Callable[[], None]) -> Iterator[list[str]]:
    """Yields their names. The drains also end by themselves, after `seconds`."""
    links, until = [link for link in tunnel.links.values() if is_metered(link)], time.monotonic() + seconds
    if links:
        require_a_free_link(tunnel)
    for link in links:
        link.drained_until = until
    tell_far_end()
    try:
        yield [link.name for link in links]
    finally:
        for link in links:
            if link.drained_until == until:  # or else the operator has drained it since
                link.drained_until = 0
