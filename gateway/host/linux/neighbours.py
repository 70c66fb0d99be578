"""The kernel's table of ARP and NDP. An entry that the operator made is never touched."""

import contextlib

import trio

from gateway.host.linux import netlink

# From linux/neighbour.h.
NUD_NONE, NUD_INCOMPLETE, NUD_STALE, NUD_FAILED = 0, 0x1, 0x4, 0x20
NUD_LEARNED = 0x2 | NUD_STALE | 0x8 | 0x10  # with REACHABLE, DELAY and PROBE
NTF_USE, NTF_EXT_LEARNED = 0x1, 0x10


def is_unresolved(index: int, host: str) -> bool:
    """Whether datagrams to this host stay here for want of its MAC. Raises OSError if it has no entry."""
    with netlink.connect() as kernel:
        state = kernel.neigh("get", **_entry(index, host), state=NUD_NONE)[0]["state"]
    return state in (NUD_NONE, NUD_INCOMPLETE, NUD_FAILED)


def ask_again(index: int, host: str) -> bool:
    """Whether this host's MAC is still awaited. If so, the next datagram asks again, not a second later."""
    # There is no entry for a routed host, and a change needs CAP_NET_ADMIN.
    with contextlib.suppress(OSError), netlink.connect() as kernel:
        state = kernel.neigh("get", **_entry(index, host), state=NUD_NONE)[0]["state"]
        if state == NUD_INCOMPLETE:
            # Unlike deleting the entry, this keeps the datagrams that wait.
            kernel.neigh("change", **_entry(index, host), state=NUD_NONE)
        return state in (NUD_NONE, NUD_INCOMPLETE)
    return False


async def ask_for_new_mac(index: int, host: str, patience_s: float) -> None:
    """Asks by broadcast. Without an answer the old MAC is put back, so traffic resumes with the light."""
    entry = _entry(index, host)
    with contextlib.suppress(OSError):
        with netlink.connect() as kernel:
            (known,) = kernel.neigh("get", **entry, state=NUD_NONE)
            if not known["state"] & NUD_LEARNED or known["flags"] & NTF_EXT_LEARNED:
                return
            kernel.neigh("change", **entry, state=NUD_NONE)
            kernel.neigh("change", **entry, state=NUD_NONE, flags=NTF_USE)
        await trio.sleep(patience_s)
        with netlink.connect() as kernel:
            if kernel.neigh("get", **entry, state=NUD_NONE)[0]["state"] in (NUD_NONE, NUD_INCOMPLETE):
                kernel.neigh("change", **entry, state=NUD_STALE, lladdr=known.get("lladdr"))


def _entry(index: int, host: str) -> dict[str, object]:
    return {"ifindex": index, "dst": host, "family": netlink.family_of(host)}
