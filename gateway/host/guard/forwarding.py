"""Has the host pass traffic on: the kernel's switches, and the consent of other firewalls.

A packet must be accepted by every table. Docker, ufw and most firewalls written by hand drop forwarded
traffic by their chain's policy. One rule at the end of such a chain admits what the settings ask for, and
leaves the last word to every rule of the operator's.
"""

import contextlib
import re
import socket
from collections.abc import Collection, Iterator

from gateway.host import marks
from gateway.host.guard.survey import Survey
from gateway.host.guard.table import Contents, is_marked, one_interface_of, quoted
from gateway.host.linux import nftables, sysctl

FAMILIES = {4: socket.AF_INET, 6: socket.AF_INET6}


def setting(version: int) -> str:
    return f"net/ipv{version}/conf/all/forwarding"


def needed(survey: Survey) -> list[int]:
    """The IP versions."""
    wanted = FAMILIES if survey.wishes.exit else survey.wishes.defaults
    return [version for version in wanted if survey.carries(version)]


def turn_on(version: int, survey: Survey) -> None:
    if version == 6:  # a host that forwards would forget its routers
        for name in "default", *(name for _, name in socket.if_nameindex()):
            accepting = f"net/ipv6/conf/{name}/accept_ra"
            is_uplink = name == survey.wishes.exit or any(name == each.name for each in survey.uplinks)
            if sysctl.read(accepting) == 1 and (is_uplink or not sysctl.read(setting(6))):
                sysctl.ensure(accepting, 2, "IPv6 routers will be forgotten")
    sysctl.ensure(setting(version), 1, "nothing will be passed on")


def turn_off(families: Collection[int], table: str) -> None:
    """Unless another program has come to route as well, and took it for granted."""
    with contextlib.suppress(OSError):
        chains = nftables.chains() if families else []
        if any((each.type, each.hook) == ("nat", "postrouting") and each.table != table for each in chains):
            return
    for version, family in FAMILIES.items():
        if family in families:
            sysctl.ensure(setting(version), 0, "forwarding stays on")


def add_chains(contents: Contents, survey: Survey, turned_on: Collection[int]) -> None:
    contents.chain("admit", _admitted(survey, turned_on), "forward", -10)


def _admitted(survey: Survey, turned_on: Collection[int]) -> Iterator[str]:
    wishes, admit = survey.wishes, f"meta mark set meta mark | {marks.ADMITTED:#x} accept"
    device, exit_name = quoted(wishes.device), survey.exit.name if survey.exit else wishes.exit
    names = [exit_name, *wishes.links] if exit_name else [each.name for each in survey.uplinks]
    outer = one_interface_of([*names, *wishes.patterns])
    yield from (f"iifname {quoted(link)} ip6 saddr {source} {admit}" for link, source in survey.translators)
    for version, family in FAMILIES.items():
        if family in turned_on:  # which must not make this host a way in for its neighbours on an uplink
            yield f"iifname {outer} meta nfproto ipv{version} ct state new ct status ! dnat drop"
            yield f"iifname {outer} meta nfproto ipv{version} ct state invalid drop"
    if exit_name:
        yield f"iifname {device} oifname {quoted(exit_name)} {admit}"
    else:
        yield f"oifname {device} iifname != {outer} {admit}"
        yield f"iifname {device} oifname != {outer} {admit}"
        yield f"{is_marked(marks.BYPASS)} iifname != {outer} {admit}"
        yield f"iifname {outer} ct direction reply {admit}"
    for side in "iifname", "oifname":
        yield f"{side} {device} ct direction reply {admit}"
        yield f"{side} {device} ct status dnat {admit}"


def ask_consent(table: str, *, of_all: bool, of_docker: bool) -> None:
    """Adds the rule where it is wanted, and takes it out elsewhere. Raises OSError.

    A host that forwarded before has a policy that somebody meant, unless it is only Docker's.
    """
    chains = nftables.chains()
    with_docker = {(each.family, each.table) for each in chains if each.name == "DOCKER-USER"}
    rule = f'meta mark & {marks.ADMITTED:#x} == {marks.ADMITTED:#x} counter accept comment "{table}"'
    for chain in chains:
        if chain.hook != "forward" or chain.table == table or chain.family not in ("ip", "ip6", "inet"):
            continue
        is_wanted = chain.policy == "drop" and (of_all or (of_docker and chain[:2] in with_docker))
        with contextlib.suppress(FileNotFoundError, PermissionError):  # it has gone, or has an owner
            listing = nftables.run(f"list chain {chain}", nftables.HANDLES)
            handles = re.findall(rf'comment "{re.escape(table)}" # handle (\d+)', listing)
            if is_wanted and not handles:
                nftables.run(f"add rule {chain} {rule}")
            for handle in handles[is_wanted:]:
                nftables.run(f"delete rule {chain} handle {handle}")
