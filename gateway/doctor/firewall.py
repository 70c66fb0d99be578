"""Checks that the firewall lets the links' datagrams in, and the tunnel's traffic through."""

import shlex
import socket
from collections.abc import Iterator, Mapping

from gateway.doctor.finding import Finding
from gateway.doctor.ruleset import Drop, Packet, Ruleset
from gateway.host.guard.wishes import sink_of
from gateway.host.linux import sysctl
from gateway.host.linux.interfaces import find_interface

_NOT_A_LAN = ("lo", "docker", "br-", "veth")


def check_input(ruleset: Ruleset | None, ports: Mapping[str, tuple[str, int]]) -> Iterator[Finding]:
    """`ports` has each link's interface and local port, which is 0 for a link that only calls out."""
    if ruleset is None:
        yield Finding("warn", "firewall", "was not checked: install nftables, and use sudo.")
        return
    for link, (name, port) in ports.items():
        if not (interface := find_interface(name)):
            continue
        family, version = ("ip", "ipv4") if interface.hosts(4) else ("ip6", "ipv6")
        arriving = {"meta iifname": interface.name, "meta iif": interface.name, "meta nfproto": version}
        udp: Packet = arriving | dict.fromkeys(("meta l4proto", "ip protocol", "ip6 nexthdr"), "udp")
        packets: list[tuple[str, str, Packet]] = [
            (
                f"UDP port {port}",
                f"udp dport {port}",
                {**udp, "udp dport": port, "th dport": port, "ct state": "new"},
            )
            if port
            else ("the peer's answers", "ct state established", {**udp, "ct state": "established"})
        ]
        if family == "ip6":
            asking = arriving | {"meta l4proto": "ipv6-icmp", "icmpv6 type": "nd-neighbor-solicit"}
            match = "icmpv6 type { nd-neighbor-solicit, nd-neighbor-advert }"
            packets.append(("neighbour discovery", match, asking | {"ct state": "untracked"}))
        for what, match, packet in packets:
            for drop in ruleset.drops("input", family, packet):
                cure = _cure(drop, f'iifname "{interface.name}" {match}')
                if port and what.startswith("UDP"):
                    ufw = f"allow in on {shlex.quote(interface.name)} to any port {port} proto udp"
                    cure = _in_own_words(ruleset, drop, [ufw], f"--add-port={port}/udp") or cure
                yield Finding("warn", "firewall", f"{_drops(drop)} {what} on link {link}: run `{cure}`.")


def check_forward(ruleset: Ruleset | None, device: str, bridge: str | None) -> Iterator[Finding]:
    """Docker turns forwarding on, sets its policy to drop, and has bridged frames filtered too."""
    setting = "net/bridge/bridge-nf-call-iptables" if bridge else "net/ipv4/ip_forward"
    if ruleset is None or not sysctl.read(setting):
        return
    ours = bridge or device
    others = [
        name
        for _, name in socket.if_nameindex()
        if name != ours and not name.startswith((*_NOT_A_LAN, sink_of(device)))
    ]
    drops = [
        {
            drop.chain: drop
            for drop in ruleset.drops(
                "forward", "ip", {"meta iifname": ours, "meta oifname": other, "ct state": "new"}
            )
        }
        for other in ([bridge] if bridge else others)
    ]
    has_docker = any(name.startswith("DOCKER") for _, _, name in ruleset.chains)
    for chain, drop in drops[0].items() if drops else ():
        if all(chain in each and (each[chain].certain or has_docker) for each in drops):
            cure = _cure(drop, f'iifname "{ours}"', f'oifname "{ours}"')
            ufw = [f"route allow {way} on {shlex.quote(ours)}" for way in ("in", "out")]
            cure = (
                _in_own_words(ruleset, drop, ufw, f"--zone=trusted --change-interface={shlex.quote(ours)}")
                or cure
            )
            whose = ", as Docker has set it" if has_docker else ""
            yield Finding(
                "warn", "firewall", f"{_drops(drop)} what is forwarded over {ours}{whose}: run `{cure}`."
            )


def _drops(drop: Drop) -> str:
    return f"chain {' '.join(drop.chain)} {'drops' if drop.certain else 'may drop'}"


def _in_own_words(ruleset: Ruleset, drop: Drop, ufw: list[str], firewalld: str) -> str | None:
    """These two would undo a rule that nft adds."""
    if drop.chain[1] == "firewalld":
        return f"firewall-cmd --permanent {firewalld}; firewall-cmd --reload"
    if any(place[:2] == drop.chain[:2] and place[2].startswith("ufw") for place in ruleset.chains):
        return "; ".join(f"ufw {words}" for words in ufw)
    return None


def _cure(drop: Drop, *matches: str) -> str:
    return shlex.join(
        ["nft", "; ".join(f"insert rule {' '.join(drop.chain)} {match} accept" for match in matches)]
    )
