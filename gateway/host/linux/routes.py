"""Asks the kernel how it would route a datagram. Each function raises OSError if it cannot ask."""

import errno

from gateway.host.linux import netlink, sysctl

RTM_F_FIB_MATCH = 0x2000  # without it, IPv4 takes a host that has no route to be on the link
_NO_ROUTE = (errno.ENETUNREACH, errno.EHOSTUNREACH, errno.EINVAL, errno.EACCES)


def next_hop(index: int, host: str, source: str = "") -> str | None:
    """For a socket that is bound to this interface: a router, or the host itself. None without a route."""
    try:
        with netlink.connect() as kernel:
            origin = {"src": source} if source else {}
            (route,) = kernel.route("get", dst=host, oif=index, flags=RTM_F_FIB_MATCH, **origin)
    except OSError as error:
        if error.errno in _NO_ROUTE:
            return None
        raise
    hops = [hop for hop in route.get("multipath") or () if hop["oif"] == index]
    return str((hops[0] if hops else route).get("gateway") or host)


def reverse_path_fails(interface: str, index: int, host: str, local: str) -> bool:
    """Whether rp_filter drops what `host` sends to `local` on this interface."""
    if ":" in host or not rp_filter(interface):
        return False
    try:
        with netlink.connect() as kernel:
            kernel.route("get", dst=local, src=host, iif=index)
    except OSError as error:
        if error.errno in (errno.EXDEV, errno.EINVAL):
            return True
        raise
    return False


def rp_filter(interface: str) -> int:
    """0 for none, 1 for strict and 2 for loose."""
    return max(sysctl.read(f"net/ipv4/conf/{name}/rp_filter") for name in ("all", interface))
