"""Keeps one device's routes, rules and firewall table as the wishes and the host's network ask."""

import contextlib
import errno
from collections.abc import Callable
from pathlib import Path

import structlog
import trio

from gateway.host import resolvers
from gateway.host.guard import evidence, forwarding
from gateway.host.guard.clear import Clear
from gateway.host.guard.onward import Onward, leads_somewhere
from gateway.host.guard.routing import Routing
from gateway.host.guard.survey import Survey
from gateway.host.guard.table import Contents, Table
from gateway.host.guard.wishes import Wishes
from gateway.host.linux import nftables, routes, sysctl
from gateway.host.linux.interfaces import Interface, find_interface
from gateway.host.linux.policy import Network
from gateway.problem import Problem

_CALM_S = 0.02  # between two looks at a firewall that keeps changing
_LISTENING = "0A"
_NO_SINK = Problem(
    "no-firewall", "the kernel has no ifb, so traffic can leak while the tunnel is down", "run `modprobe ifb`"
)

log = structlog.get_logger()


class Guard:
    def __init__(self, device: str) -> None:
        self._device, self._routing, self._table = device, Routing(device), Table(device)
        self._survey: Survey | None = None
        self._turned_on: set[int] | None = None  # the families whose forwarding we have turned on
        self._listening: list[int] | None = None
        self._pushed: set[Network] = set()
        self._has_consent = False
        self._has_table = trio.Event()
        self._evidence = evidence.Evidence()
        self._switches: list[int] = []  # of forwarding, as last seen
        self._failure: Problem | None = None
        self._counted: Problem | None = None

    @property
    def problem(self) -> Problem | None:
        return _NO_SINK if self._routing.lacks_sink else self._failure or self._counted

    def apply(self, wishes: Wishes, device: Interface | None) -> None:
        """Raises OSError if the routes cannot be set. A firewall that cannot be is only a problem."""
        survey = self._survey = Survey(wishes, device)
        needed = forwarding.needed(survey)
        if self._turned_on is None:
            self._turned_on = self._routing.forwarding_families()
        if not wishes.passes_on:
            forwarding.turn_off(self._turned_on, self._table.name)
            self._turned_on.clear()
        self._turned_on.update(
            forwarding.FAMILIES[each] for each in needed if not sysctl.read(forwarding.setting(each))
        )
        try:
            self._routing.apply(survey, self._turned_on)
        finally:
            self._failure = self._set_firewall(survey)
        if not self._failure:  # without the table, forwarding would be open to all
            for version in needed:
                forwarding.turn_on(version, survey)
            self._failure = _overlap_problem(survey) or _exit_problem(survey)
        for uplink in survey.uplinks:
            if uplink.interface and routes.rp_filter(uplink.name) == 1:
                sysctl.ensure(
                    f"net/ipv4/conf/{uplink.name}/src_valid_mark", 1, "rp_filter will drop a link's traffic"
                )
        self._tell_of_pushed(survey)

    def remove(self) -> None:
        """Raises OSError."""
        self._survey = None
        forwarding.turn_off(self._routing.forwarding_families(), self._table.name)
        with contextlib.suppress(OSError):  # where the firewall cannot be reached, it holds nothing of ours
            if nftables.is_in_use():
                forwarding.ask_consent(self._table.name, of_all=False, of_docker=False)
            self._table.remove()
        self._routing.clear()

    async def watch(self, look_again: Callable[[], None]) -> None:
        """Calls `look_again` when something has changed of which the kernel's routing sends no event."""
        await self._has_table.wait()
        with nftables.events() as events:
            next_count = trio.current_time()
            while True:
                with trio.move_on_at(next_count) as counting:
                    await trio.lowlevel.wait_readable(events)
                with contextlib.suppress(OSError):  # none is left, or some were lost
                    while True:
                        events.recv(1)
                with contextlib.suppress(OSError):
                    if counting.cancelled_caught:
                        next_count = trio.current_time() + evidence.LOOK_INTERVAL_S
                    if self._count() if counting.cancelled_caught else self._was_disturbed():
                        look_again()
                await trio.sleep(_CALM_S)

    def _count(self) -> bool:
        """Whether there is news."""
        switches = [sysctl.read(forwarding.setting(each)) for each in forwarding.FAMILIES]
        if was_switched := switches != self._switches:
            self._switches, self._evidence = switches, evidence.Evidence()
        before, self._counted = self._counted, self._evidence.judge(self._table.counters())
        survey = self._survey
        has_moved = bool(survey and survey.wishes.passes_on and survey.resolvers != resolvers.configured())
        return before != self._counted or has_moved or was_switched or not self._table.is_loaded

    def _was_disturbed(self) -> bool:
        if not (survey := self._survey):
            return False
        if not self._table.is_intact():  # from the last survey, which is quicker than a new one
            self._set_firewall(survey)
            return True
        self._ask_consent(survey.wishes)
        return False

    def _set_firewall(self, survey: Survey) -> Problem | None:
        wishes, contents, held = survey.wishes, Contents(), Contents()
        if wishes.routed:
            if self._listening is None and wishes.tracks_connections:
                self._listening = _listening_ports()
            clear = Clear(survey, self._listening or ())
            clear.add_to(contents)
            held = clear.held()
        onward = Onward(survey) if wishes.exit else None
        if onward:
            onward.add_to(contents)
        if wishes.passes_on:
            forwarding.add_chains(contents, survey, self._turned_on or ())
        if wishes.passes_on or wishes.is_hub:
            evidence.add_counters(contents, survey)
        try:
            if self._table.load(contents):
                self._ask_consent(wishes)
            self._table.hold(held)
        except OSError as error:
            if not (wishes.routed or wishes.exit):
                return None
            cure = (
                "install nftables"
                if error.errno == errno.ELIBACC
                else "use a kernel that has nftables, with NAT"
            )
            harm = "nothing is passed on" if wishes.exit else "only routes keep traffic from leaking"
            return Problem("no-firewall", f"cannot set the firewall ({error.strerror}), so {harm}", cure)
        if contents.chains:
            self._has_table.set()
        if onward and survey.device:
            local = f"net/ipv4/conf/{self._device}/route_localnet"
            sysctl.ensure(local, onward.asks_loopback, "this host's resolver will not answer the far ends")
        return None

    def _ask_consent(self, wishes: Wishes) -> None:
        if wishes.passes_on or self._has_consent:
            of_all = bool(wishes.exit or self._turned_on)
            forwarding.ask_consent(self._table.name, of_all=of_all, of_docker=wishes.passes_on)
        self._has_consent = wishes.passes_on

    def _tell_of_pushed(self, survey: Survey) -> None:
        pushed = {each.network for each in survey.pushed if each.gateway and each.network.num_addresses > 1}
        if new := sorted(map(str, pushed - self._pushed)):
            event = "routes that lead past the tunnel are overridden"
            log.warning(event, networks=",".join(new[:8]), cure="list in bypass what should stay outside")
        self._pushed = pushed


