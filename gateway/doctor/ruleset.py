"""Follows one packet through the nftables ruleset, which also holds what iptables-nft and Docker set.

A rule may test what is not known of the packet, or be of a kind that is not understood here. It then counts
as one that may match.
"""

import fnmatch
import json
import subprocess
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from gateway.host.linux.nftables import OURS

Packet = Mapping[str, object]  # by nft's names, such as "meta iifname" and "udp dport"
Place = tuple[str, str, str]  # family, table and chain

_TRANSPORTS = ("tcp", "udp", "icmp", "icmpv6")
_DEEPEST_JUMP = 16  # the kernel's limit


class Drop(NamedTuple):
    chain: Place  # the base chain
    certain: bool


class Ruleset:
    def __init__(self, listing: str) -> None:
        """From `nft --json list ruleset`."""
        self.chains: dict[Place, Any] = {}
        self._rules: dict[Place, list[Any]] = defaultdict(list)
        for item in json.loads(listing)["nftables"]:
            if (chain := item.get("chain")) and not chain["table"].startswith(OURS):
                self.chains[chain["family"], chain["table"], chain["name"]] = chain
            elif rule := item.get("rule"):
                is_consent = rule.get("comment", "").startswith(OURS)  # to what the gateway passes on
                statements = [{"accept": None}] if is_consent else rule["expr"]
                self._rules[rule["family"], rule["table"], rule["chain"]].append(statements)

    @staticmethod
    def read() -> "Ruleset | None":
        """None without nft, or without the right to ask."""
        try:
            done = subprocess.run(
                ["nft", "--json", "list", "ruleset"], capture_output=True, text=True, timeout=10
            )
            return Ruleset(done.stdout)
        except (OSError, subprocess.TimeoutExpired, ValueError):
            return None

    def drops(self, hook: str, family: str, packet: Packet) -> Iterator[Drop]:
        for place, chain in self.chains.items():
            if chain.get("hook") == hook and place[0] in (family, "inet"):
                walk = _Walk(self._rules, packet)
                if (walk.follow(place, 0) or chain.get("policy")) == "drop":
                    yield Drop(place, certain=not walk.may_be_accepted)


class _Walk:
    def __init__(self, rules: Mapping[Place, list[Any]], packet: Packet) -> None:
        self._rules, self._packet = rules, packet
        self._tried: set[Place] = set()
        self.may_be_accepted = False

    def follow(self, place: Place, depth: int) -> str | None:
        """The verdict "accept" or "drop", or None at the chain's end."""
        for rule in self._rules.get(place, ()) if depth < _DEEPEST_JUMP else ():
            kind, target, certain = self._verdict(rule)
            verdict = kind if kind in ("accept", "drop") else None
            if kind in ("jump", "goto") and (certain or (*place[:2], target) not in self._tried):
                self._tried.add(next_place := (*place[:2], target))
                verdict = self.follow(next_place, depth + 1)
            if certain and (verdict or kind in ("goto", "return")):
                return verdict
            self.may_be_accepted |= verdict == "accept"
        return None

    def _verdict(self, rule: list[Any]) -> tuple[str | None, str, bool]:
        """What the rule does, to which chain, and whether it is sure to."""
        certain = True
        for statement in rule:
            ((kind, detail),) = statement.items()
            if kind == "vmap":
                value, entries = self._value(detail["key"]), detail["data"]
                if value is None or not isinstance(entries, dict):
                    return "accept", "", False
                chosen = [verdict for key, verdict in entries["set"] if _contains(key, value)]
                ((kind, detail),) = chosen[0].items() if chosen else (("continue", None),)
            if kind == "match":
                if (matches := self._matches(detail)) is False:
                    break
                certain &= matches is True
            elif kind == "reject" or (kind == "xt" and detail and detail.get("name") == "REJECT"):
                return "drop", "", certain
            elif kind in ("accept", "drop", "return", "jump", "goto"):
                return kind, detail["target"] if detail else "", certain
            elif kind not in ("counter", "log"):
                certain = False
        return None, "", certain

    def _matches(self, match: Any) -> bool | None:
        left, ours = match["left"], self._packet.get("meta l4proto")
        protocol = left.get("payload", {}).get("protocol") if isinstance(left, dict) else None
        if protocol in _TRANSPORTS and ours and protocol != str(ours).replace("ipv6-icmp", "icmpv6"):
            return False
        value = self._value(left)
        if value is None or match["op"] not in ("==", "!=", "in") or str(match["right"]).startswith("@"):
            return None
        return _contains(match["right"], value) is not (match["op"] == "!=")

    def _value(self, expression: Any) -> object:
        match expression:
            case {"payload": {"protocol": protocol, "field": field}}:
                return self._packet.get(f"{protocol} {field}")
            case {"meta": {"key": key}}:
                return self._packet.get(f"meta {key}")
            case {"ct": {"key": key}}:
                return self._packet.get(f"ct {key}")
        return None


def _contains(pattern: Any, value: Any) -> bool:
    match pattern:
        case {"set": [*members]} | [*members]:
            return any(_contains(member, value) for member in members)
        case {"range": [int(low), int(high)]}:
            return isinstance(value, int) and low <= value <= high
        case str() if pattern.endswith("*"):
            return fnmatch.fnmatchcase(str(value), pattern)
    return bool(pattern == value)
