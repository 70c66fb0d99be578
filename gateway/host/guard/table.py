"""The gateway's own table in the firewall, and the words that its rules are made of."""

import contextlib
import ipaddress
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from gateway.host import marks
from gateway.host.linux import nftables
from gateway.host.linux.policy import Network

IP = {4: "ip", 6: "ip6"}
_NO_INTERFACE = "/"  # the kernel allows no such name
DNS = "meta l4proto { tcp, udp } th dport 53"
# A site gives this DSCP, which is for local use, to the questions that it would have its exit answer.
QUESTION_DSCP = 3


@dataclass
class Contents:
    chains: dict[str, list[str]] = field(default_factory=dict)
    objects: list[str] = field(default_factory=list)  # sets and counters, which keep what they hold

    def chain(
        self, name: str, rules: Iterable[str], hook: str = "", priority: int = 0, kind: str = "filter"
    ) -> None:
        head = [f"type {kind} hook {hook} priority {priority}"] if hook else []
        if (listed := list(rules)) or not hook:
            self.chains[name] = head + listed

    def __str__(self) -> str:
        chains = (f"chain {name} {{\n{_lines(rules)}}}" for name, rules in self.chains.items())
        return _lines([*self.objects, *chains])


class Table:
    """Each method raises OSError."""

    def __init__(self, device: str) -> None:
        self.name = nftables.OURS + re.sub(r"[^A-Za-z0-9_.-]", lambda odd: odd[0].encode().hex(), device)
        self._loaded: str | None = None  # at first, an earlier run's may be there
        self._listing = ""
        self._twin: tuple[str, nftables.Session] | None = None

    @property
    def is_loaded(self) -> bool:
        return self._loaded is not None

    def load(self, contents: Contents) -> bool:
        """Whether it had to."""
        if (text := str(contents)) == self._loaded:
            return False
        if not contents.chains:
            self.remove()
            return True
        old = (each for each in nftables.chains() if (each.family, each.table) == ("inet", self.name))
        emptied = [f"flush table inet {self.name}", *(f"delete chain {each}" for each in old)]
        nftables.run(
            _lines([f"add table inet {self.name}", *emptied, f"table inet {self.name} {{\n{text}}}"])
        )
        self._loaded, self._listing = text, self._list()
        return True

    def is_intact(self) -> bool:
        """If not, the next `load` makes it anew."""
        if self._loaded and self._list() != self._listing:
            self._loaded = None
        return self.is_loaded

    def hold(self, contents: Contents) -> None:
        """Keeps these in a second table, which no flush can touch, but which ends with this process."""
        text = str(contents)
        if text == (self._twin[0] if self._twin else ""):
            return
        self.release()
        if text:
            self._twin = text, nftables.Session()
            with contextlib.suppress(OSError):  # before Linux 5.12
                self._twin[1].run(f"table inet {self.name}-held {{\nflags owner\n{text}}}")

    def release(self) -> None:
        if self._twin:
            self._twin[1].close()
            self._twin = None

    def remove(self) -> None:
        self.release()
        if self._loaded or nftables.is_in_use():
            nftables.run(f"add table inet {self.name}\ndelete table inet {self.name}")
        self._loaded = ""

    def counters(self) -> dict[str, int]:
        found = nftables.listed("counter", f"list counters table inet {self.name}")
        return {each["name"]: each["packets"] for each in found}

    def _list(self) -> str:
        with contextlib.suppress(FileNotFoundError):
            return nftables.run(f"list table inet {self.name}", nftables.STATELESS | nftables.TERSE)
        return ""


def quoted(interface: str) -> str:
    """nft has no way to escape a quote, and takes a final star as a pattern."""
    return '"' + re.sub(r'["\\].*', "*", interface) + '"'


def one_of(values: Iterable[object]) -> str:
    return "{ " + ", ".join(dict.fromkeys(map(str, values))) + " }"


def one_interface_of(names: Iterable[str]) -> str:
    """nft refuses a set that is empty, or in which a pattern covers another member."""
    names = list(names)
    stems = {name[:-1] for name in names if name.endswith("*")}
    own = (
        name for name in names if not name.startswith(tuple(stems - {name[:-1]} if "*" in name else stems))
    )
    return one_of(map(quoted, list(own) or [_NO_INTERFACE]))


def addressed(side: str, networks: Iterable[Network]) -> Iterator[str]:
    """A match for each family that has any. `side` is saddr or daddr, perhaps with !=."""
    listed: list[Any] = list(networks)
    for version, family in IP.items():
        if merged := list(ipaddress.collapse_addresses(each for each in listed if each.version == version)):
            yield f"{family} {side} {one_of(merged)}"


def is_marked(mark: int, kind: str = "meta") -> str:
    return f"{kind} mark & {marks.MASK:#x} == {mark:#x}"


def set_mark(mark: int, kind: str = "meta") -> str:
    return f"{kind} mark set {kind} mark & {~marks.MASK & 0xFFFF_FFFF:#x} | {mark:#x}"


def _lines(lines: Iterable[str]) -> str:
    return "".join(f"{line}\n" for line in lines)