def _overlap_problem(survey: Survey) -> Problem | None:
    for network in survey.cutting_off:
        detail = f"a site has {network}, which is this host's own network, so it gets no route"
        return Problem("overlap", detail, "give the site's LAN other addresses")
    return None


def _exit_problem(survey: Survey) -> Problem | None:
    wishes = survey.wishes
    if not (wishes.exit and survey.device and survey.device.up):
        return None
    if not survey.exit:
        return Problem(
            "no-exit", f"there is no interface {wishes.exit}", "give exit one that `ip link` lists"
        )
    if not survey.exit_routers:
        cure = "give it one, or give exit the interface that faces the internet"
        return Problem("no-exit", f"{wishes.exit} has no default route", cure)
    for each in wishes.publish:
        if not leads_somewhere(each, wishes):
            cure = "add it to a site's networks, or take it out of publish"
            return Problem("no-exit", f"no site has {each.host}, so port {each.port} is not published", cure)
    return None


def _listening_ports() -> list[int]:
    tables = filter(Path.exists, (Path("/proc/thread-self/net", name) for name in ("tcp", "tcp6")))
    rows = (row.split() for table in tables for row in table.read_text().splitlines())
    return sorted({int(row[1].partition(":")[2], 16) for row in rows if row[3] == _LISTENING})


def remove(device: str) -> None:
    Guard(device).remove()


def stand(wishes: Wishes) -> Problem | None:
    """Sets the guard for a gateway that does not run. Raises OSError."""
    guard = Guard(wishes.device)
    guard.apply(wishes, find_interface(wishes.device))
    return guard.problem
